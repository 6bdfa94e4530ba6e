"""The incumbent plan, and local search from it.

A move drops an outage, adds one, changes its scope by one part, or shifts its date.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import numpy as np

from maintmodels.core.timer import Timer
from maintmodels.outage.dynamics import Dynamics, Plan, without_empty
from maintmodels.system.trees import members

#: A smaller relative gain is rounding, and would keep a search going round.
_GAIN = 1e-12
#: How many dates, spread over the horizon, an outage may jump to or be added on.
_JUMPS = 48
_MOST_ROUNDS = 200


class PlanRules(Protocol):
    """A user's own constraints and objective, as functions of a plan."""

    def violation(self, plan: Plan) -> float:
        """How far it is from keeping the constraints; 0 if it does."""

    def objective(self, plan: Plan, value: float) -> float:
        """What is maximised, given the plan's value in the model."""


class Incumbent:
    """The best plan so far: by least violation of the rules, and then by the objective."""

    def __init__(self, dynamics: Dynamics, timer: Timer, rules: PlanRules | None = None) -> None:
        self.dynamics, self.timer, self.rules = dynamics, timer, rules
        self.restart(dynamics.repaired({}))

    def restart(self, plan: Plan) -> None:
        """Take this plan, however good the last one was."""
        self.plan, self.violation, self.objective = plan, math.inf, -math.inf
        self.consider(plan)

    def consider(self, plan: Plan) -> bool:
        """Take the plan if it is better."""
        plan = without_empty(plan)
        if (value := self.dynamics.value(plan)) == -math.inf:
            return False
        objective = self.rules.objective(plan, value) if self.rules else value
        is_better = objective - _GAIN * abs(objective) > self.objective
        if not is_better and not self.violation:
            return False
        violation = self.rules.violation(plan) if self.rules else 0.0
        is_closer = violation < self.violation * (1 - _GAIN)
        if is_taken := is_closer or (is_better and violation <= self.violation):
            self.plan, self.violation, self.objective = plan, violation, objective
        return is_taken

    def offer(self, plans: Iterable[Plan | None]) -> bool:
        """Whether any of them was taken. At the time limit, this leaves `Timer.until_stopped`."""
        is_taken = False
        for plan in plans:
            if plan is not None and self.consider(plan):
                is_taken = True
            self.timer.require_time()
        return is_taken


def descend(best: Incumbent, jumps: bool = False) -> None:
    """Make moves until none helps. With `jumps`, outages also move far, and are added."""
    dynamics = best.dynamics
    spread = dynamics.open[:: math.ceil(len(dynamics.open) / _JUMPS) or 1].tolist()
    for _ in range(_MOST_ROUNDS):
        before, is_infeasible = best.plan, best.violation > 0
        for date in dynamics.free_dates(before):
            if is_infeasible:  # the cheapest way towards the rules, not the first that is found
                best.offer(_changes(dynamics, before, date, spread))
            elif date in best.plan:
                best.offer(_changes(dynamics, best.plan, date, spread if jumps else ()))
        if best.plan is before and jumps:
            dates = dynamics.open.tolist() if best.violation else spread
            best.offer(_additions(dynamics, before, dates))
        if best.plan is before:
            break


def _changes(dynamics: Dynamics, plan: Plan, date: int, targets: Sequence[int]) -> Iterator[Plan]:
    """Drop this outage, change its scope, or move it: alone, or with all before or after it."""
    yield plan | {date: 0}
    for part in range(len(dynamics.names)):
        yield plan | {date: _toggled(dynamics, plan[date], part)}
    dates = dynamics.free_dates(plan)
    place = dates.index(date)
    for power in range(len(dynamics.open).bit_length()):
        for shift in (-(2**power), 2**power):
            yield _shifted(dynamics, plan, [date], shift)
            if power < 2:
                yield _shifted(dynamics, plan, dates[place:], shift)
                yield _shifted(dynamics, plan, dates[: place + 1], shift)
    for target in targets:
        yield _moved(plan, [date], [target])


def _toggled(dynamics: Dynamics, scope: int, part: int) -> int:
    """Add the part with those that it needs, or take it out with those that need it."""
    if not scope >> part & 1:
        return dynamics.with_access(scope | 1 << part)
    rest = scope & ~(1 << part)
    if dynamics.with_access(rest) == rest:
        return rest
    return sum(1 << i for i in members(rest) if not dynamics.with_access(1 << i) >> part & 1)


def _shifted(dynamics: Dynamics, plan: Plan, dates: list[int], shift: int) -> Plan:
    """Moved by so many open periods."""
    targets = dynamics.open.take(np.searchsorted(dynamics.open, dates) + shift, mode="clip")
    return _moved(plan, dates, targets.tolist())


def _moved(plan: Plan, dates: list[int], targets: list[int]) -> Plan:
    """Outages that meet are merged."""
    moved = plan | dict.fromkeys(dates, 0)
    for date, target in zip(dates, targets, strict=True):
        moved[target] = moved.get(target, 0) | plan[date]
    return moved


def _additions(dynamics: Dynamics, plan: Plan, dates: list[int]) -> Iterator[Plan]:
    for scope in dict.fromkeys([*dynamics.smallest_scopes(), *plan.values()]):
        for date in dates:
            yield plan | {date: plan.get(date, 0) | scope}
