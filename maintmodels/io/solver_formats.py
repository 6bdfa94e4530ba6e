"""The text of LP and MPS files, in the part of each format that all solvers read alike.

Readers disagree about a constant in the objective, an empty row and a range. So constants are
multiples of a column that is fixed at 1, and a range is two rows. The bounds of an integer are
whole numbers, since GLPK refuses others.
"""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import pyomo.environ as pyo

from maintmodels.formulations.blocks import rows
from maintmodels.solvers.problem import INFINITE, Problem

_ONE = "ONE_VAR_CONSTANT"
_MPS_RELATIONS = {"=": "E", "<=": "L", ">=": "G"}
# CBC reads names of up to 100 characters. This leaves room for a counter and for a row's prefix.
_LONGEST = 80
# Names that a reader would take for a number or for a word of the format.
_MISREAD = re.compile(
    r"(\d|e\d|inf|nan|[cr]_[elu]_).*|e?|min(imi[sz]e|imum)?|max(imi[sz]e|imum)?|st|subject|such"
    r"|bounds?|free|gen(erals?)?|int(egers?)?|bin(ary|aries)?|semis?|sos[12]?|s[12]|end(ata)?"
    r"|name|rows|columns|rhs|ranges|objsense|marker|mark\d+|quadobj|q(c?matrix|section)"
    r"|[cr]section|indicators|gencons|pwl(obj|nam|con)?|sets|lazy|user|one_var_constant",
    re.IGNORECASE,
)


class _Column(NamedTuple):
    name: str
    lower: float
    upper: float
    is_integer: bool


class _Row(NamedTuple):
    """A constraint or the objective. Each coefficient follows the names of its columns."""

    name: str
    linear: list[tuple[str, float]]
    quadratic: list[tuple[str, str, float]]
    relation: str = ""
    bound: float = 0.0


class _Listing:
    """A problem's columns, rows, objective and ordered sets, under the names in the file."""

    def __init__(self, problem: Problem) -> None:
        self._uses: Counter[str] = Counter()
        self._names = names = [self._unique_name(variable) for variable in problem.columns]
        domains = zip(problem.lower.tolist(), problem.upper.tolist(), problem.integer, strict=True)
        self.columns = [
            _Column(name, *_with_infinities(lower, upper), bool(is_integer))
            for name, (lower, upper, is_integer) in zip(names, domains, strict=True)
        ]
        self.rows = list(self._rows(problem))
        if not self.rows:  # GLPK needs one
            self.rows = [_Row(f"c_e_{_ONE}", [(_ONE, 1.0)], [], "=", 1.0)]
        self.ordered_sets = []
        constraints = problem.model.component_data_objects(pyo.SOSConstraint, active=True)
        for constraint, (level, members, weights) in zip(constraints, problem.sos, strict=True):
            entries = [(names[j], weight) for j, weight in zip(members, weights, strict=True)]
            self.ordered_sets.append((self._unique_name(constraint), level, entries))

        # The objective names every column that no row does, with a coefficient of 0 if need be.
        in_rows = {name for row in self.rows for name, _ in row.linear}
        costs = zip(names, problem.cost.tolist(), strict=True)
        linear = [(name, cost) for name, cost in costs if cost or name not in in_rows]
        if problem.offset or not linear or _ONE in in_rows:
            linear.append((_ONE, problem.offset))
            self.columns.append(_Column(_ONE, 1.0, 1.0, is_integer=False))
        quadratic = self._products(problem.quadratic_cost)
        self.objective = _Row(self._unique_name(problem.objective), linear, quadratic)

    def _rows(self, problem: Problem) -> Iterator[_Row]:
        for i, (columns, weights) in enumerate(rows(problem.matrix)):
            linear = [(self._names[j], w) for j, w in zip(columns, weights, strict=True) if w]
            quadratic = self._products(problem.quadratic_rows.get(i))
            if not linear and not quadratic:
                linear = [(_ONE, 0.0)]
            name = self._unique_name(problem.rows[i])
            lower, upper = _with_infinities(problem.row_lower.item(i), problem.row_upper.item(i))
            if lower == upper:
                yield _Row(f"c_e_{name}_", linear, quadratic, "=", lower)
                continue
            kind = "r" if math.isfinite(lower) and math.isfinite(upper) else "c"
            if math.isfinite(lower):
                yield _Row(f"{kind}_l_{name}_", linear, quadratic, ">=", lower)
            if math.isfinite(upper):
                yield _Row(f"{kind}_u_{name}_", linear, quadratic, "<=", upper)

    def _products(self, square: Any) -> list[tuple[str, str, float]]:
        if square is None:
            return []
        entries = zip(square.row.tolist(), square.col.tolist(), square.data.tolist(), strict=True)
        return [(self._names[min(i, j)], self._names[max(i, j)], w) for i, j, w in entries if w]

    def _unique_name(self, component: Any) -> str:
        name = _readable(component)[:_LONGEST]
        if _MISREAD.fullmatch(name):
            name = f"_{name}"
        self._uses[name] += 1
        # No readable name holds a "#", so a numbered one can't collide with it.
        return name if self._uses[name] == 1 else f"{name}#{self._uses[name]}"


