"""Write a Pyomo model as an LP, MPS or NL file, for any solver to read."""

import io
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.block import BlockData
from pyomo.opt import WriterFactory

from maintmodels import solvers
from maintmodels.core.atomic import replacing
from maintmodels.core.errors import InputError
from maintmodels.core.validation import brief, refuse_options
from maintmodels.io.solver_formats import lp_lines, mps_lines, number, title
from maintmodels.solvers.backend import origin_of
from maintmodels.solvers.problem import Problem
from maintmodels.solvers.reader import read

_NEGATED = (
    "The objective is negated: the model maximises it, and this file minimises its negative. "
    "The solution is the same; change the sign of the objective's value and of the duals."
)
_COMMENT_WIDTH = 76


def write(model: Any, path: Path, format: str, **options: Any) -> str | None:
    """Write the model whole or not at all. Gives the note that the file begins with, if any."""
    refuse_options(options, f"the format {format}")
    if not isinstance(model, BlockData):
        raise InputError(f"Expected a Pyomo model, as `formulate` gives; not {brief(model)}.")
    with solvers.LOCK, replacing(path) as draft, LoggingIntercept(io.StringIO(), "pyomo"):
        try:
            note = _write_nl(model, draft) if format == "nl" else _write_text(model, draft, format)
        except (PyomoException, ValueError, RuntimeError) as error:
            reason = " ".join(str(error).split()).rstrip(".")
            raise InputError(f"{path}: not written as {format.upper()}: {reason}.") from error
    return note or None


def _write_text(model: Any, draft: Path, format: str) -> str:
    problem = _linear_or_quadratic(model)
    notes = _notes_on_money(model)
    if format == "mps" and problem.maximise:
        problem = replace(problem.with_objective_times(-1), maximise=False)
        notes.insert(0, _NEGATED)
    comment, lines = ("*", mps_lines) if format == "mps" else ("\\", lp_lines)
    with draft.open("w", encoding="ascii", newline="\n") as file:
        for note in notes:
            for line in textwrap.wrap(note, _COMMENT_WIDTH, break_on_hyphens=False):
                file.write(f"{comment} {line}\n")
        file.writelines(f"{line}\n" for line in lines(problem))
    return " ".join(notes)


def _write_nl(model: Any, draft: Path) -> str:
    """Pyomo puts the model's name, as it is, in a comment on the first line."""
    name = model._name
    note = " ".join(_notes_on_money(model))
    model._name = f"{title(model)}. {note}" if note else title(model)
    try:
        WriterFactory("nl")(model, str(draft), lambda capability: True, {})
    finally:
        model._name = name
    return note


def _linear_or_quadratic(model: Any) -> Problem:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise ValueError(f"it needs one active objective, and the model has {len(objectives)}")
    problem = read(model)
    if problem.is_nonlinear:
        parts = (*objectives, *problem.rows)
        names = (part.name for part in parts if part.expr.polynomial_degree() not in (0, 1, 2))
        raise ValueError(f"{next(names, 'the model')} is nonlinear. Write it as NL")
    return problem


def _notes_on_money(model: Any) -> list[str]:
    """How the money in a formulation differs from that in its results."""
    if origin_of(model) is None:
        return []
    notes = []
    if (unit := pyo.value(getattr(model, "money_unit", 1))) != 1:
        notes.append(
            f"The objective is scaled: as formulated, money is in multiples of money_unit = "
            f"{number(unit)}. Multiply by that for the model's own money."
        )
    if model.doc:
        notes.append(model.doc.encode("ascii", "replace").decode())
    return [" ".join(note.split()) for note in notes]
