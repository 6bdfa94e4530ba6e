"""The commands `solvers` and `examples`."""

import json
from dataclasses import asdict
from typing import Annotated

from typer import Argument

from maintmodels.cli import report
from maintmodels.cli.flags import (
    AsJson,
)
from maintmodels.core.errors import InputError, suggest
from maintmodels.core.summaries import columns


def solvers(as_json: AsJson = False) -> None:
    """Show which back ends are usable, and how to get the rest."""
    from maintmodels.solvers import survey

    backends = survey()
    if as_json:
        print(json.dumps({"solvers": [asdict(backend) for backend in backends]}))
        return
    rows = [
        (
            b.name,
            "usable" if b.usable else "not usable",
            b.version or "-",
            " ".join(b.solves),
            b.detail,
        )
        for b in backends
    ]
    print(columns(rows))


def examples(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="Print this one's file.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the bundled models, or print one to start from."""
    from maintmodels.io.model_file import example_texts

    texts = example_texts()
    if name is not None and name not in texts:
        raise InputError(f"There is no example {name!r}. {suggest(name, texts)}")
    if name is not None:
        print(json.dumps({"name": name, "text": texts[name]}) if as_json else texts[name].rstrip())
        return
    about = {name: report.first_sentence(text) for name, text in texts.items()}
    print(json.dumps({"examples": about}) if as_json else columns(list(about.items())))
