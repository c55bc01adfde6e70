"""Show what risk aversion buys: baselines and the frontier, as a table, CSV and a report."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from risk_rl.cli.options import (
    add_grid_check,
    add_output,
    add_settings,
    output_folder,
    settings_from,
    tell,
    tell_of_network,
    value_of,
)
from risk_rl.support.checks import Default
from risk_rl.support.shell import expanded

if TYPE_CHECKING:
    from risk_rl.experiments.running.settings import Settings


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "a new folder in runs/")
    add = parser.add_argument_group("comparison").add_argument
    add("--baselines", default="", metavar="dqn,ppo", help="to add to the tabular ones")
    add("--baseline-timesteps", type=value_of, default=200_000, metavar="N", help="default: 200000")
    add(
        "--agent",
        action="append",
        metavar="FILE",
        help="a saved agent, plan or solution, instead of training",
    )
    add("--min-mean", type=float, metavar="X", help="find the best tail with at least this mean")
    add(
        "--episodes",
        type=value_of,
        default=Default(200_000),
        metavar="N",
        help="default: 200000, or 10000 of a black box",
    )
    add = parser.add_argument_group("words for the report").add_argument
    add("--description", metavar="TEXT", help="what the problem is")
    add("--unit", metavar="TEXT", help="that a reward is counted in")
    add("--episode", metavar="WORD", help="for one episode, such as month")
    add_grid_check(parser)
    add_settings(parser)


def run(args: Namespace) -> None:
    from risk_rl.agents.loading import load
    from risk_rl.envs import ModelEnv
    from risk_rl.experiments import compare
    from risk_rl.experiments.comparing.entries import check_baselines, needing_twins
    from risk_rl.experiments.comparing.roster import usual_baselines
    from risk_rl.experiments.comparing.task import Task
    from risk_rl.experiments.comparison import FILES
    from risk_rl.measures import MeanCVaR
    from risk_rl.planning.policies import takes_own_observations
    from risk_rl.support.files import claim_folder

    settings = settings_from(args)
    task = Task(settings.make_env(), settings.horizon, settings.discount)
    extras = check_baselines(filter(None, args.baselines.lower().split(",")), task.rules)
    agents = {path: load(path, task.env) for path in expanded(args.agent or ())}
    has_network = settings.needs_network(task.env) or any(
        map(takes_own_observations, agents.values())
    )
    is_tabled = task.model and not (task.is_native or has_network)
    env = ModelEnv(task.model) if task.model and is_tabled else task.env
    agents = agents or _learners(settings, env, is_named="objective" in args)
    baselines, floor = (
        [*usual_baselines(task, bool(needing_twins(agents))), *extras],
        settings.floor,
    )
    folder = claim_folder(output_folder(args, "compare"), FILES, args.overwrite)
    comparison = compare(
        env,
        agents,
        settings.risk if floor is None else MeanCVaR(settings.alpha),
        subject_to=floor,
        baselines=baselines,
        timesteps=settings.n_timesteps(task.horizon, compiled=bool(task.model) and not has_network),
        baseline_timesteps=args.baseline_timesteps,
        min_mean=args.min_mean,
        n_episodes=args.episodes,
        n_scenarios=settings.scenarios,
        seed=settings.seed,
        horizon=task.horizon,
        discount=settings.discount,
        tensorboard_log=folder / "tensorboard",
        progress=lambda name: tell(f"{name} ..."),
        name=settings.problem,
        description=args.description,
        unit=args.unit,
        episode=args.episode,
        check_grid=args.check_grid,
    )
    print(comparison, flush=True)
    tell("drawing the report ...")
    print(f"\nReport: {comparison.save(folder, args.overwrite)}")
    if (policy := folder / "recommended.npz").exists():
        print(f"Recommended policy: {policy}")


def _learners(settings: "Settings", env: Any, is_named: bool) -> dict[str, Any]:
    """Both, unless the objective is named, or the nested one cannot take the problem."""
    agents = {}
    can_nest = settings.measure not in ("entropic", "evar") and not settings.needs_network(env)
    if settings.objective == "nested" and (is_named or can_nest):
        agents["QBRM agent"] = settings.make_agent(env)
    if settings.objective == "static" or not is_named:
        static = settings.for_static_agent() if agents else replace(settings, objective="static")
        agent = static.make_agent(env)
        tell_of_network(agent, settings)
        agents[f"{agent.NAME.lower()} agent"] = agent
    return agents
