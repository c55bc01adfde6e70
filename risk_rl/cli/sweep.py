"""Train one agent for each combination of seeds, weights and other settings."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from risk_rl.cli.options import add_settings, assignment, settings_from, tell, value_of
from risk_rl.support.files import Record
from risk_rl.support.shell import command

_ON_A_LOG = (
    "The scores with 95% intervals are estimates for the world that the log came from. gap_closed "
    "and percent_optimal are on the log's own rows, and show only how far training has come."
)


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", default="runs/sweep", metavar="DIR", help="finished runs there are skipped")
    add("--seeds", type=_values, metavar="0,1,2")
    add("--weights", type=_values, metavar="0.1,0.5")
    add(
        "--vary",
        type=assignment,
        action="append",
        default=[],
        metavar="KEY=A,B",
        help="any setting, or env.NAME",
    )
    add("--jobs", type=int, default=-1, metavar="N", help="local processes (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster to use instead")
    add_settings(parser)


def run(args: Namespace) -> int:
    from risk_rl.experiments import sweep
    from risk_rl.experiments.reporting.formatting import columns, needs_training, thin_text, wrapped

    grid = {
        key: values for key, values in (("weight", args.weights), ("seed", args.seeds)) if values
    }
    grid |= {key: _values(values) for key, values in args.vary}
    settings = settings_from(args)
    rows = sweep(grid, args.out, settings.as_values(), n_jobs=args.jobs, scheduler=args.scheduler)
    scores = [
        "gap_closed",
        "nested_value",
        "static_value",
        "mean",
        "static_cvar",
        "percent_optimal",
    ]
    scores = [key for key in scores if any(key in row for row in rows)]
    lines = [
        [*(str(r[k]) for k in (*grid, "status")), *(_cell(r, k) for k in scores)] for r in rows
    ]
    print(wrapped([f"Problem: {settings.problem}", ""]))
    print(f"{columns([*grid, 'status', *scores], lines)}\n")
    if any("too_thin" in row for row in rows):
        shortages = [row["too_thin"] for row in rows if row.get("too_thin")]
        print(wrapped([_ON_A_LOG, *(thin_text("an agent", why) for why in shortages[:1]), ""]))
    print(f"Results: {Path(args.out, 'results.csv')}")
    print(f"Curves: {command('tensorboard', '--logdir', args.out)}")
    length = "--timesteps" if settings.timesteps else "--iterations"
    if n_short := sum(needs_training(row.get("gap_closed")) for row in rows):
        print(f"{n_short} of the agents need more training; raise {length}.")
    failed = [row for row in rows if row["status"] == "failed"]
    for row in failed:
        tell(f"risk-rl: error: {row['run']} failed: {row['error']}")
    return 1 if failed else 0


def _cell(row: Record, key: str) -> str:
    from risk_rl.experiments.reporting.formatting import number, with_span
    from risk_rl.experiments.running.log_summary import estimate_in

    if "too_thin" in row and f"{key}_low" in row:
        return with_span(estimate_in(row, key), abs(row[key]))
    return number(row.get(key))


def _values(text: str) -> list[object]:
    listed = value_of(f"[{text}]")
    return listed if isinstance(listed, list) else [value_of(item) for item in text.split(",")]
