"""CPLEX's LP format."""

import math
from collections.abc import Iterator

from maintmodels.io.solver_formats.program import Column, Program, Terms, number

COMMENT = "\\"


def lines(program: Program) -> Iterator[str]:
    yield f"{COMMENT} Model: {program.name}"
    yield "max" if program.maximise else "min"
    yield f"{program.objective_name}:"
    yield from _terms(program.objective, is_halved=True)
    yield "\ns.t."
    for row in program.rows:
        yield f"\n{row.name}:"
        yield from _terms(row.terms, is_halved=False)
        yield f"{row.relation} {number(row.bound)}"
    yield "\nbounds"
    for column in program.columns:
        upper = "+inf" if column.upper == math.inf else number(column.upper)
        yield f"   {number(column.lower)} <= {column.name} <= {upper}"
    integers = [column for column in program.columns if column.is_integer]
    yield from _section("general", [column for column in integers if not _is_binary(column)])
    yield from _section("binary", [column for column in integers if _is_binary(column)])
    if program.ordered_sets:
        yield "SOS"
    for own in program.ordered_sets:
        yield f"{own.name}: S{own.level}::"
        for name, weight in own.weights:
            yield f"  {name}:{number(weight)}"
    yield "end"


def _terms(terms: Terms, is_halved: bool) -> Iterator[str]:
    """The format wants an objective's quadratic terms doubled, and their sum halved."""
    for name, weight in terms.linear:
        yield f"{_signed(weight)} {name}"
    if not terms.quadratic:
        return
    yield "+ ["
    for left, right, weight in terms.quadratic:
        product = f"{left} ^ 2" if left == right else f"{left} * {right}"
        yield f"{_signed(2 * weight if is_halved else weight)} {product}"
    yield "] / 2" if is_halved else "]"


def _signed(weight: float) -> str:
    return number(weight) if weight < 0 else f"+{number(weight)}"


def _is_binary(column: Column) -> bool:
    return (column.lower, column.upper) == (0, 1)


def _section(title: str, columns: list[Column]) -> Iterator[str]:
    if columns:
        yield title
    for column in columns:
        yield f"  {column.name}"
