"""The command `solve`."""

import json
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

import maintmodels as mm
from maintmodels.cli import report
from maintmodels.cli.flags import (
    AsJson,
    Changes,
    MethodOptions,
    Model,
    Periods,
    Plot,
    check_output,
    check_plot,
    load,
    method_options,
    pairs,
)
from maintmodels.core.errors import TooLargeError


def solve(
    model: Model,
    method: Annotated[
        str, Option(help="Which to run; a wrong name lists those that apply.")
    ] = "auto",
    options: MethodOptions = None,
    solver: Annotated[str | None, Option(help="The back end; see `maintmodels solvers`.")] = None,
    periods: Periods = None,
    changes: Changes = None,
    tolerance: Annotated[
        float | None, Option(help="How close the bounds must come, relatively.")
    ] = None,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="Stop by then.")] = None,
    gap: Annotated[float | None, Option(help="The back end's relative gap.")] = None,
    threads: Annotated[int | None, Option(help="Use at most so many threads.")] = None,
    seed: Annotated[int | None, Option(help="Seed the back end and any random draws.")] = None,
    solver_option: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help="A raw option for the back end.")
    ] = None,
    baseline: Annotated[
        bool, Option("--baseline", help="Also price the simplest policy, and show the saving.")
    ] = False,
    output: Annotated[Path | None, Option(help="Save the result and its policy here.")] = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Find the best policy, with bounds on its value."""
    if output is not None:
        check_output(output, model)
    check_plot(plot, model)
    plant = load(model, periods, changes)
    result = mm.solve(
        plant,
        method,
        solver=solver,
        tolerance=tolerance,
        time_limit=time_limit,
        gap=gap,
        threads=threads,
        seed=seed,
        solver_options=pairs("--solver-option", solver_option),
        **method_options(options),
    )
    if output is not None:
        mm.save_result(result, output)
    name, reference = _baseline(result, seed or 0) if baseline else (None, None)
    if as_json:
        extra = {name.replace("-", "_"): reference and reference.value} if name else {}
        print(json.dumps(result.to_dict() | extra, allow_nan=False))
    else:
        print(report.of_result(getattr(plant, "name", None) or model, result, reference))
    if plot is not None:
        from maintmodels.core import plots

        plots.save(result, plot)


def _baseline(result: "mm.Result", seed: int) -> tuple[str | None, "mm.Evaluation | None"]:
    from maintmodels.core.dispatch import kind_of

    name = next(iter(kind_of(result.model).baselines(result.model)), None)
    if name is None or result.status == "limit":
        return name, None
    try:
        return name, mm.evaluate(result.model, name, seed=seed)
    except (KeyboardInterrupt, TooLargeError) as error:  # the result is not to be lost
        print(f"The baseline {name} was not priced. {error}", file=sys.stderr)
        return name, None
