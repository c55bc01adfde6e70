"""Find the optimal policy by backward recursion."""

from argparse import ArgumentParser, Namespace

from risk_rl.cli.options import add_output, add_settings, settings_from


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "print only")
    add_settings(parser, learns=False)


def run(args: Namespace) -> None:
    import json

    import numpy as np

    from risk_rl.experiments.plots import plot_policies
    from risk_rl.experiments.summary import summarize, summary_text
    from risk_rl.files import atomic_write, claim_folder, write_bytes, write_json
    from risk_rl.pages import png

    settings = settings_from(args)
    env = settings.make_model_env()
    names = ("solution.npz", "summary.json", "policy.png")
    folder = args.out and claim_folder(args.out, names, args.overwrite)
    summary, policies = summarize(settings, env)
    print(summary_text(summary))
    if folder:
        best = policies["optimum"]
        metadata = json.dumps({"format": "risk_rl.Solution", "format_version": 1})
        with atomic_write(folder / "solution.npz") as file:
            np.savez(file, metadata=metadata, q=best.q, value=best.value, policy=best.policy)
        write_bytes(folder / "policy.png", png(plot_policies(env, policies)))
        write_json(folder / "summary.json", summary)
