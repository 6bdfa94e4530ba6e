"""Policies for the group model: what to replace now, and when to stop next."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.core.policy import NOT_SOLVED, Policy, ranked
from maintmodels.core.validation import ROUNDING, FieldError, as_list, brief, checked, non_negative
from maintmodels.group.dynamics import GroupProcess, GroupValues, Paths, places
from maintmodels.reliability.hazard import time_until
from maintmodels.system.components import FAILED

#: Steps of the mesh for the states of a simulation whose wait can't be read from the grid.
_RUN_STEPS = 48


class Plan(NamedTuple):
    #: The parts to replace now. If there are none, the plant runs on.
    replace: tuple[str, ...]
    #: After that, the time to the next stop unless a part fails first; None for never.
    next_stop: float | None


class _Option(NamedTuple):
    relative_cost: float
    replaced: Any
    wait: float


class GroupPolicy(Policy[Plan]):
    """A state is each part's age or `FAILED`: by name, or as a list in the order of the parts.

    Inside, a failed part is infinitely old, and times are in life units.
    """

    def __init__(self, process: GroupProcess) -> None:
        super().__init__(0)
        self.process, self.model = process, process.model

    def chances(self, state: Any = None, period: int = 0) -> dict[Plan, float]:
        return {self._plan(*self.decide_from(self._ages(state))): 1.0}

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Plan, float]:
        """For each number of the oldest parts; where a hazard falls, for each set of parts."""
        options = self._options(self._ages(state))
        plans = [self._plan(replaced, wait) for _, replaced, wait in options]
        costs = np.array([cost for cost, _, _ in options]) + self._level
        return ranked(plans, costs, relative=not self.process.rate)

    @abstractmethod
    def decide_at_stops(self, ages: Floats) -> tuple[Any, Floats]:
        """For rows of ages: which parts to replace, and the wait."""

    def decide_from(self, ages: Floats) -> tuple[Any, float]:
        replaced, wait = self.decide_at_stops(ages[None])
        return replaced[0], float(wait[0])

    @cached_property
    def wait_when_new(self) -> float:
        return self.decide_from(np.full(self.process.parts, math.inf))[1]

    @property
    def _gain(self) -> float:
        """The cost per life unit; if discounted, the constant one that new parts come to."""
        raise InputError(NOT_SOLVED)

    def _running(self, ages: Floats) -> tuple[float, float]:
        """The relative cost to go of parts that all work, and the wait."""
        raise InputError(NOT_SOLVED)

    @property
    def _level(self) -> float:
        return self._gain / self.process.rate if self.process.rate else 0.0

    def start_value(self) -> float:
        """From the start state, in the user's units."""
        if not self.process.rate:
            return self._gain * self.process.usage
        return self._level + self._start_cost()

    def _start_cost(self) -> float:
        return min(cost for cost, _, _ in self._options(self.process.start))

    def _options(self, ages: Floats) -> list[_Option]:
        """One for each of the `candidates`."""
        process, failed = self.process, int(np.isinf(ages).sum())
        options = []
        for replaced in self.candidates(ages):
            count = int(replaced.sum())
            cost, wait = self._running(np.where(replaced, 0.0, ages))
            cost += count * process.replace_cost + failed * process.failure_cost
            if count:
                cost += self.model.setup_cost
            options.append(_Option(cost, replaced, wait))
        # To stop again at once is the same as to replace more, at no lower cost.
        return [option for option in options if option.wait > 0] or options[-1:]

    def candidates(self, ages: Floats | None = None) -> list[Any]:
        """The sets of parts that may be best to replace, from the smallest to the largest."""
        ages = self.process.start if ages is None else ages
        failed, used = np.isinf(ages), ages > 0
        if self._is_oldest_first:
            ranks = np.argsort(-ages, kind="stable").argsort()
            return [ranks < count for count in range(failed.sum(), used.sum() + 1)]
        subsets = np.array(list(product((False, True), repeat=len(ages))))
        return sorted(np.unique(subsets & used | failed, axis=0), key=np.sum)

    @property
    def _is_oldest_first(self) -> bool:
        return True

    def as_decision(self, action: Plan) -> dict[str, Any]:
        return {"replace": list(action.replace), "next_stop": action.next_stop}

    def first_decision(self, seed: int | None = None) -> dict[str, Any]:
        """A stop that is due at the start is the next one."""
        plan = self.decide()
        if not plan.replace:
            return {"next_stop": plan.next_stop}
        return {"next_stop": 0.0, "replace": list(plan.replace), "stop_after_that": plan.next_stop}

    def _plan(self, replaced: Any, wait: float) -> Plan:
        names = tuple(self.model.parts[i].name for i in np.flatnonzero(replaced))
        return Plan(names, wait / self.process.usage if wait < math.inf else None)

    def _ages(self, state: Any) -> Floats:
        if state is None:
            return self.process.start
        model = self.model
        names = list(model.position_of)
        if not isinstance(state, Mapping):
            state = checked("state", as_list, state)
            state = state if isinstance(state, list | tuple) else [state]
            if len(state) != len(names):
                raise FieldError("state", f"must give an age for each of the {len(names)} parts.")
            state = dict(zip(names, state, strict=True))
        if missing := [name for name in names if name not in model.in_model_order(state)]:
            raise FieldError("state", f"lacks {missing[0]!r}. Give each part's age, or {FAILED!r}.")
        return np.array([_age(name, state[name]) for name in names])


