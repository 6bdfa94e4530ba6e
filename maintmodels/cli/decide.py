"""The command `decide`."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import maintmodels as mm
from maintmodels.cli import report
from maintmodels.cli.flags import (
    AsJson,
    values,
)
from maintmodels.io.overrides import parse_value


def decide(
    result: Annotated[Path, Argument(metavar="RESULT", help="A file from `solve --output`.")],
    more: Annotated[list[str] | None, Argument(metavar="", hidden=True)] = None,
    period: Annotated[int, Option(help="The period, counting from 0.")] = 0,
    state: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=AGE|failed ...",
            help="Each part's age or condition; for a POMDP, each state's chance. "
            "Default: the model's start.",
        ),
    ] = None,
    costs: Annotated[bool, Option(help="Show the cost to go of the closest other sets.")] = True,
    seed: Annotated[int, Option(help="For the draw of a randomised policy.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Say what to do in a given state, and how close the call is."""
    saved = mm.load_result(result)
    words = [*(state or ()), *(more or ())]
    asked: Any = None
    if words and saved.model.kind_name in ("mdp", "semi-markov"):
        asked = parse_value(" ".join(words).removeprefix("state="))
    elif words:
        asked = values("--state", words)
    advice = report.advice(saved, asked, period, seed, costs)
    print(json.dumps(advice, allow_nan=False) if as_json else report.of_advice(saved, advice))
