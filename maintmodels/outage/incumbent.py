"""The best plan so far, which every kind of search offers its candidates to."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Protocol

from maintmodels.core.timer import Timer
from maintmodels.outage.dynamics import Calendar, Plan

#: A smaller relative gain is rounding, and would keep a search going round.
_GAIN = 1e-12


class Judge(Protocol):
    """What a user's own rules say of a plan."""

    def violation(self, plan: Plan) -> float:
        """How far it is from keeping them; 0 if it does."""

    def merit(self, plan: Plan, value: float) -> float:
        """What is maximised, given the plan's value in the model."""


class _OutOfTime(Exception):
    pass


class Incumbent:
    """A plan that is closer to the rules is better; of those as close, one with more merit."""

    def __init__(self, calendar: Calendar, timer: Timer, judge: Judge | None = None) -> None:
        self.calendar, self.timer, self.judge = calendar, timer, judge
        self.restart(calendar.repaired({}))

    def restart(self, plan: Plan) -> None:
        """Take this plan, however good the last one was."""
        self.plan, self.violation, self.merit = plan, math.inf, -math.inf
        self.consider(plan)

    def consider(self, plan: Plan) -> bool:
        """Take the plan if it is better."""
        plan = {period: mask for period, mask in plan.items() if mask}
        if (merit := self.calendar.value(plan)) == -math.inf:
            return False
        merit = self.judge.merit(plan, merit) if self.judge else merit
        is_better = merit - _GAIN * abs(merit) > self.merit
        if not is_better and not self.violation:
            return False
        violation = self.judge.violation(plan) if self.judge else 0.0
        is_closer = violation < self.violation * (1 - _GAIN)
        if is_taken := is_closer or (is_better and violation <= self.violation):
            self.plan, self.violation, self.merit = plan, violation, merit
        return is_taken

    def offer(self, plans: Iterable[Plan | None]) -> bool:
        """Whether any of them was taken. At the time limit, this leaves `while_there_is_time`."""
        is_taken = False
        for plan in plans:
            is_taken |= plan is not None and self.consider(plan)
            if self.timer.expired:
                raise _OutOfTime
        return is_taken


@contextmanager
def while_there_is_time(timer: Timer) -> Iterator[None]:
    """The time limit and Ctrl-C both end the block quietly."""
    try:
        yield
    except _OutOfTime:
        pass
    except KeyboardInterrupt:
        timer.interrupted = True
