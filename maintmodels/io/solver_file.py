"""Write a Pyomo model as an LP, MPS or NL file, for any solver to read."""

import io
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

from maintmodels import solvers
from maintmodels.errors import InputError
from maintmodels.io.atomic import replacing
from maintmodels.validation import brief

# CBC reads names of up to 100 characters. This leaves room for a counter and for Pyomo's "c_e_".
_LONGEST = 80
# Names that a reader would take for a number or for a word of the format.
_MISREAD = re.compile(
    r"(\d|e\d|inf|nan|[cr]_[elu]_).*|e?|min(imi[sz]e|imum)?|max(imi[sz]e|imum)?|st|subject|such"
    r"|bounds?|free|gen(erals?)?|int(egers?)?|bin(ary|aries)?|semis?|sos[12]?|s[12]|end(ata)?"
    r"|name|rows|columns|rhs|ranges|objsense|marker|mark\d+|quadobj|q(c?matrix|section)"
    r"|[cr]section|indicators|gencons|pwl(obj|nam|con)?|sets|lazy|user|one_var_constant",
    re.IGNORECASE,
)


def write(model: Any, path: Path, format: str) -> None:
    """Write the model whole or not at all."""
    from pyomo.common.errors import PyomoException
    from pyomo.common.log import LoggingIntercept
    from pyomo.core.base.block import BlockData

    if not isinstance(model, BlockData):
        raise InputError(f"Expected a Pyomo model, as `formulate` gives; not {brief(model)}.")
    with solvers.LOCK, replacing(path) as draft, LoggingIntercept(io.StringIO(), "pyomo"):
        try:
            _write(model, draft, format)
        except (PyomoException, ValueError, RuntimeError) as error:
            reason = " ".join(str(error).split()).rstrip(".")
            cure = " Write it as NL." if "nonlinear" in reason else ""
            raise InputError(f"{path}: not written as {format.upper()}: {reason}.{cure}") from error


def _write(model: Any, draft: Path, format: str) -> None:
    from pyomo.environ import Objective
    from pyomo.opt import WriterFactory

    objectives = list(model.component_data_objects(Objective, active=True))
    if format != "nl" and len(objectives) != 1:
        raise ValueError(f"it needs one active objective, and the model has {len(objectives)}")
    options: dict[str, Any] = {} if format == "nl" else {"labeler": _Names()}
    if format == "mps":  # GLPK can't read the section OBJSENSE, which a minimum does not need
        options["skip_objective_sense"] = objectives[0].is_minimizing()

    # The writers put the model's name in a header as it is, and that for MPS leaves a cache behind.
    name = model._name
    uncached = [block for block in model.block_data_objects() if not hasattr(block, "_repn")]
    model._name = _plain(model.name) or "model"
    try:
        writer = WriterFactory(format, **({"int_marker": True} if format == "mps" else {}))
        writer(model, str(draft), lambda capability: True, options)
    finally:
        model._name = name
        for block in uncached:
            vars(block).pop("_repn", None)


class _Names:
    """Gives each component a name of its own: `stock["main seal", 3]` is `stock(main_seal,3)`."""

    def __init__(self) -> None:
        self.given: dict[int, str] = {}
        self.uses: Counter[str] = Counter()

    def __call__(self, component: Any) -> str:
        if component.parent_block() is None:  # the writer's own variable for constants
            return "ONE_VAR_CONSTANT"
        if id(component) not in self.given:
            name = _readable(component)[:_LONGEST]
            if _MISREAD.fullmatch(name):
                name = f"_{name}"
            self.uses[name] += 1
            # No readable name holds a "#", so a numbered one can't collide with it.
            number = self.uses[name]
            self.given[id(component)] = name if number == 1 else f"{name}#{number}"
        return self.given[id(component)]


def _readable(component: Any) -> str:
    family = component.parent_component()
    name = _plain(family.local_name) or "_"
    if family.is_indexed():
        index = component.index()
        parts = index if isinstance(index, tuple) else (index,)
        name += f"({','.join(_plain(str(part)) for part in parts)})"
    block = component.parent_block()
    return name if block.parent_block() is None else f"{_readable(block)}.{name}"


def _plain(text: str) -> str:
    """Letters lose their accents, and each run of anything else but digits becomes one "_"."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9]+", "_", bare).strip("_")[:_LONGEST]
