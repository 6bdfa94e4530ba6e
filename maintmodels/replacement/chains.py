"""Each part of a plant as a small controlled Markov chain. No other module states a part's rules.

A period has two steps. In the state s the part is given an action a, which costs c(s, a) and takes
it to the post-decision state y(s, a). It then pays the operating cost g(y), and moves to the next
state s' with the probability P(s' | y). `choices` gives c and y, and `wear` gives g and P.

Action 0 keeps the part: it costs nothing, and y(s, 0) = s. Where a part can't be kept, g is
infinite. A state is a number, its *level*: an age, `DOWN`, or the number of a condition.

Set-up, access, the crew and the floor concern several parts. They are in `system.coupling`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.bounds import Bounds
from maintmodels.core.validation import ROUNDING, FieldError, brief, checked, non_negative, whole
from maintmodels.reliability.first_failure import AtRisk
from maintmodels.reliability.periods import log_reliability
from maintmodels.system.amounts import Series, at, entries, varies
from maintmodels.system.chain import Chain
from maintmodels.system.components import FAILED, Component, Condition, PartState
from maintmodels.system.plant import PeriodicPlant

Flags = NDArray[np.bool_]

#: The numbers of the first two actions. A part that can't be replaced has another in that place.
KEEP, REPLACE = 0, 1
#: The level of a failed part among ages. It sorts before them.
DOWN = -1.0


class Choices(NamedTuple):
    """[state, action]."""

    #: Infinite where the action is barred.
    costs: Floats
    post: Floats


class Wear(NamedTuple):
    """By post-decision state."""

    operating_costs: Floats
    #: The log of the probability that the part does not fail in the period.
    log_reliability: Floats
    #: [post-decision state, outcome]: the next states, and their probabilities.
    following: Floats
    probabilities: Floats


class ComponentChain(ABC):
    actions: tuple[str, ...] = ("keep", "replace")
    start: float
    #: The most states that can follow one.
    outcomes: int
    can_fail: bool
    #: Whether there is a state in which a working part can't be kept, the floor apart.
    can_fall_due: bool
    #: Whether the costs of its actions count as spending on maintenance.
    actions_are_spending = False
    #: The levels from this one on have the same costs and the same future.
    steady_from = math.inf
    #: Whether all working states are alike, and a failed part must be replaced at once.
    is_memoryless = False
    #: An interval that holds 0, and all that the part can pay in one period.
    cost_range: Bounds

    @abstractmethod
    def choices(self, states: Floats, period: int) -> Choices: ...

    @abstractmethod
    def wear(self, post: Floats, period: int) -> Wear: ...

    @abstractmethod
    def inputs(self, period: int) -> Hashable:
        """Equal for periods that have the same choices and wear."""

    def log_reliability_when_new(self, usage: Floats) -> Floats:
        """For periods with these usages: the best that the part can do for the floor."""
        raise NotImplementedError

    @abstractmethod
    def is_failed(self, states: Floats) -> Flags: ...

    def is_worn_out(self, states: Floats) -> Flags:
        """Where running to failure acts."""
        return self.is_failed(states)

    def renewal(self, states: Floats) -> Ints:
        """The action that a rule of thumb takes in place of a replacement; `KEEP` if none."""
        return np.full(len(states), REPLACE)

    def at_risk(self, post: Floats, period: int) -> AtRisk | None:
        """The part's life, if it competes with other lives to fail first."""
        return None

    def is_occasion(self, states: Floats, operating_costs: Floats) -> Flags:
        """Whether a state permits maintenance "on failure", given the cost of keeping it."""
        return self.is_failed(states) | np.isinf(operating_costs)

    def level_of(self, key: str, state: Any) -> float:
        """From a state as users write it. `key` is for the error."""
        raise NotImplementedError

    @abstractmethod
    def label(self, level: float) -> PartState:
        """A state as users write it."""


