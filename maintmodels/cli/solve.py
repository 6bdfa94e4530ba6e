"""The command `solve`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

import maintmodels as mm
from maintmodels.cli import flags
from maintmodels.core import plots
from maintmodels.core.errors import TooLargeError
from maintmodels.core.summaries import columns, result_rows


def solve(
    model: flags.Model,
    method: Annotated[
        str, Option(help="Which to run; a wrong name lists those that apply.")
    ] = "auto",
    options: flags.MethodOptions = None,
    solver: Annotated[str | None, Option(help="The back end; see `maintmodels solvers`.")] = None,
    periods: flags.Periods = None,
    changes: flags.Changes = None,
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
        bool, Option("--baseline", help="Also evaluate the simplest policy, and show the saving.")
    ] = False,
    output: Annotated[Path | None, Option(help="Save the result and its policy here.")] = None,
    plot: flags.Plot = None,
    as_json: flags.AsJson = False,
) -> None:
    """Find the best policy, with bounds on its value."""
    if output is not None:
        flags.check_output(output, model)
    flags.check_plot(plot, model)
    plant = flags.load(model, periods, changes)
    result = mm.solve(
        plant,
        method,
        solver=solver,
        tolerance=tolerance,
        time_limit=time_limit,
        gap=gap,
        threads=threads,
        seed=seed,
        solver_options=flags.pairs("--solver-option", solver_option),
        **flags.method_options(options),
    )
    if output is not None:
        mm.save_result(result, output)
    name, reference = _baseline(result, seed or 0) if baseline else (None, None)
    if as_json:
        extra = {name.replace("-", "_"): reference and reference.value} if name else {}
        flags.print_json(result.to_dict() | extra)
    else:
        title = getattr(plant, "name", None) or model
        print(columns([("Model", title), *result_rows(result, reference)]))
    if plot is not None:
        plots.save(result, plot)


def _baseline(result: "mm.Result", seed: int) -> tuple[str | None, "mm.Evaluation | None"]:
    from maintmodels.core.dispatch import kind_of

    name = next(iter(kind_of(result.model).baselines(result.model)), None)
    if name is None or result.status == "limit":
        return name, None
    try:
        return name, mm.evaluate(result.model, name, seed=seed)
    except (KeyboardInterrupt, TooLargeError) as error:  # the result is not to be lost
        print(f"The baseline {name} was not evaluated. {error}", file=sys.stderr)
        return name, None
