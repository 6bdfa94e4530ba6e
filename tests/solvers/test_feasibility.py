"""The check of a model's values against its rows, bounds, integrality and ordered sets."""

import pyomo.environ as pyo
import pytest

from maintmodels.solvers.checks import violation_at
from maintmodels.solvers.problem import values_of
from maintmodels.solvers.reader import read


def violation(model):
    problem = read(model)
    return violation_at(problem, values_of(problem.columns))


def point(x, b):
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(bounds=(0, 9)), pyo.Var(domain=pyo.Binary)
    m.x.set_value(x, skip_validation=True)
    m.b.set_value(b, skip_validation=True)
    return m


@pytest.mark.parametrize(
    ("x", "b", "row", "expected"),
    [
        (5, 1, lambda m: m.x <= 1e8 * m.b, "None"),
        (5 + 1e-7, 1 - 1e-7, lambda m: m.x == 5 * m.b, "None"),
        (5, 5e-8, lambda m: m.x <= 1e8 * m.b, "row is violated by 5"),
        (5, 0.5, lambda m: m.x <= 1e8 * m.b, "b is violated by 0.5"),
        (10, 1, lambda m: m.x >= m.b, "x is violated by 1"),
        (None, 1, lambda m: m.x >= m.b, "x has no value"),
        (1, 1, lambda m: 1e-9 * m.x >= 2e-9, "row is violated by 1e-09"),
        (1, 1, lambda m: 1e9 * m.b <= 1e9 - 1, "row is violated by 1"),
        (3, 1, lambda m: m.x**2 + m.x * m.b <= 12, "None"),
        (3, 1, lambda m: m.x**2 + m.x * m.b <= 10, "row is violated by 2"),
        (2, 1, lambda m: m.x**3 + m.b == 9, "None"),
        (2, 1, lambda m: (10, m.x**3 + m.b, 11), "row is violated by 1"),
        (0, 1, lambda m: pyo.log(m.x) <= m.b, "row has no value"),
    ],
)
def test_the_worst_violation_is_named(x, b, row, expected):
    m = point(x, b)
    m.row = pyo.Constraint(rule=row)
    assert str(violation(m)) == expected
    assert (m.x.value, m.b.value) == (x, b)


@pytest.mark.parametrize(
    ("level", "values", "holds"),
    [(1, [0, 2, 0], True), (1, [1, 2, 0], False), (2, [1, 2, 0], True), (2, [1, 0, 2], False)],
)
def test_an_ordered_set_allows_only_neighbours(level, values, holds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=dict(enumerate(values)))
    m.few = pyo.SOSConstraint(var=m.x, sos=level)
    assert (violation(m) is None) == holds
