"""The command `compare`."""

import json
from typing import Annotated

from typer import Option

import maintmodels as mm
from maintmodels.cli import report
from maintmodels.cli.flags import (
    AsJson,
    Changes,
    Model,
    Periods,
    Plot,
    check_plot,
    load,
)


def compare(
    model: Model,
    policy: Annotated[
        list[str] | None,
        Option(help="optimal, a baseline or a method; repeat it. Default: optimal and baselines."),
    ] = None,
    runs: Annotated[int, Option(help="How many runs to simulate for each policy.")] = 10_000,
    seed: Annotated[int, Option(help="All policies meet the same random numbers.")] = 0,
    horizon: Annotated[float | None, Option(help="Where to cut off an infinite horizon.")] = None,
    workers: Annotated[int | None, Option(help="Share the runs among local processes.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Share them on Dask.")] = None,
    periods: Periods = None,
    changes: Changes = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Simulate policies side by side, with their exact values where those are in reach."""
    check_plot(plot, model)
    plant = load(model, periods, changes)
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
        print(json.dumps(comparison.to_dict(), allow_nan=False))
    else:
        print(report.of_comparison(comparison))
    if plot is not None:
        from maintmodels.core import plots

        plots.save(comparison, plot)
