"""The best interval and multiples: a scan of the interval, within a search over the multiples.

For given multiples n, the value V(x, n) of `dynamics` is maximised over the interval x on a
geometric grid, and then by Brent's method. The multiples start from two classes of components, and
change by local search on the ratios n[i] / n[i - 1].
"""

import math
from collections.abc import Iterator
from itertools import accumulate, pairwise
from operator import mul

import numpy as np
from scipy.optimize import minimize_scalar

from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import TooLargeError
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result, build_result
from maintmodels.interval.dynamics import MAX_RUNS, PANELS, Dynamics, Schedule, endless
from maintmodels.interval.model import MAX_MULTIPLE, Interval
from maintmodels.interval.policy import IntervalPolicy

Multiples = tuple[int, ...]

#: Intervals are scanned in this ratio, down to this share of the time that counts.
_RATIO, _SHORTEST = 1.25, 1e-10
#: Panels of the quadrature while multiples are compared.
_PANELS = 12
#: A schedule with more stops must gain this much, in relative terms, over one with fewer.
_GAIN = 1e-9
#: The multiples that the second of two classes of components starts with.
_FIRST_MULTIPLES = (*range(2, 13), 16, 24, 32, 64, 128, 512)
#: Steps of the scan that a rough one takes at once.
_STRIDE = 3
#: A stop keeps this share of the time from a corner of a hazard, so that rounding can't cross it.
_MARGIN = 1e-12


def solve(model: Interval, goal: SolveOptions, options: None) -> Result:
    dynamics = Dynamics(model)
    search = _Search(dynamics, goal)
    with goal.timer.until_stopped():
        search.run()
    schedule, never = search.refined(), search.never
    if (value := dynamics.value(schedule)) == -math.inf:
        if dynamics.lifetime(schedule) == math.inf:
            raise endless("the plant loses money and never fails on this schedule")
        raise TooLargeError(
            f"More than {MAX_RUNS:,} stops count before a part that is never replaced ends the "
            "plant's life. Lengthen the interval, or give that part a multiple."
        )
    if model.interval is None and not _is_better(value, never):
        schedule, value = dynamics.never, never

    error = dynamics.error(schedule, value)
    stopped = goal.timer.expired
    # With one multiple at most, the scans cover every choice, though only point by point.
    is_optimal = not stopped and (len(dynamics.units) <= 2 or model.every is not None)
    return build_result(
        model,
        IntervalPolicy(dynamics, schedule),
        goal,
        method="search",
        sense="max",
        value=value,
        bounds=Bounds(value - error, value + error if is_optimal else math.inf),
        proven=not is_optimal,
        is_optimal=is_optimal,
        stopped=stopped,
        iterations=len(search.tried),
        notes=_notes(dynamics, schedule, value),
        details={"value_if_never_stopped": never},
        tables={"components": _components(model, schedule)},
    )


def _notes(dynamics: Dynamics, schedule: Schedule, value: float) -> Iterator[str]:
    if not dynamics.rate:
        yield "With no discount, the value is the expected profit over the plant's whole life."
    if dynamics.model.interval is None and schedule.interval < 10 * _SHORTEST * dynamics.scale:
        halved = dynamics.value(schedule._replace(interval=schedule.interval / 2))
        if not dynamics.rate and halved - value > 1e-3 * abs(value + dynamics.model.loss_cost):
            raise endless("stops cost nothing, and more of them put the failure off for ever")
        yield "Running does not pay, or stops cost nothing: the shorter the interval, the better."


def _is_better(value: float, other: float) -> bool:
    return value - _GAIN * abs(value) > other