class LifeChain(ComponentChain):
    """A part ages by its usage in each period, or fails. A replacement makes its age 0."""

    outcomes, can_fail = 2, True

    def __init__(self, model: PeriodicPlant, part: Component) -> None:
        assert part.life is not None
        self.model, self.part = model, part
        self.has_constant_usage = not varies(part.usage_rate)
        self.life = part.life.on_grid(self.usage(0))
        self.start = DOWN if part.failed else model.rounded_age(part, part.age)
        self.can_fall_due = part.max_age is not None
        self.steady_from = math.inf if self.can_fall_due else self.life.steady_from()
        self.is_memoryless = self.steady_from == 0 and part.down_cost is None
        most = max(entries(part.failure_cost)) + max(entries(part.down_cost or 0.0))
        self.cost_range = Bounds(0.0, most)
        amounts = part.usage_rate, part.failure_cost, part.down_cost or 0.0
        self._varying_amounts = [amount for amount in amounts if varies(amount)]

    def usage(self, period: int) -> float:
        return self.model.step * at(self.part.usage_rate, period)

    def choices(self, states: Floats, period: int) -> Choices:
        costs, post = np.zeros((len(states), 2)), np.zeros((len(states), 2))
        costs[states == DOWN, REPLACE] = at(self.part.failure_cost, period)
        post[:, KEEP] = states
        return Choices(costs, post)

    def wear(self, post: Floats, period: int) -> Wear:
        """Outcome 0 is a failure. A failed part that waits stays failed by outcome 1."""
        usage, waits = self.usage(period), post == DOWN
        logs, may_run = self.running(np.maximum(post, 0.0), usage)
        logs[waits] = 0.0
        costs = np.where(may_run, 0.0, np.inf)
        costs[waits] = np.inf if self.part.down_cost is None else at(self.part.down_cost, period)
        following, probabilities = np.empty((len(post), 2)), np.empty((len(post), 2))
        following[:, 0], following[:, 1] = DOWN, np.where(waits, DOWN, post + usage)
        probabilities[:, 0], probabilities[:, 1] = -np.expm1(logs), np.exp(logs)
        return Wear(costs, logs, following, probabilities)

    def running(self, ages: Floats, usage: float | Floats) -> tuple[Floats, Flags]:
        """The log of the probability to last a period, and whether the part may run in it."""
        logs = log_reliability(self.life, ages, usage)
        return logs, (ages < self.part.due_age) & self.model.coupling.meets_floor(logs)

    def log_reliability_when_new(self, usage: Floats) -> Floats:
        return self.running(np.zeros_like(usage), usage)[0]

    def inputs(self, period: int) -> Hashable:
        return tuple([at(amount, period) for amount in self._varying_amounts])

    def is_failed(self, states: Floats) -> Flags:
        return states == DOWN

    def at_risk(self, post: Floats, period: int) -> AtRisk:
        return AtRisk(self.life, np.where(post == DOWN, np.nan, post), self.usage(period))

    def level_of(self, key: str, state: Any) -> float:
        if not isinstance(state, str):
            return self.model.rounded_age(self.part, checked(key, non_negative, state))
        if state.strip().lower() != FAILED:
            raise FieldError(key, f"must be an age or {FAILED!r}, not {brief(state)}.")
        return DOWN

    def label(self, level: float) -> PartState:
        return FAILED if level == DOWN else float(f"{level:.12g}")


class PostDecisionState(NamedTuple):
    #: None if the part can't be kept.
    operating_cost: Series | None
    #: The probability of each next state.
    row: Floats


class Action(NamedTuple):
    """An action other than keeping."""

    name: str
    #: By state: its cost, or None where it is barred; and which of `results` it leads to.
    costs: Sequence[Series | None]
    leads_to: Sequence[int]
    results: Sequence[PostDecisionState]


