"""Find the optimal policy by backward recursion."""

from argparse import ArgumentParser, Namespace

from risk_rl.cli.options import add_grid_check, add_output, add_settings, settings_from


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "print only")
    add_grid_check(parser)
    add_settings(parser, learns=False)


def run(args: Namespace) -> None:
    from risk_rl.envs.stack import model_of
    from risk_rl.experiments.reporting.policy_plots import plot_policies
    from risk_rl.experiments.running.summary import summarize, summary_text
    from risk_rl.planning import Solution, StaticPlan
    from risk_rl.support.archives import write_archive
    from risk_rl.support.files import claim_folder, write_bytes, write_json
    from risk_rl.support.pages import png

    settings = settings_from(args)
    env = settings.make_model_env()
    names = ("solution.npz", "plan.npz", "summary.json", "policy.png")
    folder = args.out and claim_folder(args.out, names, args.overwrite)
    summary, policies = summarize(settings, model_of(env), check_grid=args.check_grid)
    print(summary_text(summary))
    if folder:
        best = policies["optimum"]
        for stale in names[:2]:
            (folder / stale).unlink(missing_ok=True)
        if isinstance(best, StaticPlan):
            best.save(folder / "plan.npz")
        elif isinstance(best, Solution):
            arrays = {name: getattr(best, name) for name in ("q", "value", "policy")}
            facts = {"spaces": best.spaces.saved()}
            arrays |= best.on_grid.arrays() if best.on_grid else {}
            write_archive(folder / "solution.npz", "Solution", facts, arrays)
        write_bytes(folder / "policy.png", png(plot_policies(env, policies)))
        write_json(folder / "summary.json", summary)
