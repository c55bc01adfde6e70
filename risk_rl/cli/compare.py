"""Show what risk aversion buys: baselines and the frontier, as a table, CSV and a report."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace

from risk_rl.cli.options import (
    add_grid_check,
    add_output,
    add_settings,
    output_folder,
    settings_from,
    tell,
    value_of,
)
from risk_rl.support.checks import Default
from risk_rl.support.shell import expanded


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "a new folder in runs/")
    add = parser.add_argument_group("comparison").add_argument
    add("--baselines", default="", metavar="dqn,ppo", help="to add to the tabular ones")
    add("--baseline-timesteps", type=value_of, default=200_000, metavar="N", help="default: 200000")
    add(
        "--agent",
        action="append",
        metavar="FILE",
        help="a saved agent or plan, instead of training",
    )
    add("--min-mean", type=float, metavar="X", help="find the best tail with at least this mean")
    add(
        "--episodes",
        type=value_of,
        default=Default(200_000),
        metavar="N",
        help="default: 200000, or 10000 of a black box",
    )
    add_grid_check(parser)
    add_settings(parser)


def run(args: Namespace) -> None:
    from risk_rl.envs import ModelEnv
    from risk_rl.experiments import compare
    from risk_rl.experiments.comparing.entries import (
        BASELINES,
        BLACK_BOX_BASELINES,
        check_baselines,
    )
    from risk_rl.experiments.comparing.task import Task
    from risk_rl.experiments.comparison import FILES
    from risk_rl.experiments.running.runs import load_policy
    from risk_rl.support.files import claim_folder

    settings = settings_from(args)
    task = Task(settings.make_env(), settings.horizon, None)
    extras = check_baselines(filter(None, args.baselines.lower().split(",")), task.rules)
    baselines = [*(BASELINES if task.model else BLACK_BOX_BASELINES), *task.rules, *extras]
    env = ModelEnv(task.model) if task.model and not task.is_native else task.env
    agents = {path: load_policy(path, task.env) for path in expanded(args.agent or ())}
    if not agents:
        # Both learners, unless the objective is named or the nested one cannot take the measure.
        if settings.objective == "nested" and (
            "objective" in args or settings.measure not in ("entropic", "evar")
        ):
            agents["QBRM agent"] = settings.make_agent(env)
        if settings.objective == "static" or "objective" not in args:
            static = (
                settings.for_static_agent() if agents else replace(settings, objective="static")
            )
            agents["static agent"] = static.make_agent(env)
    folder = claim_folder(output_folder(args, "compare"), FILES, args.overwrite)
    comparison = compare(
        env,
        agents,
        settings.risk,
        baselines=baselines,
        timesteps=settings.n_timesteps(task.horizon, compiled=bool(task.model)),
        baseline_timesteps=args.baseline_timesteps,
        min_mean=args.min_mean,
        n_episodes=args.episodes,
        n_scenarios=settings.scenarios,
        seed=settings.seed,
        horizon=task.horizon,
        tensorboard_log=folder / "tensorboard",
        progress=lambda name: tell(f"{name} ..."),
        name=settings.problem,
        check_grid=args.check_grid,
    )
    print(f"{comparison}\n\nReport: {comparison.save(folder, args.overwrite)}")
