"""Solve a finite semi-Markov model by the general algorithm, which here needs no approximation.

It works on the model's uniform form, an MDP with the discount factor a, and keeps the values
relative to the start state's. With m and M the least and the most of T V - V, the theorem's bounds
are those of MacQueen, and for a long-run average g those of Odoni take their place:

    T V + m a / (1 - a) <= V* <= T V + M a / (1 - a),        m <= g <= M.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from maintmodels.core import dispatch
from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import UNKNOWN, Bounds
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.timer import Timer
from maintmodels.core.validation import MAX_MAGNITUDE, FieldError, Flag, as_numbers
from maintmodels.mdp.dynamics import costs_of
from maintmodels.mdp.policy import MDPPolicy
from maintmodels.semi_markov import algorithm
from maintmodels.semi_markov.algorithm import Contraction, Errors, Margins, Round
from maintmodels.semi_markov.dynamics import Choices
from maintmodels.semi_markov.kind import KIND
from maintmodels.semi_markov.model import SemiMarkov
from maintmodels.semi_markov.policy import SemiMarkovPolicy

#: The iteration gives up when so many rounds have not halved the width of the bounds.
_PATIENCE = 200
#: Rounds between two tests for actions to eliminate; a test costs about as much as a round.
_TEST_EVERY = 4
#: Seconds in which to evaluate the policy after a stop.
_GRACE = 1.0
_HANDED_OVER = (
    "Value iteration stalled, as some states are hardly ever left or the average depends on the "
    "start. Policy iteration finished the work."
)
_TOO_SLOW = f"{_PATIENCE} rounds did not halve them. Give max_iterations to go on regardless."
_NOT_EVALUATED = "The policy could not be evaluated exactly: the value is the worst that it can be."


class Options(algorithm.Options):
    #: Whether to drop the actions that the bounds rule out. It takes a discount.
    eliminate: Flag = True
    #: By state, as `policy.values()` gives them. By default 0.
    initial_values: Any = None


def solve(model: SemiMarkov, goal: SolveOptions, options: Options) -> Result:
    scheme = _Scheme(model, options)
    # An optimum of 0 can't be met in relative terms; measure it against the smallest cost.
    costs = np.abs(scheme.choices.cost)
    smallest = float(costs.min(where=costs > 0, initial=costs.max()))
    goal = replace(goal, absolute=1e-3 * goal.tolerance * smallest)
    run = algorithm.solve(scheme, goal, options)
    if run.obstacle and options.acceleration:
        result = from_uniform(model, dispatch.solve(model.uniform_form, "policy-iteration", goal))
        method = "value-iteration and policy-iteration"
        return replace(result, method=method, notes=(_HANDED_OVER, *result.notes))
    policy = run.best.round.policy()
    timer = Timer(_GRACE) if goal.timer.expired else goal.timer
    exact = KIND.exact_value(model, policy, replace(goal, timer=timer))
    return algorithm.result_of(
        run,
        model,
        goal,
        policy,
        run.best.policy_cost.upper if exact is None else _as_cost(model, exact),
        details={"actions_eliminated": len(model.states) - len(scheme.pairs)},
        notes=[_NOT_EVALUATED] if exact is None else [],
        sense=KIND.sense(model),
        is_evaluated=True,
    )


def from_uniform(model: SemiMarkov, result: Result) -> Result:
    """The model's result, from that of its uniform form."""
    policy = result.policy
    assert isinstance(policy, MDPPolicy)
    values = _as_cost(model, policy.values())
    return replace(result, model=model, policy=_policy(model, policy.actions(), values))


def _as_cost(model: SemiMarkov, value: Any) -> Any:
    return value if model.rewards is None else -value


def _initial_values(model: SemiMarkov, given: Any) -> Floats:
    """As costs of the uniform form."""
    size = model.transitions.shape[1]
    values = np.zeros(size) if given is None else as_numbers("initial_values", given)
    if values.shape != (size,) or not (np.abs(values) <= MAX_MAGNITUDE).all():
        raise FieldError("initial_values", f"must give a finite number for each of {size} states.")
    return _as_cost(model, values if model.discount_rate else values / model.uniform_period)


def _policy(model: SemiMarkov, codes: Any, values: Floats) -> SemiMarkovPolicy:
    """`values` are those of the uniform form."""
    if model.discount_rate:
        return SemiMarkovPolicy(model, codes, values, np.zeros(len(values)))
    uniform = model.uniform_form
    pairs = np.flatnonzero(model.actions == codes[model.states])
    gains = costs_of(uniform)[pairs] + uniform.transitions[pairs] @ values - values
    return SemiMarkovPolicy(model, codes, values * model.uniform_period, gains)


class _Scheme:
    def __init__(self, model: SemiMarkov, options: Options) -> None:
        uniform = model.uniform_form
        self.model, self.options, self.discount = model, options, uniform.discount or 1.0
        costs = costs_of(uniform)
        self.choices = Choices(model.states, costs, self.discount * uniform.transitions)
        #: The model's pairs that are still among the choices.
        self.pairs = np.arange(len(costs))
        self.contraction = Contraction()
        if model.discount_rate:
            self.contraction = algorithm.contracting(self.discount, costs.min(), costs.max())
        self._values = _initial_values(model, options.initial_values)
        self._rounds, self._half_span, self._span_to_beat = 0, np.inf, np.inf

    def step(self) -> Round:
        model, choices = self.model, self.choices
        self._totals = choices.totals(self._values)
        after = choices.least(self._totals)
        self._change = after - self._values
        rounding = choices.rounding(self._values, after)
        least, most = float(self._change.min()) - rounding, float(self._change.max()) + rounding
        self._half_span = (most - least) / 2
        # The theorem is applied to the values plus the constant that centres their change on 0.
        middle, half = (least + most) / 2, self._half_span
        future = self.discount / (1 - self.discount) if model.discount_rate else 0.0
        value = float(after[model.start]) + future * middle if model.discount_rate else middle
        values = after + future * middle
        totals, pairs = self._totals, self.pairs  # as they are now, for the policy to be made later
        return Round(
            value=value,
            errors=Errors(rounding, rounding, half, half, self.discount),
            contraction=self.contraction,
            policy=lambda: _policy(model, model.actions[pairs[choices.best(totals)]], values),
            points=len(after),
            is_proven=True,
            known=UNKNOWN if model.discount_rate else Bounds(least, most),
        )

    def proceed(self, margins: Margins, excess: float) -> str | None:
        self._rounds += 1
        after = self._values + self._change
        if self.options.eliminate and self.model.discount_rate and not self._rounds % _TEST_EVERY:
            # V* - V lies within the margins, widened by V1 - V; the common constant cancels.
            at_least = self._totals - self.discount * (margins.below + self._half_span)
            kept = self.choices.may_be_optimal(at_least, after + margins.above)
            if not kept.all():
                self.choices, self.pairs = self.choices.only(kept), self.pairs[kept]
        self._values = after - after[self.model.start]
        if self._rounds % _PATIENCE == 1 and self.options.max_iterations is None:
            if self._half_span >= self._span_to_beat:
                return _TOO_SLOW
            self._span_to_beat = self._half_span / 2
        return None
