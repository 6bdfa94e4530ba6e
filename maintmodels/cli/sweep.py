"""The command `sweep`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import maintmodels as mm
from maintmodels.cli import flags
from maintmodels.core.errors import InputError
from maintmodels.core.summaries import columns, words
from maintmodels.io.overrides import parse_value

_SHOWN = ("status", "value", "lower", "upper", "seconds", "error")


def sweep(
    model: flags.Model,
    vary: Annotated[
        list[str] | None,
        Option(metavar="KEY=A,B,...", help="A key and its values; repeat it for more keys."),
    ] = None,
    method: Annotated[list[str] | None, Option(help="A method; repeat it, or list A,B.")] = None,
    solver: Annotated[list[str] | None, Option(help="A back end; the same.")] = None,
    seed: Annotated[list[str] | None, Option(help="A seed; the same.")] = None,
    options: flags.MethodOptions = None,
    periods: flags.Periods = None,
    changes: flags.Changes = None,
    tolerance: Annotated[float | None, Option(help="As for solve.")] = None,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="For each case.")] = None,
    workers: Annotated[int | None, Option(help="Local processes; default: one a core.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on Dask.")] = None,
    output: Annotated[
        Path | None, Option(help="A .csv, .xlsx or .jsonl file. Run again to resume.")
    ] = None,
    as_json: flags.AsJson = False,
) -> None:
    """Solve every combination of keys, methods, solvers and seeds."""
    from maintmodels.core.reports import plain

    if output is not None:
        flags.check_output(output, model)
    fixed = flags.overrides(periods, changes)
    varied = {key: _listed(text) for key, text in flags.pairs("--vary", vary).items()}
    given: dict[str, Any] = {"tolerance": tolerance, "time_limit": time_limit}
    frame = mm.sweep(
        model,
        {key: [value] for key, value in fixed.items()} | varied,
        methods=_all(method),
        solvers=_all(solver),
        seeds=_all(seed),
        output=output,
        executor=scheduler,
        workers=workers,
        **{key: value for key, value in given.items() if value is not None},
        **flags.method_options(options),
    )
    rows = plain(frame.to_dict("records"))
    if all(row["status"] == "error" for row in rows):
        raise InputError(f"Every case failed. The first: {rows[0]['error']}")
    if as_json:
        flags.print_json({"rows": rows})
        return
    asked = list(frame.columns[: frame.columns.get_loc("status")])
    keys = asked + [key for key in _SHOWN if frame[key].notna().any()]
    cells = [["" if row[key] is None else words(row[key]) for key in keys] for row in rows]
    print(columns([keys, *cells]))


def _listed(text: str) -> list[Any]:
    """TOML values, so that a table or a list may hold commas; or else words between commas."""
    listed = parse_value(f"[{text}]")
    return listed if isinstance(listed, list) else [parse_value(word) for word in text.split(",")]


def _all(words: list[str] | None) -> list[Any] | None:
    return [value for word in words for value in _listed(word)] if words else None
