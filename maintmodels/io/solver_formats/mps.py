"""The free MPS format. It holds only a minimum: CBC ignores OBJSENSE, and GLPK refuses it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby

from maintmodels.io.solver_formats.program import Column, Program, number

COMMENT = "*"
_RELATIONS = {"=": "E", "<=": "L", ">=": "G"}


def lines(program: Program) -> Iterator[str]:
    assert not program.maximise
    yield f"NAME {program.name} FREE"  # without that word, CBC guesses the layout line by line
    yield "ROWS"
    yield f" N  {program.objective_name}"
    for row in program.rows:
        yield f" {_RELATIONS[row.relation]}  {row.name}"
    yield "COLUMNS"
    yield from _columns(program)
    yield "RHS"
    for row in program.rows:
        yield f"     RHS {row.name} {number(row.bound)}"
    yield "BOUNDS"
    for column in program.columns:
        yield from _bounds(column)
    if program.ordered_sets:
        yield "SOS"
    for own in program.ordered_sets:
        yield f" S{own.level} {own.name}"
        for name, weight in own.weights:
            yield f"     {name} {number(weight)}"
    yield from _quadratic_terms(program)
    yield "ENDATA"


def _columns(program: Program) -> Iterator[str]:
    entries = defaultdict(list)
    for name, weight in program.objective.linear:
        entries[name].append((program.objective_name, weight))
    for row in program.rows:
        for name, weight in row.terms.linear:
            entries[name].append((row.name, weight))
    for is_integer, columns in groupby(program.columns, lambda column: column.is_integer):
        if is_integer:
            yield "     MARKER 'MARKER' 'INTORG'"
        for column in columns:
            for row_name, weight in entries[column.name]:
                yield f"     {column.name} {row_name} {number(weight)}"
        if is_integer:
            yield "     MARKER 'MARKER' 'INTEND'"


def _bounds(column: Column) -> Iterator[str]:
    """Both ends, always: to some readers, an integer with no upper bound is binary."""
    name, lower, upper, _ = column
    if lower == upper:
        yield f" FX BOUND {name} {number(lower)}"
    elif math.isinf(lower) and math.isinf(upper):
        yield f" FR BOUND {name}"
    else:
        yield f" MI BOUND {name}" if math.isinf(lower) else f" LO BOUND {name} {number(lower)}"
        yield f" PL BOUND {name}" if math.isinf(upper) else f" UP BOUND {name} {number(upper)}"


def _quadratic_terms(program: Program) -> Iterator[str]:
    """The objective has one triangle of Q in x'Qx / 2, and a row all of Q in x'Qx."""
    if program.objective.quadratic:
        yield "QUADOBJ"
    for left, right, weight in program.objective.quadratic:
        yield f"     {left} {right} {number(2 * weight if left == right else weight)}"
    for row in program.rows:
        if row.terms.quadratic:
            yield f"QCMATRIX {row.name}"
        for left, right, weight in row.terms.quadratic:
            if left == right:
                yield f"     {left} {right} {number(weight)}"
            else:
                yield f"     {left} {right} {number(weight / 2)}"
                yield f"     {right} {left} {number(weight / 2)}"
