"""Files for other programs: the ending says which writer applies."""

from importlib import import_module
from pathlib import Path
from typing import Any

from maintmodels.core.errors import InputError, suggest

#: Modules of `maintmodels.io`. Each has `write(thing, path, format)`, which may give a note.
WRITERS = {
    **dict.fromkeys(("lp", "mps", "nl"), "solver_file"),
    **dict.fromkeys(("pomdp", "alpha", "pg"), "pomdp.output"),
    **dict.fromkeys(("csv", "xlsx"), "tables.output"),
}


def format_of(path: Path, format: str | None) -> str:
    name = str(format or path.suffix).lower().lstrip(".")
    if name not in WRITERS:
        raise InputError(
            f"{path}: {name!r} is no format that can be written. {suggest(name, WRITERS)}"
        )
    return name


def write(thing: Any, path: Path, format: str | None, **options: Any) -> str | None:
    name = format_of(path, format)
    return import_module(f"maintmodels.io.{WRITERS[name]}").write(thing, path, name, **options)
