"""Find the optimal policy by backward recursion."""

from argparse import ArgumentParser, Namespace

from risk_rl.cli.options import add_grid_check, add_output, add_settings, settings_from


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "print only")
    add_grid_check(parser)
    add_settings(parser, learns=False)


def run(args: Namespace) -> None:
    from risk_rl.envs.stack import model_of
    from risk_rl.experiments.reporting.formatting import wrapped
    from risk_rl.experiments.reporting.policy_plots import plot_policies
    from risk_rl.experiments.reporting.rules import write_rules
    from risk_rl.experiments.running.summary import summarize, summary_text
    from risk_rl.planning import Solution, StaticPlan
    from risk_rl.support.files import claim_folder, write_bytes, write_json
    from risk_rl.support.pages import png

    settings = settings_from(args)
    env = settings.make_model_env()
    names = ("solution.npz", "plan.npz", "summary.json", "policy.png", "policy.csv")
    folder = args.out and claim_folder(args.out, names, args.overwrite)
    summary, policies = summarize(settings, model_of(env), check_grid=args.check_grid)
    print(summary_text(summary))
    if folder:
        best = policies["optimum"]
        for stale in names[:2]:
            (folder / stale).unlink(missing_ok=True)
        assert isinstance(best, Solution | StaticPlan)
        best.save(folder / ("plan.npz" if isinstance(best, StaticPlan) else "solution.npz"))
        if caveat := write_rules(folder / "policy.csv", best):
            print(wrapped([caveat]))
        write_bytes(folder / "policy.png", png(plot_policies(env, policies)))
        write_json(folder / "summary.json", summary)
