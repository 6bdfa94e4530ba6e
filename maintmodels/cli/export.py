"""The command `export`."""

import sys
import zipfile
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import maintmodels as mm
from maintmodels.cli import flags
from maintmodels.core.errors import InputError


def export(
    model: flags.Model,
    file: Annotated[Path | None, Argument(metavar="[FILE]", help="The same as --output.")] = None,
    output: Annotated[Path | None, Option(help="The file to write.")] = None,
    method: Annotated[str, Option(help="The method whose Pyomo model to write.")] = "auto",
    file_format: Annotated[
        str | None, Option("--format", help="The format, if the file's ending doesn't say.")
    ] = None,
    table: Annotated[str | None, Option(help="Which table of a result to write.")] = None,
    period: Annotated[int | None, Option(help="With --table policy: only this period.")] = None,
    periods: flags.Periods = None,
    changes: flags.Changes = None,
) -> None:
    """Write a model as lp, mps, nl or pomdp, or a saved result as csv, xlsx, alpha or pg."""
    from maintmodels.io.exports import WRITERS, format_of

    target = output or file
    if target is None or (output and file):
        raise InputError("Name one file to write, as in: maintmodels export t1 t1.lp")
    flags.check_output(target, model)
    name = format_of(target, file_format)
    options = {key: v for key, v in (("table", table), ("period", period)) if v is not None}
    if options and WRITERS[name] != "tables.output":
        raise InputError(f"--{next(iter(options))} goes with csv and xlsx. Leave it out.")
    thing: Any
    if zipfile.is_zipfile(model):
        thing = mm.load_result(model)
        plant = thing.model
    else:
        thing = plant = flags.load(model, periods, changes)
    if WRITERS[name] == "solver_file":
        thing = mm.formulate(plant, method)
    elif name == "pomdp":
        thing = plant
    elif thing is plant:
        raise InputError(f"{name} is written from a result. Make one with `solve --output`.")
    if note := mm.export(thing, target, name, **options):
        print(f"note: {note}", file=sys.stderr)