class _Search:
    def __init__(self, dynamics: Dynamics, goal: SolveOptions) -> None:
        self._dynamics, self._timer = dynamics, goal.timer
        self._shortest = _SHORTEST * dynamics.scale
        #: By multiples: the value, and the best interval.
        self.tried: dict[Multiples, tuple[float, float]] = {}
        self.never = dynamics.value(dynamics.never)
        self._first = dynamics.model.multiples_of(dynamics.model.every or {})
        self.tried[self._first] = self._scan(self._first)

    def run(self) -> None:
        if self._dynamics.model.every is not None:
            return
        size = len(self._first)
        _, together = self.tried[self._first]
        # Two classes of components, split in each place, are the starts.
        for cut in range(1, size):
            for series in ((0,), _FIRST_MULTIPLES):
                near = together
                for n in series:
                    near = self._attempt((1,) * cut + (n,) * (size - cut), near)
        starts = sorted(self.tried, key=self.tried.__getitem__, reverse=True)
        for current in starts[: 3 if size > 2 else 1]:
            while not self._timer.expired:
                value, near = self.tried[current]
                neighbours = list(_neighbours(current))
                for multiples in neighbours:
                    self._attempt(multiples, near)
                current = max(neighbours, key=self._value_of, default=current)
                if not _is_better(self._value_of(current), value):
                    break

    def refined(self) -> Schedule:
        """The best multiples, with their interval found again by the full quadrature."""
        top = max(value for value, _ in self.tried.values())
        ties = [m for m, (value, _) in self.tried.items() if value >= top - _GAIN * abs(top)]
        multiples = max(ties, key=lambda m: [n or math.inf for n in m])
        near = self.tried[multiples][1]
        return Schedule(
            self._dynamics.model.interval or self._peak(multiples, near, PANELS)[1], multiples
        )

    def _value_of(self, multiples: Multiples) -> float:
        return self.tried.get(multiples, (-math.inf,))[0]

    def _attempt(self, multiples: Multiples, near: float) -> float:
        """Find the best interval for these multiples, uphill from one that is near."""
        if multiples not in self.tried and not self._timer.expired:
            self._timer.show("multiples", len(self.tried))
            found = self._climb(multiples, near)
            # Long intervals all have the value of no stop, and give a climb nothing to follow.
            if not _is_better(found[0], self.never):
                found = max(found, self._scan(multiples, _STRIDE))
            self.tried[multiples] = found
        return self.tried.get(multiples, (0.0, near))[1]

    def _value(self, multiples: Multiples, interval: float, panels: int = _PANELS) -> float:
        return self._dynamics.value(Schedule(interval, multiples), panels)

    def _scan(self, multiples: Multiples, stride: int = 1) -> tuple[float, float]:
        if fixed := self._dynamics.model.interval:
            return self._value(multiples, fixed), fixed
        count = math.ceil(math.log(self._dynamics.reach / self._shortest, _RATIO))
        grid = (self._dynamics.reach / _RATIO ** np.arange(0, count, stride)).tolist()
        values = [-math.inf, *(self._value(multiples, x) for x in grid), -math.inf]
        peaks = [i for i in range(len(grid)) if values[i] <= values[i + 1] >= values[i + 2]]
        highest = sorted(peaks, key=lambda i: -values[i + 1])[:3]
        return max(self._climb(multiples, grid[i]) for i in highest)

    def _climb(self, multiples: Multiples, near: float) -> tuple[float, float]:
        if fixed := self._dynamics.model.interval:
            return self._value(multiples, fixed), fixed
        value, reach = self._value(multiples, near), self._dynamics.reach
        for ratio in (1 / _RATIO, _RATIO):
            while self._shortest < near * ratio < reach:
                if (further := self._value(multiples, near * ratio)) <= value:
                    break
                value, near = further, near * ratio
        return self._peak(multiples, near, _PANELS)

    def _peak(self, multiples: Multiples, near: float, panels: int) -> tuple[float, float]:
        """The best within one step of the scan, or at a corner of a hazard."""
        if (level := self._value(multiples, near, panels)) == -math.inf:
            return level, near

        def loss(power: float) -> float:
            value = self._value(multiples, near * _RATIO**power, panels)
            return level - max(value, level - abs(level) - 1)

        precision = {"xatol": 1e-4 if panels == _PANELS else 1e-8}
        bounds = (-1 if near > self._shortest else 0, 1)
        found = minimize_scalar(loss, bounds=bounds, method="bounded", options=precision)
        intervals = [near * _RATIO ** float(found.x), *self._at_corners(multiples, near)]
        return max((level, near), *((self._value(multiples, x, panels), x) for x in intervals))

    def _at_corners(self, multiples: Multiples, near: float) -> Iterator[float]:
        """Intervals at which the value may have a peak that is too sharp for the scan."""
        for unit, n in zip(self._dynamics.units, multiples, strict=True):
            for corner in unit.corners.tolist():
                if n:  # replaced just before the corner
                    yield corner * (1 - _MARGIN) / n
                else:  # a stop falls just after a corner that may end the plant's life
                    stops = round(corner / near)
                    yield from (corner * (1 + _MARGIN) / k for k in (stops - 1, stops) if k > 0)


def _neighbours(multiples: Multiples) -> Iterator[Multiples]:
    """Change one component's ratio to the one before, and carry the later ones along or not."""
    ratios = [1] + [later // earlier if later else 0 for earlier, later in pairwise(multiples)]
    found = []
    for i, ratio in enumerate(ratios[1:], 1):
        scaled = (math.floor(ratio * factor + 0.5) for factor in (0.5, 0.85, 0.97, 1.03, 1.15, 2))
        others = (1, ratio - 1, ratio + 1, *scaled, 0) if ratio else (1, 2, 4, 8, 32)
        for other in others:
            changed = [*ratios[:i], other, *ratios[i + 1 :]]
            found.append(changed)
            if not other or not ratio or i + 1 == len(ratios):
                continue
            later = next((j for j in range(i + 1, len(ratios)) if ratios[j] > 1), i + 1)
            for j in {i + 1, later}:
                share = ratios[j] * ratio / other
                for rounded in (math.floor(share) or 1, math.ceil(share)):
                    found.append([*changed[:j], rounded, *changed[j + 1 :]])
    candidates = dict.fromkeys(tuple(accumulate(ratios, mul)) for ratios in found)
    return (m for m in candidates if m != multiples and max(m) <= MAX_MULTIPLE)


def _components(model: Interval, schedule: Schedule) -> dict[str, list[object]]:
    return {
        "component": [component.name for component in model.components],
        "every": [n or None for n in schedule.multiples],
        "running_time": [n * schedule.interval if n else None for n in schedule.multiples],
    }
