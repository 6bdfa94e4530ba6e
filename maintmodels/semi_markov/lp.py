"""Solve a finite semi-Markov model by the linear program over values.

With c the cost of an action, t its duration, a its discount factor and P its probabilities:

    maximise the values v    subject to  v(s) <= c + a P v,        or for a long-run average,
    maximise the gain g      subject to  h(s) <= c - g t + P h.

Each row of the program of the model's uniform form is one of these times a positive number, so
that is the program to build. It also covers averages that depend on the start state.
"""

from dataclasses import dataclass
from typing import Any

from maintmodels.core import dispatch
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.mdp.programs import Options
from maintmodels.semi_markov.model import SemiMarkov
from maintmodels.semi_markov.value_iteration import from_uniform
from maintmodels.solvers import backend


@dataclass(frozen=True)
class _Origin(backend.Origin):
    model: SemiMarkov
    of_uniform: backend.Origin

    def solve(self, lp: Any, goal: SolveOptions) -> Result:
        return from_uniform(self.model, self.of_uniform.solve(lp, goal))


def solve(model: SemiMarkov, goal: SolveOptions, options: Options) -> Result:
    return from_uniform(model, dispatch.solve(model.uniform_form, "lp", goal, **dict(options)))


def formulate(model: SemiMarkov, options: Options) -> Any:
    lp = dispatch.formulate(model.uniform_form, "lp", dict(options))
    lp.maintmodels_origin = _Origin(model, lp.maintmodels_origin)
    return lp
