"""Find the belief at which a set of vectors may fall furthest below a convex function.

The function, a backed-up value, is known by its heights h(i) at some points p(i), among them the
corners of the simplex. Being convex, it lies below the lower hull of those heights. A belief b is
written as a mixture of the points on one facet of that hull, and w are the vectors kept so far:

    maximise    sum of share(i) h(i) - level
    subject to  b = sum of share(i) p(i), and the shares sum to 1   (`mixture`, `whole`)
                w . b <= level                        for each w    (`below_level`)
                facet . p(i) + slack(i) = h(i)        for each i    (`supports`)
                slack(i) <= M(i) (1 - touches(i))                   (`is_tight`)
                share(i) <= touches(i), which is 0 or 1             (`on_facet`)
                at most as many points touch as there are states    (`few_points`)

This is the program MILP_n of Gröger, section 6.1.4, corrected. The optimum bounds the error of the
vectors. It is written relative to the plane through the corners' heights, so those are 0 and the
others are dips. A facet through p(i) then has entry s at least h(i) / p(i)(s), and each entry is
fixed by some such point: that gives the facet's floor, and M(i) = h(i) - floor . p(i).
"""

import numpy as np
import pyomo.environ as pyo

from maintmodels.core.arrays import Floats
from maintmodels.formulations.witness_lp import weighted


def build(points: Floats, heights: Floats, kept: Floats) -> pyo.ConcreteModel:
    """`heights` are 0 at the corners and not above 0 elsewhere."""
    slopes = np.divide(heights[:, None], points, out=np.zeros_like(points), where=points > 0)
    floor = slopes.min(axis=0)
    most_slack = np.maximum(heights - points @ floor, 0.0).tolist()

    milp = pyo.ConcreteModel(name="best belief")
    milp.states = pyo.RangeSet(0, points.shape[1] - 1)
    milp.points, milp.vectors = pyo.RangeSet(0, len(points) - 1), pyo.RangeSet(0, len(kept) - 1)
    milp.belief = pyo.Var(milp.states, within=pyo.NonNegativeReals)
    milp.facet = pyo.Var(milp.states, bounds=lambda _, s: (float(floor[s]), 0.0))
    milp.share = pyo.Var(milp.points, bounds=(0, 1))
    milp.slack = pyo.Var(milp.points, within=pyo.NonNegativeReals)
    milp.touches = pyo.Var(milp.points, within=pyo.Binary)
    milp.level = pyo.Var(doc="The value of the kept vectors at the belief")

    milp.whole = pyo.Constraint(expr=pyo.quicksum(milp.share.values()) == 1)
    milp.mixture = pyo.Constraint(
        milp.states, rule=lambda m, s: m.belief[s] == weighted(points[:, s], m.share)
    )
    milp.below_level = pyo.Constraint(
        milp.vectors, rule=lambda m, w: weighted(kept[w], m.belief) <= m.level
    )
    milp.supports = pyo.Constraint(
        milp.points, rule=lambda m, i: weighted(points[i], m.facet) + m.slack[i] == heights[i]
    )
    milp.is_tight = pyo.Constraint(
        milp.points, rule=lambda m, i: m.slack[i] <= most_slack[i] * (1 - m.touches[i])
    )
    milp.on_facet = pyo.Constraint(milp.points, rule=lambda m, i: m.share[i] <= m.touches[i])
    milp.few_points = pyo.Constraint(expr=pyo.quicksum(milp.touches.values()) <= len(milp.states))
    milp.gap = pyo.Objective(expr=weighted(heights, milp.share) - milp.level, sense=pyo.maximize)
    return milp