class GreedyPolicy(GroupPolicy):
    """Looks one stage ahead of the values on a grid, from any ages."""

    def __init__(self, values: GroupValues, waits: Floats) -> None:
        super().__init__(values.process)
        self._values, self._waits = values, waits
        self._at_start = super()._options(self.process.start)

    def __repr__(self) -> str:
        return f"<policy for a group of {self.process.parts}>"

    @property
    def _gain(self) -> float:
        return self._values.gain

    @property
    def is_age_rule(self) -> bool:
        return self.process.parts == 1 and self.process.hazard_falls_at is None

    @property
    def _is_oldest_first(self) -> bool:
        return self.process.is_oldest_first

    def _running(self, ages: Floats) -> tuple[float, float]:
        return self._values.wait_from(ages)

    def _options(self, ages: Floats) -> list[_Option]:
        return self._at_start if ages is self.process.start else super()._options(ages)

    def decide_from(self, ages: Floats) -> tuple[Any, float]:
        best = min(self._options(ages), key=lambda option: option.relative_cost)
        return best.replaced, best.wait

    def decide_at_stops(self, ages: Floats) -> tuple[Any, Floats]:
        """At stops. For speed, this reads from the grid what `decide_from` works out afresh."""
        if self.process.parts == 1:
            return np.ones(ages.shape, dtype=bool), np.full(len(ages), self.wait_when_new)
        replaced = self._replaced(ages) | np.isinf(ages)
        return replaced, self._waits_after(np.sort(np.where(replaced, 0.0, ages))[:, ::-1])

    def _replaced(self, ages: Floats) -> Any:
        """A stop replaces a failed part, or else whichever leaves the least cost to go."""
        order = np.argsort(-ages, kind="stable")
        by_age, runs = np.take_along_axis(ages, order, axis=1), np.arange(len(ages))
        costs, replaced = [], []
        for first in range(1 if self._is_oldest_first else self.process.parts):
            cost, kept = self._values.at_stops(np.delete(by_age, first, axis=1))
            costs.append(np.where(np.isinf(by_age[:, 0]) & (first > 0), np.inf, cost))
            replaced.append(np.insert(~kept, first, True, axis=1))
        best = np.array(replaced)[np.argmin(costs, axis=0), runs]
        return np.take_along_axis(best, order.argsort(), axis=1)

    def _waits_after(self, ages: Floats) -> Floats:
        """Interpolated, but where the best wait jumps, or may end at a corner of the hazard."""
        process, knots = self.process, self._values.knots
        cells, shares, _ = places(knots, ages[:, :-1])
        corners = np.array(list(product((0, 1), repeat=process.parts - 1)), dtype=int)[:, None]
        weights = np.where(corners, shares, 1 - shares).prod(axis=2)
        waits = self._wait_table[(cells + corners) @ len(knots) ** np.arange(process.parts - 1)]
        waits = np.where(weights > 0, waits, waits[weights.argmax(axis=0), np.arange(len(ages))])
        shortest, longest = waits.min(axis=0), waits.max(axis=0)
        found = (weights * np.where(longest < math.inf, waits, 0.0)).sum(axis=0)
        found[shortest == math.inf] = math.inf
        jumps = (longest > shortest + 2 * np.diff(knots)[cells].sum(axis=1)) | (shortest == 0)
        if (is_doubtful := jumps | (not process.is_smooth)).any():
            found[is_doubtful] = self._waits_afresh(ages[is_doubtful], found[is_doubtful])
        return found

    def _waits_afresh(self, ages: Floats, guesses: Floats) -> Floats:
        """On a coarse mesh. Unless the hazard is smooth, with each state's guess and corners."""
        process, mesh = self.process, self._run_mesh
        ages, first, copies = np.unique(ages, return_index=True, return_inverse=True, axis=0)
        if not process.is_smooth:
            corners = time_until(ages[..., None], process.corners).reshape(len(ages), -1)
            own = np.clip(np.column_stack([corners, guesses[first]]), 0.0, mesh[-1])
            mesh = np.sort(np.hstack([np.tile(mesh, (len(ages), 1)), own]))
        paths = Paths(process, self._values.knots, ages.ravel(), mesh)
        waits = self._values.waits(paths, np.arange(ages.size).reshape(ages.shape)).wait
        return waits[copies.ravel()]

    @cached_property
    def _wait_table(self) -> Floats:
        return self._values.tensor(self._waits).reshape(-1)

    @cached_property
    def _run_mesh(self) -> Floats:
        return self.process.mesh(_RUN_STEPS * (1 if self.process.is_plain else 2))

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        values = self._values
        arrays = {"knots": values.knots, "values": values.values, "waits": self._waits}
        return {"gain": values.gain, "is_curved": values.is_curved}, arrays


