"""The approximate linear program: the value LP, with values that are weighted sums of features.

With f(s) the features, r their weights, m(s) the relevance of a state and d the discount factor:

    maximise    the sum over s of m(s) f(s) r
    subject to  f(s) r <= c(s, a) + d E[f(s') r]          for the listed choices      (`bellman`)

For a long-run average, the gain g is maximised, and is added on the left. Where time matters, the
weights are given at some periods and interpolated between them. They are bounded, so that the
program has an optimum however few choices are listed. Money is in multiples of `money_unit`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from maintmodels.core.arrays import Floats
from maintmodels.formulations.blocks import dot, rows


def build(
    periods: Sequence[int], features: Sequence[str], relevance: Floats | None, limits: Floats,
    money_unit: float,
) -> pyo.ConcreteModel:  # fmt: skip
    """`relevance` is each weight's coefficient in the objective; None asks for the gain."""
    lp = pyo.ConcreteModel("approximate values")
    lp.periods, lp.features = pyo.Set(initialize=periods), pyo.Set(initialize=features)
    lp.money_unit = pyo.Param(initialize=money_unit, within=pyo.Reals)
    limit = dict(zip(features, limits.tolist(), strict=True))
    lp.weight = pyo.Var(lp.periods, lp.features, bounds=lambda _, t, f: (-limit[f], limit[f]))
    lp.bellman = pyo.ConstraintList()
    if relevance is None:
        lp.gain = pyo.Var(doc="Long-run cost per period")
    goal = lp.gain if relevance is None else dot(relevance.tolist(), list(lp.weight.values()))
    lp.objective = pyo.Objective(expr=goal, sense=pyo.maximize)
    return lp


def keep_near(lp: Any, weights: Floats, share: float) -> None:
    """Keep each weight but the constant's within a share of weights[period, feature]."""
    for period, own in zip(lp.periods, weights / pyo.value(lp.money_unit), strict=True):
        for feature, weight in list(zip(lp.features, own.tolist(), strict=True))[1:]:
            room = share * abs(weight)
            lp.weight[period, feature].bounds = weight - room, weight + room


def add_choices(lp: Any, left: sparse.csr_array, costs: Floats) -> None:
    """One row for each choice: its features now, less those that it leads to, and its cost."""
    weights, gain = list(lp.weight.values()), getattr(lp, "gain", None)
    right = (costs / pyo.value(lp.money_unit)).tolist()
    for (columns, entries), cost in zip(rows(left), right, strict=True):
        variables = [weights[column] for column in columns]
        if gain is not None:
            entries, variables = [*entries, 1.0], [*variables, gain]
        if variables:
            lp.bellman.add(dot(entries, variables) <= cost)


def solution(lp: Any) -> tuple[Floats, float]:
    """The weights by period and feature, and the gain, in the user's money."""
    unit = pyo.value(lp.money_unit)
    weights = np.array([weight.value or 0.0 for weight in lp.weight.values()])
    gain = lp.gain.value if hasattr(lp, "gain") else 0.0
    return unit * weights.reshape(len(lp.periods), -1), unit * (gain or 0.0)
