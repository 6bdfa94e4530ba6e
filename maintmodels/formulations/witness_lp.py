"""The witness program: where does a vector beat all of a set, and by how much?

With `candidate` the vector and w the vectors kept so far, over beliefs b:

    maximise    candidate . b - level
    subject to  w . b <= level           for each w        (`below_level`)
                the b(s) sum to 1, and b >= 0              (`is_belief`)

The optimum is the candidate's margin. If it is above 0, b is a witness that the candidate is
needed. Only the objective depends on the candidate, so one program serves for many. The duals of
`below_level` mix the w into a vector that the candidate exceeds by at most the margin.
"""

import pyomo.environ as pyo

from maintmodels.core.arrays import Floats


def build(candidate: Floats, kept: Floats) -> pyo.ConcreteModel:
    lp = pyo.ConcreteModel(name="witness")
    lp.states, lp.vectors = pyo.RangeSet(0, len(candidate) - 1), pyo.RangeSet(0, len(kept) - 1)
    lp.belief = pyo.Var(lp.states, within=pyo.NonNegativeReals)
    lp.level = pyo.Var(doc="The value of the kept vectors at the belief")
    lp.is_belief = pyo.Constraint(expr=pyo.quicksum(lp.belief.values()) == 1)
    lp.below_level = pyo.Constraint(
        lp.vectors, rule=lambda lp, w: weighted(kept[w], lp.belief) <= lp.level
    )
    lp.margin = pyo.Objective(expr=weighted(candidate, lp.belief) - lp.level, sense=pyo.maximize)
    lp.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return lp


def weighted(weights: Floats, variables: pyo.Var) -> pyo.Expression:
    """The dot product of numbers with variables that are indexed from 0."""
    return pyo.quicksum(w * variables[i] for i, w in enumerate(weights.tolist()) if w)
