"""Seeded small LPs, MILPs and QPs with their optima, found by enumeration and with no solver.

Each is drawn with small numbers and solved so. Then its rows, columns and objective may be scaled,
which changes the optimum by a known factor.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

#: Stands for an infinite bound. No vertex of these programs is nearly as far out.
FAR = 1e6


class Case(NamedTuple):
    """`least` is the optimum times `sign`: infinite if infeasible, minus that if unbounded."""

    model: Any
    sign: int
    least: float
    #: The size of the objective's coefficients.
    unit: float


def least_on_faces(cost, hessian, rows, limits):
    """The least of c x + x'Hx / 2 on rows x <= limits is stationary on one of the faces."""
    n, best = len(cost), math.inf
    for count in range(n + 1) if hessian.any() else [n]:
        faces = np.array(list(itertools.combinations(range(len(rows)), count)), int)
        system = np.zeros((len(faces), n + count, n + count))
        system[:, :n, :n] = hessian
        system[:, n:, :n] = rows[faces]
        system[:, :n, n:] = rows[faces].transpose(0, 2, 1)
        right = np.hstack([np.tile(-cost, (len(faces), 1)), limits[faces]])
        regular = abs(np.linalg.det(system)) > 1e-6
        x = np.linalg.solve(system[regular], right[regular, :, None])[:, :n, 0]
        x = x[(x @ rows.T <= limits + 1e-8).all(axis=1)]
        best = min([best, *(x @ cost + ((x @ hessian) * x).sum(axis=1) / 2)])
    return best


def least_of(cost, hessian, rows, limits, lower, upper, whole, far):
    """The first `whole` columns are integers."""
    rest, best = slice(whole, None), math.inf
    unit = np.eye(len(cost) - whole)
    sides = np.vstack([rows[:, rest], unit, -unit])
    ends = np.concatenate([np.minimum(upper[rest], far), np.minimum(-lower[rest], far)])
    ranges = [range(math.ceil(lower[j]), math.floor(upper[j]) + 1) for j in range(whole)]
    for fixed in map(np.array, itertools.product(*ranges)):
        left = np.concatenate([limits - rows[:, :whole] @ fixed, ends])
        slope = cost[rest] + hessian[rest, :whole] @ fixed
        own = cost[:whole] @ fixed + fixed @ hessian[:whole, :whole] @ fixed / 2
        best = min(best, own + least_on_faces(slope, hessian[rest, rest], sides, left))
    return best


def general(seed, kind, spread=0):
    """`kind` is lp, milp, qp or nonconvex. Scales range over 10 to the power of +-`spread`."""
    rng = np.random.default_rng(seed)
    whole = int(rng.integers(1, 4)) if kind == "milp" else 0
    n, count = whole + int(rng.integers(2, 4)), int(rng.integers(1, 5))
    rows = rng.integers(-5, 6, (count, n)).astype(float)
    rows[~rows.any(axis=1), 0] = 1
    limits = rng.integers(-4, 10, count) + rng.choice([0, 0.5], count)
    is_equation = rng.random(count) < 0.15
    cost = rng.integers(-9, 10, n) + rng.choice([0, 0.25], n)
    lower, upper = rng.choice([-2.5, 0, 0, 0.45], n), rng.choice([1, 2.7, 3], n)
    hessian = np.zeros((n, n))
    if kind == "qp":
        root = rng.integers(-2, 3, (rng.integers(1, n + 1), n))
        hessian = 1.0 * root.T @ root
    if kind == "nonconvex":
        root = rng.integers(-3, 4, (n, n))
        hessian = 1.0 * (root + root.T)
    else:
        lower[whole:][rng.random(n - whole) < 0.25] = -math.inf
        upper[whole:][rng.random(n - whole) < 0.4] = math.inf

    sides = np.vstack([rows, -rows[is_equation]]), np.concatenate([limits, -limits[is_equation]])
    least = least_of(cost, hessian, *sides, lower, upper, whole, FAR)
    if least < 0 and least_of(cost, hessian, *sides, lower, upper, whole, 2 * FAR) < least - 1:
        least = -math.inf

    by_row = 10 ** rng.uniform(-spread, spread, count)
    by_column = 10 ** rng.uniform(-spread / 2, spread / 2, n)
    by_column[:whole] = 1
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=lambda _, j: (lower[j] * by_column[j], upper[j] * by_column[j]))
    for j in range(whole):
        m.x[j].domain = pyo.Integers
    x = [m.x[j] / float(by_column[j]) for j in range(n)]
    m.rows = pyo.ConstraintList()
    for row, limit, scale, is_equal in zip(rows, limits, by_row, is_equation, strict=True):
        body = sum(float(scale * a) * term for a, term in zip(row, x, strict=True) if a)
        m.rows.add(body == scale * limit if is_equal else body <= scale * limit)
    objective = sum(float(c) * term for c, term in zip(cost, x, strict=True))
    objective += sum(float(hessian[i, j] / 2) * x[i] * x[j] for i, j in np.argwhere(hessian))
    return _finished(m, objective, least, rng, spread)


def knapsack(seed, spread=0):
    """Values are nearly proportional to weights, so many packings are nearly the best."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(10, 60, 12)
    values, room = weights + rng.uniform(0, 3, 12), int(weights.sum() // 2)
    packings = np.array(list(itertools.product([0, 1], repeat=12)))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(12), domain=pyo.Binary)
    m.room = pyo.Constraint(expr=sum(int(weights[j]) * m.x[j] for j in m.x) <= room)
    least = -(packings @ values)[packings @ weights <= room].max()
    return _finished(m, -sum(float(values[j]) * m.x[j] for j in m.x), least, rng, spread)


def fixed_charge(seed, spread=0):
    """Sites serve customers only if open, by rows whose M is up to 10 ** (3 + `spread`)."""
    rng = np.random.default_rng(seed)
    sites, customers = int(rng.integers(1, 6)), int(rng.integers(1, 4))
    charge, price = rng.uniform(20, 150, sites), rng.uniform(1, 30, (sites, customers))
    demand, penalty = rng.uniform(1, 6, customers), rng.uniform(30, 60)
    big = 10 ** rng.uniform(2 + spread / 2, 3 + spread)
    least = min(
        charge[opened].sum() + demand @ price[opened].min(axis=0, initial=penalty)
        for opened in map(np.array, itertools.product([False, True], repeat=sites))
    )
    m = pyo.ConcreteModel()
    m.open = pyo.Var(range(sites), domain=pyo.Binary)
    m.x = pyo.Var(range(sites), range(customers), bounds=(0, None))
    m.short = pyo.Var(range(customers), bounds=(0, None))
    m.link = pyo.Constraint(range(sites), rule=lambda m, i: sum(m.x[i, :]) <= big * m.open[i])
    m.need = pyo.Constraint(
        range(customers), rule=lambda m, j: sum(m.x[:, j]) + m.short[j] >= demand[j]
    )
    objective = sum(float(charge[i]) * m.open[i] for i in m.open)
    objective += sum(float(price[key]) * m.x[key] for key in m.x) + penalty * sum(m.short[:])
    return _finished(m, objective, least, rng, spread / 2)


def _finished(m, objective, least, rng, spread):
    sign, unit = int(rng.choice([1, -1])), float(10 ** rng.uniform(-1.5 * spread, 1.5 * spread))
    constant = float(rng.choice([0, 0, 10, -(10.0**spread)]))
    m.goal = pyo.Objective(expr=sign * unit * (objective + constant), sense=sign)
    return Case(m, sign, unit * (least + constant), unit)