class FiniteChain(ComponentChain):
    """The states have the levels 0, 1, ..., best first. What only an action leads to is below 0.

    A terminal cost is counted in the last period, by its discounted expectation. Since that goes
    with the post-decision state, no method has to know of terminal costs.
    """

    def __init__(
        self,
        model: PeriodicPlant,
        start: int,
        kept: Sequence[PostDecisionState],
        actions: Sequence[Action],
        failed: Sequence[int] = (),
        terminal_costs: Sequence[float] = (),
    ) -> None:
        self.model, self.start, self.size = model, float(start), len(kept)
        self.actions = ("keep", *(action.name for action in actions))
        posts = [*(result for action in actions for result in action.results), *kept]
        #: The levels of all post-decision states. The arrays below are in this order.
        self.levels = np.arange(self.size - len(posts), self.size, dtype=float)
        self._is_failed = np.array([level in failed for level in self.levels.tolist()])
        self._is_worn_out = self._is_failed if failed else self.levels == max(self.size - 1, 1)
        self.can_fail = bool(failed)
        self.can_fall_due = any(state.operating_cost is None for state in kept)

        rows = np.array([post.row for post in posts])
        #: How far the rows that were given are from summing to 1.
        self.row_error = float(np.abs(rows.sum(axis=1) - 1).max())
        self.matrix = rows / rows.sum(axis=1, keepdims=True)
        self._operating_costs = [post.operating_cost for post in posts]
        self._terminal_costs = np.zeros(len(posts))
        if terminal_costs:
            self._terminal_costs = model.discount_factor * (self.matrix @ terminal_costs)

        self._action_costs: list[list[Series | None]] = [[0.0] * len(posts)]
        self._post = np.tile(self.levels[:, None], len(self.actions))
        first_result = self.levels[0]
        for number, action in enumerate(actions, 1):
            self._action_costs.append([*[None] * (len(posts) - self.size), *action.costs])
            self._post[-self.size :, number] = first_result + np.array(action.leads_to)
            first_result += len(action.results)
        self.outcomes = int(np.count_nonzero(self.matrix, axis=1).max())

    def choices(self, states: Floats, period: int) -> Choices:
        places = self._places(states)
        costs = np.column_stack([_in_period(costs, period) for costs in self._action_costs])
        return Choices(costs[places], self._post[places])

    def wear(self, post: Floats, period: int) -> Wear:
        costs = _in_period(self._operating_costs, period)
        if period + 1 == self.model.periods:
            costs += self._terminal_costs
        costs[~self.model.coupling.meets_floor(self.log_reliability)] = np.inf
        places = self._places(post)
        following, probabilities = self._outcomes
        logs = self.log_reliability[places]
        return Wear(costs[places], logs, following[places], probabilities[places])

    @cached_property
    def log_reliability(self) -> Floats:
        """By post-decision state. A part that has failed can't fail again."""
        if not self.can_fail:
            return np.zeros(len(self.levels))
        failing = self.matrix @ self._is_failed[-self.size :]
        lasting = self.matrix @ ~self._is_failed[-self.size :]
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.where(failing < 0.5, np.log1p(-failing), np.log(lasting))
        return np.where(self._is_failed, 0.0, logs)

    def log_reliability_when_new(self, usage: Floats) -> Floats:
        may_run = [cost is not None for cost in self._operating_costs]
        return np.full(len(usage), self.log_reliability[may_run].max())

    @cached_property
    def cost_range(self) -> Bounds:  # type: ignore[override]
        operating = [0.0, *_all_entries(self._operating_costs)]
        acting = [cost for costs in self._action_costs for cost in _all_entries(costs)]
        terminal = [0.0, *self._terminal_costs.tolist()]
        parts = operating, acting, terminal
        return Bounds(sum(map(min, parts)), sum(map(max, parts)))

    def inputs(self, period: int) -> Hashable:
        pays_terminal_costs = period + 1 == self.model.periods and self._terminal_costs.any()
        return pays_terminal_costs, *[at(cost, period) for cost in self._varying_costs]

    def is_failed(self, states: Floats) -> Flags:
        return self._is_failed[self._places(states)]

    def is_worn_out(self, states: Floats) -> Flags:
        """A part that never fails is worn out in the last of several states."""
        return self._is_worn_out[self._places(states)]

    def renewal(self, states: Floats) -> Ints:
        """The action "replace" where it is allowed, and else the last action that is."""
        is_allowed = np.isfinite(self.choices(states, 0).costs)
        last = len(self.actions) - 1 - is_allowed[:, ::-1].argmax(axis=1)
        return np.where(
            is_allowed[:, REPLACE] & (self.actions[REPLACE] == "replace"), REPLACE, last
        )

    def level_of(self, key: str, state: Any) -> float:
        if isinstance(state, str) or checked(key, whole, state) >= self.size:
            problem = f"must be a condition from 0 to {self.size - 1}, not {brief(state)}."
            raise FieldError(key, problem)
        return float(state)

    def label(self, level: float) -> PartState:
        return max(int(level), 0)

    @property
    def labels(self) -> list[PartState]:
        return [self.label(level) for level in range(self.size)]

    def _places(self, levels: Floats) -> Ints:
        return (levels - self.levels[0]).astype(np.int64)

    @cached_property
    def _outcomes(self) -> tuple[Floats, Floats]:
        """Of each row, the states that can follow come first."""
        following = np.argsort(self.matrix == 0, axis=1, kind="stable")[:, : self.outcomes]
        return following.astype(float), np.take_along_axis(self.matrix, following, axis=1)

    @cached_property
    def _varying_costs(self) -> list[Series]:
        costs = [cost for costs in (self._operating_costs, *self._action_costs) for cost in costs]
        return [cost for cost in costs if cost is not None and varies(cost)]