class AgeRule(GroupPolicy):
    """Each part is replaced by itself: when it fails, or reaches the age `limit`."""

    def __init__(self, process: GroupProcess, limit: float) -> None:
        super().__init__(process)
        self.limit = limit

    def __repr__(self) -> str:
        return f"<replace at age {self.limit:g}>" if self.limit < math.inf else "<run to failure>"

    def decide_at_stops(self, ages: Floats) -> tuple[Any, Floats]:
        replaced = ages >= self.limit * (1 - ROUNDING)
        return replaced, time_until(np.where(replaced, 0.0, ages).max(axis=1), self.limit)

    @property
    def is_separable(self) -> bool:
        """Whether the parts' costs add up: no two of them ever share a set-up."""
        process = self.process
        runs_to_failure = self.limit == math.inf and not process.fail_together
        return process.parts == 1 or runs_to_failure or not process.model.setup_cost

    @property
    def suits_start(self) -> bool:
        """Whether the limit that is best for new parts is so at the start ages too.

        A part that is past it may have outlived a peak of the hazard.
        """
        process = self.process
        is_past = (self.limit < process.start) & (process.start < math.inf)
        return process.is_oldest_first or not is_past.any()

    @cached_property
    def _gain(self) -> float:
        if not self.is_separable:
            return super()._gain
        cost, duration = self._cycle(0.0)
        return self.process.parts * cost / duration

    def _running(self, ages: Floats) -> tuple[float, float]:
        gain = self._gain / self.process.parts
        relative = sum(cost - gain * time for cost, time in map(self._cycle, ages.tolist()))
        return relative, self._time_left(ages.max())

    def _time_left(self, age: float) -> float:
        return max(float(time_until(age, self.limit)), 0.0)

    def _cycle(self, age: float) -> tuple[float, float]:
        """The discounted cost and time up to a part's next replacement."""
        process = self.process
        run = process.hazard.cycle(process.rate, age, self._time_left(age))
        cost = process.least_stop * (run.failure + run.survival)
        return cost + process.failure_cost * run.failure, run.duration

    def _start_cost(self) -> float:
        return self._options(self.process.start)[0].relative_cost

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"limit": self.limit}, {}


class FunctionPolicy(GroupPolicy):
    """The user's `rule(state) -> (replace, next_stop)`, asked at the start and at each stop."""

    def __init__(self, process: GroupProcess, rule: Callable[[dict[str, Any]], Any]) -> None:
        super().__init__(process)
        self.rule = rule

    def __repr__(self) -> str:
        return f"<policy by {getattr(self.rule, '__name__', 'a function')}>"

    def decide_at_stops(self, ages: Floats) -> tuple[Any, Floats]:
        model = self.model
        replaced, waits = np.isinf(ages), np.empty(len(ages))
        for run, row in enumerate(ages.tolist()):
            pairs = zip(model.position_of, row, strict=True)
            answer = self.rule({name: FAILED if age == math.inf else age for name, age in pairs})
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise FieldError(
                    "policy", f"must return (replace, next_stop), not {brief(answer)}."
                )
            names, wait = answer
            replaced[run, [model.position_of[name] for name in model.in_model_order(names)]] = True
            is_never = wait is None or wait == math.inf
            waits[run] = math.inf if is_never else checked("next_stop", non_negative, wait)
        return replaced, waits * self.process.usage


def _age(name: str, given: Any) -> float:
    if not isinstance(given, str):
        return checked(f"state[{name!r}]", non_negative, given)
    if given != FAILED:
        raise FieldError(f"state[{name!r}]", f"must be an age or {FAILED!r}, not {brief(given)}.")
    return math.inf
