"""Ask a user's Markov renewal process what can happen in some states, and check the answers."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError
from maintmodels.core.timer import Timer
from maintmodels.core.validation import (
    ROW_SUM_SLACK,
    FieldError,
    as_numbers,
    brief,
    checked,
    finite,
    in_unit_interval,
    non_negative,
    positive,
)
from maintmodels.renewal.model import Grid, RenewalProcess
from maintmodels.semi_markov.dynamics import Choices

#: Outcomes of all actions at all points of one grid. Each takes about 100 bytes and 2 microseconds.
MAX_OUTCOMES = 10_000_000
_CONSTANTS = {
    "discount_rate": positive,
    "max_discount": in_unit_interval,
    "least_cost": finite,
    "least_cost_slope": finite,
    "fallback_cost": non_negative,
    "fallback_discount": in_unit_interval,
}


@dataclass(frozen=True, eq=False)
class Listing:
    #: By choice: the number of its state, its action and its cost.
    state: Any
    actions: list[Any]
    cost: Floats
    #: Sparse, [choice, outcome]: the probability times the discount.
    weights: sparse.csr_array
    #: By outcome.
    following: Floats

    def on(self, grid: Grid) -> Choices:
        future = self.weights @ sparse.csr_array(grid.weights(self.following))
        return Choices(self.state, self.cost, future)


def check(process: RenewalProcess) -> None:
    """Subclasses need not call a constructor, so this waits until the process is used."""
    if not isinstance(getattr(process, "grid", None), Grid):
        raise FieldError("grid", "is missing. Give a Grid, with the knots of each axis.")
    if not hasattr(process, "start"):
        raise FieldError("start", "is missing. Give the state whose value you want.")
    state_of(process, process.start, "start")
    for key, rule in _CONSTANTS.items():
        if getattr(process, key) is not None:
            checked(key, rule, getattr(process, key))


def state_of(process: RenewalProcess, given: Any, key: str = "state") -> Any:
    """A state as the user's functions take it."""
    point, size = np.atleast_1d(as_numbers(key, given)), len(process.grid.axes)
    if point.shape != (size,) or not np.isfinite(point).all():
        raise FieldError(key, f"must be one finite number for each of {size} axes: {brief(given)}.")
    return process.grid.as_state(point.tolist())


def outcomes_of(process: RenewalProcess, state: Any, action: Any) -> list[tuple[float, ...]]:
    """For each outcome: its probability, its discount factor, its duration and the next state."""
    outcomes, total = [], 0.0
    for outcome in process.outcomes(state, action):
        if not isinstance(outcome, tuple | list) or len(outcome) != 3:
            problem = f"gives {brief(outcome)}. Give triples (probability, duration, next state)."
            raise _error("outcomes", state, action, problem)
        probability, duration, following = outcome
        if not (probability >= 0 and duration >= 0):
            problem = f"has probability {probability} and duration {duration}. Both are 0 or more."
            raise _error("outcomes", state, action, problem)
        if not 0 <= (factor := process.discount(state, action, duration, following)) <= 1:
            raise _error("discount", state, action, f"gives {factor}. A factor is from 0 to 1.")
        outcomes.append((probability, factor, duration, following))
        total += probability
    if abs(total - 1) > ROW_SUM_SLACK:
        raise _error("outcomes", state, action, f"the probabilities sum to {total:.6g}, not 1.")
    return [(probability / total, *rest) for probability, *rest in outcomes]


def cost_of(process: RenewalProcess, state: Any, action: Any) -> float:
    cost = process.cost(state, action)
    try:
        return finite(cost)
    except ValueError as error:
        raise _error("cost", state, action, f"{error} Leave out what is not allowed.") from None


def listing(process: RenewalProcess, states: Sequence[Any], timer: Timer | None = None) -> Listing:
    """Raises `TimeoutError` once the timer has expired."""
    owners, actions, costs, ends = [], [], [], [0]
    weights, following = array("d"), []
    for number, state in enumerate(states):
        if timer is not None:
            timer.require_time()
        if not (own := list(process.actions(state))):
            raise FieldError("actions", f"state {brief(state)} has none. Allow at least one.")
        for action in own:
            for probability, factor, _, after in outcomes_of(process, state, action):
                weights.append(probability * factor)
                following.append(after)
            costs.append(cost_of(process, state, action))
            ends.append(len(weights))
        owners += [number] * len(own)
        actions += own
        if len(weights) * len(states) > MAX_OUTCOMES * (number + 1) and len(weights) > 50_000:
            raise TooLargeError(
                f"A grid of {len(states):,} points has more than {MAX_OUTCOMES:,} outcomes. "
                "Use fewer knots, actions or outcomes."
            )
    points, size = as_numbers("outcomes", following), len(process.grid.axes)
    if points.size != len(weights) * size or not np.isfinite(points).all():
        raise FieldError(
            "outcomes", f"a next state must be a finite number for each of {size} axes."
        )
    matrix = sparse.csr_array((np.array(weights), np.arange(len(weights)), ends))
    return Listing(np.array(owners), actions, np.array(costs), matrix, points.reshape(-1, size))


def _error(key: str, state: Any, action: Any, problem: str) -> FieldError:
    return FieldError(key, f"state {brief(state)}, action {brief(action)}: {problem}")
