"""A discrete search for a good plan, at any size.

Each step hands a few groups of parts and a mesh of dates to the exact recursion, and keeps
the rest of the plan. It starts on a coarse mesh, and then goes round the groups that the plan
itself suggests, on new meshes and near the plan's own dates, until nothing is gained.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise

import numpy as np

from maintmodels.core.limits import fits_in_memory
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import Counting, Description
from maintmodels.outage import concept, moves, results
from maintmodels.outage.dynamics import Calendar, Periods, Plan
from maintmodels.outage.incumbent import Incumbent, while_there_is_time
from maintmodels.outage.model import Outage
from maintmodels.outage.recursion import Recursion
from maintmodels.system.trees import members

#: By the number of groups, how many times `mesh` a step may have dates, at about the same work.
_MESHES = {1: 8, 2: 3, 3: 1}
_MOST_SWEEPS = 12
#: Sweeps in a row that must gain nothing, as each draws other dates.
_PATIENCE = 2
_MOST_CUTS = 10
#: Up to so many parts are also freed all at once, on few dates at a time.
_MOST_SINGLES = 7


class Options(Description):
    #: The number of dates on the coarse mesh.
    mesh: Counting = 48


def solve(model: Outage, goal: SolveOptions, options: Options) -> Result:
    best, baseline = begin(Calendar(model), goal)
    with while_there_is_time(goal.timer):
        Search(best, options.mesh, goal.seed).run()
    return results.of_plan(best.calendar, best.plan, baseline, goal, method="search")


def begin(calendar: Calendar, goal: SolveOptions) -> tuple[Incumbent, Plan]:
    """The fixed-interval plan, and an incumbent that is at least as good."""
    best, baseline = Incumbent(calendar, goal.timer), concept.baseline(calendar, goal.timer)
    if not calendar.model.only_fixed:
        best.consider(baseline)
    return best, baseline


class Search:
    def __init__(self, best: Incumbent, mesh: int, seed: int) -> None:
        self._best, self._calendar, self._mesh = best, best.calendar, mesh
        self._rng = np.random.default_rng(seed)
        self._tried: set[tuple[tuple[int, ...], bytes, frozenset[tuple[int, int]]]] = set()

    def run(self) -> None:
        if not len(self._calendar.open):
            return
        if self._calendar.model.concept is not None:
            concept.tune(self._best)
        for groups in self._first_groups():
            dates = self._coarse(_MESHES[len(groups)] * self._mesh, cheapest=True)
            self._best.offer([self._step(groups, dates, self._calendar.fixed)])
        self.improve()

    def improve(self) -> None:
        best, idle = self._best, 0
        for sweep in range(_MOST_SWEEPS if len(self._calendar.open) else 0):
            before = best.merit
            moves.polish(best)
            for groups, size in self._groupings(is_stuck=idle > 0):
                best.offer(self._steps(groups, self._coarse(size, cheapest=sweep % 2 == 0), size))
                best.offer(self._steps(groups, self._near(size), size))
                best.timer.show("search", sweep, detail=f"best {best.merit:.7g}")
            idle = 0 if best.merit - before > 1e-7 * abs(best.merit) else idle + 1
            if idle == _PATIENCE:
                break

    def _first_groups(self) -> Iterator[tuple[int, ...]]:
        """The most urgent parts as one group, then the next ones as another; the rest never."""
        calendar, mask, scopes = self._calendar, 0, []
        if len(calendar.names) <= max(_MESHES):
            yield tuple(1 << i for i in range(len(calendar.names)))
        for i in calendar.by_urgency:
            scopes.append(mask := calendar.completed(mask | 1 << i))
        scopes = list(dict.fromkeys(scopes))
        scopes = scopes[:: -1 - (len(scopes) - 1) // _MOST_CUTS]
        yield from ((scope,) for scope in scopes)
        if len(calendar.names) > max(_MESHES):
            yield from ((scope, scopes[0] & ~scope) for scope in scopes[1:])

    def _groupings(self, is_stuck: bool) -> Iterator[tuple[tuple[int, ...], int]]:
        """Groups to free, each with a number of dates. A class is parts with the same outages."""
        calendar, classes = self._calendar, self._classes()
        if (count := len(calendar.names)) <= _MOST_SINGLES:
            mesh = self._mesh * (2 if is_stuck else 1)
            size = round(mesh ** min(max(_MESHES) / count, 1))  # for as many states
            yield tuple(1 << i for i in range(count)), max(size, 2)
        for count, meshes in _MESHES.items():
            for places in combinations(range(len(classes)), count):
                if places[-1] - places[0] <= 3:  # replaced about as often as each other
                    yield tuple(classes[i] for i in places), meshes * self._mesh
        for first, second in pairwise(classes):
            yield (first | second,), _MESHES[1] * self._mesh
        for i in calendar.by_urgency:
            own = next(mask for mask in self._classes() if mask >> i & 1)
            head = own & calendar.completed(1 << i)
            for part in dict.fromkeys((1 << i, head)):
                if part != own:
                    yield (part, own & ~part), self._mesh

    def _classes(self) -> list[int]:
        """Those that are replaced most often come first."""
        dates: list[list[int]] = [[] for _ in self._calendar.names]
        for date, mask in self._best.plan.items():
            for i in members(0 if date in self._calendar.fixed else mask):
                dates[i].append(date)
        classes: dict[tuple[int, ...], int] = {}
        for i, own in enumerate(map(tuple, dates)):
            classes[own] = classes.get(own, 0) | 1 << i
        return [classes[own] for own in sorted(classes, key=len, reverse=True)]

    def _coarse(self, size: int, cheapest: bool) -> Periods:
        """One date from each of so many stretches: its cheapest for an outage, or any."""
        dates = self._calendar.open
        prices = self._calendar.price(self._calendar.everything)[dates] * cheapest
        stretch = np.arange(len(dates)) * min(size, len(dates)) // len(dates)
        order = np.lexsort((self._rng.random(len(dates)), prices, stretch))
        return dates[order[np.unique(stretch, return_index=True)[1]]]

    def _near(self, size: int) -> Periods:
        dates, planned = self._calendar.open, self._planned()
        reach = max(size // (2 * len(planned) + 1), 1)
        places = np.searchsorted(dates, planned)[:, None] + np.arange(-reach, reach + 1)
        return dates.take(places.ravel(), mode="clip")

    def _planned(self) -> Periods:
        return np.array(sorted(self._best.plan.keys() - self._calendar.fixed.keys()), dtype=int)

    def _steps(self, groups: Sequence[int], dates: Periods, size: int) -> Iterator[Plan | None]:
        """On these dates and the plan's own, in overlapping windows if they are too many."""
        dates = np.union1d(dates, self._planned())
        for first in range(0, max(len(dates) - size // 2, 1) if len(dates) else 0, size):
            yield self._step(groups, dates[first : first + size + size // 2], self._best.plan)

    def _step(self, groups: Sequence[int], dates: Periods, background: Plan) -> Plan | None:
        key = tuple(sorted(groups)), dates.tobytes(), frozenset(background.items())
        if key in self._tried:
            return None
        self._tried.add(key)
        recursion = Recursion(self._calendar, groups, dates, background)
        return recursion.solve(self._best.timer) if fits_in_memory(recursion.bytes) else None