def lp_lines(problem: Problem) -> Iterator[str]:
    """CPLEX's LP format."""
    listing = _Listing(problem)
    yield f"\\ Model: {title(problem.model)}"
    yield "max" if problem.maximise else "min"
    yield f"{listing.objective.name}:"
    yield from _lp_terms(listing.objective, is_halved=True)
    yield "\ns.t."
    for row in listing.rows:
        yield f"\n{row.name}:"
        yield from _lp_terms(row, is_halved=False)
        yield f"{row.relation} {number(row.bound)}"
    yield "\nbounds"
    integers: dict[str, list[str]] = {"general": [], "binary": []}
    for name, lower, upper, is_integer in listing.columns:
        yield f"   {number(lower)} <= {name} <= {'+inf' if upper == math.inf else number(upper)}"
        if is_integer:
            integers["binary" if (lower, upper) == (0, 1) else "general"].append(f"  {name}")
    for section, lines in integers.items():
        if lines:
            yield from (section, *lines)
    if listing.ordered_sets:
        yield "SOS"
    for set_name, level, entries in listing.ordered_sets:
        yield f"{set_name}: S{level}::"
        for name, weight in entries:
            yield f"  {name}:{number(weight)}"
    yield "end"


def _lp_terms(row: _Row, is_halved: bool) -> Iterator[str]:
    """The format wants an objective's quadratic terms doubled, and their sum halved."""
    for name, weight in row.linear:
        yield f"{_signed(weight)} {name}"
    if not row.quadratic:
        return
    yield "+ ["
    for left, right, weight in row.quadratic:
        product = f"{left} ^ 2" if left == right else f"{left} * {right}"
        yield f"{_signed(2 * weight if is_halved else weight)} {product}"
    yield "] / 2" if is_halved else "]"


def mps_lines(problem: Problem) -> Iterator[str]:
    """The free MPS format. It holds only a minimum: CBC ignores OBJSENSE, and GLPK refuses it."""
    assert not problem.maximise
    listing = _Listing(problem)
    yield f"NAME {title(problem.model)} FREE"  # or CBC guesses the layout line by line
    yield "ROWS"
    yield f" N  {listing.objective.name}"
    for row in listing.rows:
        yield f" {_MPS_RELATIONS[row.relation]}  {row.name}"
    yield "COLUMNS"
    yield from _mps_columns(listing)
    yield "RHS"
    for row in listing.rows:
        yield f"     RHS {row.name} {number(row.bound)}"
    yield "BOUNDS"
    for column in listing.columns:
        yield from _mps_bounds(column)
    if listing.ordered_sets:
        yield "SOS"
    for set_name, level, entries in listing.ordered_sets:
        yield f" S{level} {set_name}"
        for name, weight in entries:
            yield f"     {name} {number(weight)}"
    yield from _mps_quadratic_terms(listing)
    yield "ENDATA"


def _mps_columns(listing: _Listing) -> Iterator[str]:
    entries = defaultdict(list)
    for row in (listing.objective, *listing.rows):
        for name, weight in row.linear:
            entries[name].append((row.name, weight))
    for is_integer, columns in groupby(listing.columns, lambda column: column.is_integer):
        if is_integer:
            yield "     MARKER 'MARKER' 'INTORG'"
        for column in columns:
            for row_name, weight in entries[column.name]:
                yield f"     {column.name} {row_name} {number(weight)}"
        if is_integer:
            yield "     MARKER 'MARKER' 'INTEND'"


def _mps_bounds(column: _Column) -> Iterator[str]:
    """Both ends, always: to some readers, an integer with no upper bound is binary."""
    name, lower, upper, _ = column
    if lower == upper:
        yield f" FX BOUND {name} {number(lower)}"
    elif math.isinf(lower) and math.isinf(upper):
        yield f" FR BOUND {name}"
    else:
        yield f" MI BOUND {name}" if math.isinf(lower) else f" LO BOUND {name} {number(lower)}"
        yield f" PL BOUND {name}" if math.isinf(upper) else f" UP BOUND {name} {number(upper)}"


def _mps_quadratic_terms(listing: _Listing) -> Iterator[str]:
    """The objective has one triangle of Q in x'Qx / 2, and a row all of Q in x'Qx."""
    if listing.objective.quadratic:
        yield "QUADOBJ"
    for left, right, weight in listing.objective.quadratic:
        yield f"     {left} {right} {number(2 * weight if left == right else weight)}"
    for row in listing.rows:
        if row.quadratic:
            yield f"QCMATRIX {row.name}"
        for left, right, weight in row.quadratic:
            if left == right:
                yield f"     {left} {right} {number(weight)}"
            else:
                yield f"     {left} {right} {number(weight / 2)}"
                yield f"     {right} {left} {number(weight / 2)}"


def number(amount: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(amount + 0.0).removesuffix(".0")


def _signed(weight: float) -> str:
    return number(weight) if weight < 0 else f"+{number(weight)}"


def _with_infinities(lower: float, upper: float) -> tuple[float, float]:
    """GLPK would calculate with a bound that the other solvers take for infinite."""
    return -math.inf if lower <= -INFINITE else lower, math.inf if upper >= INFINITE else upper


def title(model: Any) -> str:
    return _plain(model.name) or "model"


def _readable(component: Any) -> str:
    """`stock["main seal", 3]` is `stock(main_seal,3)`."""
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
