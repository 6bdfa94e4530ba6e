"""One part of an inspection model, as it is seen: its age, and its age at the last inspection.

Those two fix what is known of its cracks. Both are counted in periods, so that they lie on a grid
whatever the usage; the cycles behind them depend on the period if usage varies.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.errors import TooLargeError
from maintmodels.core.validation import ROUNDING
from maintmodels.inspection.model import INSPECT, KEEP, MOVES, REPLACE, Inspection
from maintmodels.reliability.cracks import Passed
from maintmodels.system.amounts import at, entries
from maintmodels.system.components import Component

#: A state is the key `age * BASE + last inspection`, or `DOWN` for a failed part, which sorts last.
BASE = 2**31
DOWN = BASE**2
#: The oldest that a part can start, in periods.
MAX_START_AGE = 10**9


class History(NamedTuple):
    """In cycles: now, at the last inspection, and at the end of the period."""

    age: Floats
    last_inspection: Floats
    next_age: Floats


class Risk(NamedTuple):
    """That some flaw shows itself, and that none does. Either can be too small to subtract."""

    some: Floats
    none: Floats


class Risks(NamedTuple):
    """Of a part in one period, by state."""

    #: That an inspection now finds a crack.
    finding: Risk
    #: That it fails: if left alone, and if it has just passed an inspection.
    failure: Risk
    clean_failure: Risk


@dataclass(frozen=True)
class Axis:
    """One part in one period. Arrays go by move and state; the last state is `DOWN`."""

    keys: Ints
    next_size: int
    #: The part's own expected cost, without access; infinite where the move is barred.
    costs: Floats
    #: With a last axis of outcomes: runs on, is replaced and runs, fails.
    targets: Ints
    chances: Floats
    #: By state: that an inspection finds a crack, and that the part fails if left alone.
    finding: Floats
    failure: Floats

    @cached_property
    def log_reliability(self) -> Floats:
        """Before an inspection's outcome is known. A part that waits can't fail again."""
        with np.errstate(divide="ignore"):
            logs = np.log1p(-self.chances[:, :, 2].clip(max=1))
        logs[KEEP, -1] = 0.0
        return np.asarray(logs)

    @cached_property
    def is_occasion(self) -> Any:
        """By state, whether the part is failed or due."""
        return np.isinf(self.costs[INSPECT])

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        """For each move, by state and next state."""
        matrices, size = [], len(self.keys)
        for move in MOVES:
            entries = (
                self.chances[move].ravel(),
                self.targets[move].ravel(),
                3 * np.arange(size + 1),
            )
            matrices.append(sparse.csr_array(entries, (size, self.next_size), copy=True))
            matrices[-1].eliminate_zeros()  # times an infinite cost they would give NaN
        return matrices


class Track:
    """The states of one part, stage by stage from the state `start`."""

    def __init__(self, model: Inspection, part: Component) -> None:
        assert part.crack is not None
        self.model, self.part, self.crack = model, part, part.crack
        self.start = DOWN
        self._usage = model.step * np.array(entries(part.usage_rate))
        self._used = np.append(0.0, np.cumsum(self._usage))
        self.due = part.due_age
        #: The most periods that a part can have run. A caller may lower it: see `crack_tails`.
        self.oldest = self._oldest()

    def cycles(self, since: Ints | int, until: Ints | int) -> Floats:
        """The usage between two periods. Before period 0 it goes on as if it repeated."""
        (rounds, place), (later, end) = (np.divmod(p, len(self._usage)) for p in (since, until))
        return np.asarray((later - rounds) * self._used[-1] + (self._used[end] - self._used[place]))

    def key_of(self, age: float, last_inspection: float, period: int) -> int:
        """The state nearest to these ages, which are in cycles."""
        if age > self._usage.mean() * MAX_START_AGE:
            raise TooLargeError(
                f"The age of {self.part.name!r} is more than {MAX_START_AGE:,} periods. Check it."
            )
        length, around = len(self._usage), int(age / self._usage.mean())
        periods = np.arange(max(around - length, 0), around + length + 2)
        count = _nearest(periods, self.cycles(period - periods, period), age)
        around = min(int(last_inspection / self._usage.mean()), count)
        periods = np.arange(max(around - length, 0), min(around + length + 1, count) + 1)
        born = period - count
        return count * BASE + _nearest(periods, self.cycles(born, born + periods), last_inspection)

    def history(self, keys: Ints, period: int) -> History:
        """A failed part counts as new here."""
        ages, lasts = np.divmod(keys % DOWN, BASE)
        born = period - ages
        return History(*(self.cycles(born, end) for end in (period, born + lasts, period + 1)))

    def without_idle_periods(self, keys: Ints, period: int) -> Ints:
        """Keys that count only periods with usage. Those that agree stand for the same cycles."""
        in_use = np.append(0, np.cumsum(self._usage > 0))

        def used_before(periods: Ints | int) -> Any:
            rounds, place = np.divmod(periods, len(self._usage))
            return rounds * in_use[-1] + in_use[place]

        ages, lasts = np.divmod(keys % DOWN, BASE)
        born = period - ages
        age, last = (used_before(end) - used_before(born) for end in (period, born + lasts))
        return np.where(keys == DOWN, DOWN, age * BASE + last)

    def size(self, t: int) -> int:
        """The number of states of stage t, without listing them."""
        young, (age, last) = self._young(t), divmod(self.start, BASE)
        own = t + (last < age) if t and self.model.periods else 1
        return young * (young + 1) // 2 + 1 + own * self._stands_out(t)

    def keys(self, t: int) -> Ints:
        """Over a finite horizon, the states that can be reached; else those of all stages."""
        ages, lasts = np.tril_indices(self._young(t) + 1, -1)
        keys: list[Any] = [ages * BASE + lasts, [DOWN]]
        if self._stands_out(t) and self.model.periods is None:
            keys.append([self.start])
        elif self._stands_out(t):
            age, last = divmod(self.start, BASE)
            keys.append((age + t) * BASE + np.append(last, age + np.arange(t)))
        return np.unique(np.concatenate(keys))

    def axis(self, keys: Ints, next_keys: Ints, period: int) -> Axis:
        part, (ages, lasts) = self.part, np.divmod(keys % DOWN, BASE)
        finding, failure, clean = self.risks(keys, period)
        new_fails, new_runs = failure.some[-1], failure.none[-1]

        costs, chances = np.zeros((3, len(keys))), np.zeros((3, len(keys), 3))
        costs[INSPECT] = finding.some * at(part.finding_cost, period)
        runs, renewed = finding.none * clean.none, finding.some * new_runs
        fails = finding.none * clean.some + finding.some * new_fails
        chances[INSPECT] = np.column_stack([runs, renewed, fails])
        chances[KEEP, :, 0], chances[KEEP, :, 2] = failure.none, failure.some
        chances[REPLACE] = 0.0, new_runs, new_fails
        costs[[KEEP, INSPECT]] += np.where(self.is_due(keys, period), np.inf, 0.0)
        waiting = np.inf if part.down_cost is None else at(part.down_cost, period)
        costs[:, -1] = waiting, np.inf, at(part.failure_cost, period)
        chances[KEEP, -1] = 0.0, 0.0, 1.0

        onward = np.full(chances.shape, DOWN)
        onward[KEEP, :, 0], onward[INSPECT, :, 0] = ((ages + 1) * BASE + x for x in (lasts, ages))
        onward[:, :, 1] = BASE
        targets = np.searchsorted(next_keys, onward)  # past the oldest age, that is `DOWN`
        finding.some[-1] = failure.some[-1] = 0.0
        return Axis(keys, len(next_keys), costs, targets, chances, finding.some, failure.some)

    def is_due(self, keys: Ints, period: int) -> Ints:
        is_old = self.history(keys, period).age >= self.due
        if not self.fails_when_oldest:
            is_old |= keys // BASE >= self.oldest
        return np.asarray(is_old & (keys != DOWN))

    @property
    def fails_when_oldest(self) -> bool:
        """To force a replacement on a crew that is too small could leave no allowed action."""
        return self.part.max_age is None and self.model.has_crew_limit

    def risks(self, keys: Ints, period: int) -> Risks:
        age, last, next_age = self.history(keys, period)
        return Risks(
            finding=self.risk((age, last), (age, age)),
            failure=self.risk((age, last), (next_age, last)),
            clean_failure=self.risk((age, age), (next_age, age)),
        )

    def risk(self, known: Passed, passed: Passed) -> Risk:
        """Of a flaw that `passed` rules out, given none that `known` does."""
        flaws = self.crack.flaws_ruled_out(known, passed)
        return Risk(-np.expm1(-flaws), np.exp(-flaws))

    def _young(self, t: int) -> int:
        """Up to this age, a stage has all states."""
        return int(self.oldest if self.model.periods is None else min(t, self.oldest))

    def _stands_out(self, t: int) -> bool:
        """Whether the first part may still be there, in a state that no later part has."""
        age, last = divmod(self.start, BASE)
        if self.start == DOWN:
            return False
        if self.model.periods is None:
            return not last < age <= self.oldest
        return t == 0 or 0 < age <= self.oldest - t

    def _oldest(self) -> float:
        if self.due > self._usage.mean() * MAX_START_AGE:
            return math.inf
        starts = np.arange(len(self._usage))
        rounds, rest = np.divmod(self._used[starts] + self.due, self._used[-1])
        ends = rounds * len(starts) + np.searchsorted(self._used, rest)
        return max(int((ends - starts).max()) + (len(starts) > 1), 1)  # one more, for rounding


def _nearest(periods: Ints, cycles: Floats, wanted: float) -> int:
    """Half way rounds up; of periods with the same cycles, the fewest."""
    return int(periods[np.abs(cycles - wanted * (1 + ROUNDING)).argmin()])
