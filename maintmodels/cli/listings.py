"""The commands `solvers` and `examples`."""

import re
from dataclasses import asdict
from itertools import takewhile
from typing import Annotated, Any

from typer import Argument

from maintmodels.cli import flags
from maintmodels.core.errors import InputError, suggest
from maintmodels.core.summaries import columns


def solvers(as_json: flags.AsJson = False) -> None:
    """Show which back ends are usable, and how to get the rest."""
    from maintmodels.solvers import survey

    backends = survey()
    if as_json:
        flags.print_json({"solvers": [asdict(backend) for backend in backends]})
        return
    rows = []
    for backend in backends:
        state = "usable" if backend.usable else "not usable"
        solves = " ".join(backend.solves)
        rows.append((backend.name, state, backend.version or "-", solves, backend.detail))
    print(columns(rows))


def examples(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="Print this one's file.")] = None,
    as_json: flags.AsJson = False,
) -> None:
    """List the bundled models, or print one to start from."""
    from maintmodels.io.model_file import example_texts

    texts = example_texts()
    answer: dict[str, Any]
    if name is None:
        about = {name: _first_sentence(text) for name, text in texts.items()}
        answer, shown = {"examples": about}, columns(list(about.items()))
    elif name in texts:
        answer, shown = {"name": name, "text": texts[name]}, texts[name].rstrip()
    else:
        raise InputError(f"There is no example {name!r}. {suggest(name, texts)}")
    if as_json:
        flags.print_json(answer)
    else:
        print(shown)


def _first_sentence(model_text: str) -> str:
    """From the comment that opens a model file."""
    comment = takewhile(lambda line: line.startswith("#"), model_text.splitlines())
    return re.split(r"(?<!\bal)\. ", " ".join(line[2:] for line in comment))[0].rstrip(".")
