"""The command `compare`."""

from typing import Annotated

from typer import Option

import maintmodels as mm
from maintmodels.cli import flags
from maintmodels.core import plots
from maintmodels.core.summaries import columns, comparison_rows


def compare(
    model: flags.Model,
    policy: Annotated[
        list[str] | None,
        Option(help="optimal, a baseline or a method; repeat it. Default: optimal and baselines."),
    ] = None,
    runs: Annotated[int, Option(help="How many runs to simulate for each policy.")] = 10_000,
    seed: Annotated[int, Option(help="All policies meet the same random numbers.")] = 0,
    horizon: Annotated[float | None, Option(help="Where to cut off an infinite horizon.")] = None,
    workers: Annotated[int | None, Option(help="Share the runs among local processes.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Share them on Dask.")] = None,
    periods: flags.Periods = None,
    changes: flags.Changes = None,
    plot: flags.Plot = None,
    as_json: flags.AsJson = False,
) -> None:
    """Simulate policies side by side, with their exact values where those are in reach."""
    flags.check_plot(plot, model)
    plant = flags.load(model, periods, changes)
    comparison = mm.compare(
        plant,
        policy or None,
        runs=runs,
        seed=seed,
        horizon=horizon,
        executor=scheduler,
        workers=workers,
    )
    if as_json:
        flags.print_json(comparison.to_dict())
    else:
        print(columns(comparison_rows(comparison)), *comparison.notes, sep="\n")
    if plot is not None:
        plots.save(comparison, plot)