def _in_period(costs: Sequence[Series | None], period: int) -> Floats:
    return np.array([np.inf if cost is None else at(cost, period) for cost in costs])


def _all_entries(costs: Sequence[Series | None]) -> list[float]:
    return [entry for cost in costs if cost is not None for entry in entries(cost)]


def condition_chain(model: PeriodicPlant, condition: Condition, start: int) -> FiniteChain:
    """A replaced part pays the best state's cost, and is in that state at the next decision."""
    size = len(condition.transitions)
    costs = condition.operating_cost or (0.0,) * size
    kept = list(map(PostDecisionState, costs, np.array(condition.transitions)))
    being_replaced = PostDecisionState(costs[0], np.eye(1, size)[0])
    replace = Action("replace", [0.0] * size, [0] * size, [being_replaced])
    return FiniteChain(model, start, kept, [replace])


class OwnChain(FiniteChain):
    """A user's `Chain`. Each distinct row of an action's matrix is a post-decision state."""

    actions_are_spending = True

    def __init__(self, model: PeriodicPlant, given: Chain, start: int | str) -> None:
        self._given = given
        kept = list(map(PostDecisionState, given.costs_of("keep"), self._rows("keep")))
        actions = []
        for name in given.action_names[1:]:
            rows, leads_to = np.unique(self._rows(name), axis=0, return_inverse=True)
            results = [PostDecisionState(0.0, row) for row in rows]
            actions.append(Action(name, given.costs_of(name), leads_to.ravel().tolist(), results))
        failed = [given.number_of("failed", state) for state in given.failed]
        start = given.number_of("state", start)
        super().__init__(model, start, kept, actions, failed, given.terminal_costs)

    def _rows(self, action: str) -> Floats:
        """Where the action is barred its row is never used, and a valid one stands in."""
        matrix = self._given.matrix_of(action)
        is_allowed = np.array([cost is not None for cost in self._given.costs_of(action)])
        return np.where(is_allowed[:, None], matrix, matrix[is_allowed.argmax()])

    def level_of(self, key: str, state: Any) -> float:
        return float(self._given.number_of(key, state))

    def label(self, level: float) -> PartState:
        return self._given.states[max(int(level), 0)]


def chain_of(model: PeriodicPlant, part: Component) -> ComponentChain:
    if part.chain is not None:
        return OwnChain(model, part.chain, part.state)
    if part.condition is not None:
        return condition_chain(model, part.condition, int(part.state))
    return LifeChain(model, part)


def input_note(part: Component, chain: ComponentChain) -> str | None:
    """Where a part was not taken quite as it was given."""
    if isinstance(chain, FiniteChain):
        if chain.row_error > ROUNDING:
            return f"Rows of {part.name!r} missed 1 by {chain.row_error:.1g} and were rescaled."
    elif not part.failed and abs(chain.start - part.age) > ROUNDING * part.age:
        return (
            f"The age of {part.name!r} was rounded from {part.age:.10g} to {chain.start:.10g}, "
            "a whole number of periods."
        )
    return None
