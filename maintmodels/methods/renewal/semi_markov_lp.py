"""Solve a finite semi-Markov model by the linear program over values.

With c the cost of an action, t its duration, a its discount factor and P its chances:

    maximise the values v    subject to  v(s) <= c + a P v,        or for a long-run average,
    maximise the gain g      subject to  h(s) <= c - g t + P h.

Each row of the program of the model's uniform form is one of these times a positive number, so
that is the program to build. It also covers averages that depend on the start state.
"""

from dataclasses import dataclass
from typing import Any

from maintmodels.methods import backend, dispatch
from maintmodels.methods.goal import Goal
from maintmodels.methods.renewal.semi_markov import from_uniform
from maintmodels.methods.result import Result
from maintmodels.models.semi_markov import SemiMarkov


@dataclass(frozen=True)
class _Origin(backend.Origin):
    model: SemiMarkov
    of_uniform: backend.Origin

    def solve(self, lp: Any, goal: Goal) -> Result:
        return from_uniform(self.model, self.of_uniform.solve(lp, goal))


def solve(model: SemiMarkov, goal: Goal, options: None) -> Result:
    return from_uniform(model, dispatch.solve(model._uniform, "lp", goal))


def formulate(model: SemiMarkov, options: None) -> Any:
    lp = dispatch.formulate(model._uniform, "lp", {})
    lp._origin = _Origin(model, lp._origin)
    return lp
