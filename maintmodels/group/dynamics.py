"""The group model as a Markov renewal process. Times are in life units here.

Let W(r) be the cost to go of running parts of ages r, and V(x) that of a stop at which one part
is replaced and the others have the ages x. With G(t) the discounted probability that none has
failed by the time t,

    V(x) = setup + min over l of  l replace_cost + W(x without its l - 1 oldest, and l new parts)
    W(r) = min over d of  integral to d of G(t) sum over i of hazard(r_i + t) (failure_cost +
           V(r + t without part i)) dt  +  G(d) V(r + d without its oldest).

Values are kept as gain / rate plus a relative value that is 0 for new parts. That turns the level
into a charge of -gain for each unit of time, so the same equations hold for the long-run average,
and a rate near 0 costs no digits.

That is for a hazard that never falls. For any other, the minimum is over all sets of parts.

It is W that is interpolated, over the ages kept at a stop. V has a kink wherever l changes, but
those kinks then come out of the minimum exactly.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats, Ints, joined_ranges
from maintmodels.core.errors import InputError
from maintmodels.core.validation import ROUNDING
from maintmodels.group import kernels
from maintmodels.group.model import Group
from maintmodels.reliability.hazard import (
    TAIL,
    HazardTable,
    cumulative_hazard,
    inverse_cumulative_hazard,
    with_times_until,
)

#: Steps of the mesh on which a single state is looked at.
_QUERY_STEPS = 512
#: The grid's mesh and knots follow so many corners of the hazard: the first that a part meets.
_MOST_CORNERS = 12
_PROHIBITIVE = 1e300

Places = tuple[Ints, Floats, Floats]


class Waits(NamedTuple):
    #: The relative cost to go of running parts.
    cost: Floats
    #: The best time to the next planned stop; infinite for never.
    wait: Floats
    #: The expected discounted time to the next stop of either sort.
    duration: Floats


class BlockPolicy(NamedTuple):
    """Rough values for the best rule that renews all parts at each stop. They set the scales."""

    gain: float
    #: The expected discounted time between stops.
    cycle: float
    #: The discounted probability that new parts fail, if they are left running.
    failure: float


class GroupProcess:
    """A group's costs and rates, and the ranges of age and time that matter for them."""

    def __init__(self, model: Group) -> None:
        life = model.components[0].life
        assert life is not None
        self.model, self.life, self.parts = model, life, len(model.parts)
        self.usage = model.common("usage_rate")
        self.rate = model.continuous_rate / self.usage
        self.replace_cost = model.common("replace_cost")
        self.failure_cost = model.common("failure_cost")
        self.least_stop = model.setup_cost + self.replace_cost
        self.full_stop = model.setup_cost + self.parts * self.replace_cost
        #: A failed part counts as infinitely old.
        self.start = np.array([math.inf if part.failed else part.age for part in model.parts])
        self._oldest = float(self.start.max(where=self.start < math.inf, initial=0.0))
        self.hazard = HazardTable(life, self._oldest)
        if not self.rate and not self.hazard.has_mean:
            raise InputError(
                "The life's tail is so long that its mean is infinite or out of reach, and so "
                "there is no long-run average to lower. Give a `discount_rate`."
            )

    @property
    def runs_to_failure(self) -> bool:
        """Whether nothing can be gained by replacing a part that works."""
        return not self.hazard.ever_rises or not (self.failure_cost or self.model.setup_cost)

    @property
    def is_smooth(self) -> bool:
        return not self.hazard.corners.size

    @property
    def corners(self) -> Floats:
        return self.hazard.corners[:_MOST_CORNERS]

    @property
    def is_plain(self) -> bool:
        """Whether the hazard is smooth and rises, so that a few hundred steps resolve it."""
        return not self.hazard.landmarks.size and self.hazard_falls_at is None

    @property
    def is_oldest_first(self) -> bool:
        """Whether an older part is always the worse one."""
        return self.parts == 1 or self.hazard_falls_at is None

    @property
    def fail_together(self) -> bool:
        """Whether parts that are left running can fail at the same moment, and share a set-up."""
        return bool(self.parts > 1 and self.model.setup_cost and self.life.survival_jumps())

    def check(self) -> None:
        """For a group that does not simply run to failure."""
        if not self.least_stop:
            raise InputError(
                "Stops are free, so each one more is better, and no policy is the best. "
                "Give a replace_cost or a setup_cost above 0."
            )
        if self.fail_together and self.life.survival(self.life.survival_jumps()[0]) > 0:
            raise InputError(
                "A fixed life in a redundant structure lets several parts fail at the same moment, "
                'which a group with a setup_cost leaves out. Use kind = "replacement".'
            )

    @cached_property
    def _new_parts(self) -> tuple[Floats, Floats]:
        """Times for as long as new parts may run, and their joint cumulative hazard by then."""
        times = self.hazard.resolved(self.hazard.probes(self.hazard.horizon(0.0, self.rate)))
        return times, self.parts * cumulative_hazard(self.life, 0.0, times)

    @cached_property
    def block_policy(self) -> BlockPolicy:
        times, hazard = self._new_parts
        decay = np.maximum(np.diff(hazard) + self.rate * np.diff(times), 1e-300)
        survival = np.exp(-hazard - self.rate * times)
        mean_survival = -survival[:-1] * np.expm1(-decay) / decay
        cycle, failure = (np.cumsum(mean_survival * np.diff(x)) for x in (times, hazard))
        costs = failure * (self.failure_cost + self.full_stop) + survival[1:] * self.full_stop
        gains = costs / cycle
        best = gains.argmin()
        return BlockPolicy(float(gains[best]), float(cycle[best]), float(failure[-1]))

    @cached_property
    def critical_hazard(self) -> float:
        """Once the parts' hazards add up to this, to wait any longer costs more than it saves."""
        ceiling = 1.1 * self.block_policy.gain + self.rate * self.full_stop
        return ceiling / self.failure_cost if self.failure_cost else math.inf

    @cached_property
    def hazard_falls_at(self) -> float | None:
        return self.hazard.first_fall(up_to=self.critical_hazard)

    @cached_property
    def negligible(self) -> float:
        """A discounted probability of running on that is too small to change any value."""
        share = self.least_stop / (self.full_stop + self.failure_cost)
        share *= (1e-9 if self.parts > 1 else 1e-14) * self.block_policy.failure
        if self.hazard_falls_at is not None:  # in a long tail, a few parts run for very long
            times, hazard = self._new_parts
            survival = np.exp(-hazard - self.rate * times)
            share = survival.min(
                where=times * survival > share * self.block_policy.cycle, initial=share
            )
        return max(float(share), 1e-300)

    def first_knots(self, count: int, tolerance: float) -> Floats:
        """From 0 to an age that is never kept at a stop, or else hardly ever reached."""
        reached = self._oldest + inverse_cumulative_hazard(self.life, self._oldest, TAIL)
        if not self.is_oldest_first and self.hazard.has_long_tail:
            rare = (self.hazard.rare_age(age, tolerance / 100) for age in (0.0, self._oldest))
            reached = min(reached, max(rare))
        ages = self.hazard.probes(min(self.hazard.age_of_rate(self.critical_hazard), reached))
        hazard = np.minimum(cumulative_hazard(self.life, 0.0, ages), 2 * TAIL)
        young = -np.expm1(-ages / self.block_policy.cycle)
        even = (ages / ages[-1]) ** 0.5 if self.hazard_falls_at is None else hazard
        knots = _spread(ages, count - 1, even, -np.expm1(-hazard / 2), young, young**0.5)
        for corner in self.corners[: count // 2]:
            nearest = np.abs(knots - corner).argmin()
            if 0 < nearest < count - 1 and knots[nearest] not in self.corners:
                knots[nearest] = corner
        return knots

    def mesh(self, steps: int, ages: Floats | None = None) -> Floats:
        """Times at which parts of these ages might be stopped. That of new parts suits all."""
        ages = np.zeros(self.parts) if ages is None else ages
        times = self.hazard.resolved(self.hazard.probes(self._last_stop(ages)), ages)
        decay = cumulative_hazard(self.life, ages[:, None], times).sum(axis=0) + self.rate * times
        decay = np.maximum.accumulate(decay)
        measures = [(times / times[-1]) ** 0.7, np.sqrt(-np.expm1(-decay / 4))]
        if self.hazard_falls_at is not None:
            running = np.cumsum(np.exp(-decay) * np.diff(times, prepend=0.0))
            measures += [running, np.minimum(decay, -math.log(self.negligible))]
        if self.parts == 1 and self.hazard.landmarks.size:
            measures.append(np.searchsorted(self.hazard.landmarks, ages + times).astype(float))
        return _spread(times, steps, *measures)

    def grid_mesh(self, steps: int, ages: Floats) -> Floats:
        """For new parts beside parts of any of these ages, which may be stopped at a corner."""
        if self.parts == 1:
            return self.hazard.resolved(self.mesh(steps))
        return with_times_until(self.mesh(steps), ages, self.corners)

    def _last_stop(self, ages: Floats) -> float:
        """A time after which it is too late to stop, or the parts have surely failed."""
        end = self.hazard.longest
        if ages.any():
            end = max(end, self.hazard.time_left(ages.min()))
        for _ in range(2):  # the second time, to place the end well
            times = self.hazard.probes(end)
            hazard = cumulative_hazard(self.life, ages[:, None], times).sum(axis=0)
            decay = hazard + self.rate * times
            is_over = decay[1:] > -math.log(self.negligible)
            if self.hazard_falls_at is None:
                is_over |= np.diff(hazard) > self.critical_hazard * np.diff(times)
            end = 1.05 * times[1 + is_over.argmax()] if is_over.any() else 1.5 * end
            if end > 0.01 * times[-1]:
                break
        return end


class Paths:
    """Parts of the given ages as they run on: their cumulative hazards and places on the grid.

    `mesh` is for all of them, or has a row for each state whose parts the `ages` list in turn.
    """

    def __init__(self, process: GroupProcess, knots: Floats, ages: Floats, mesh: Floats) -> None:
        mesh = np.atleast_2d(mesh)
        self.times = np.ascontiguousarray(np.repeat(mesh, 2, axis=1)[:, :-1])
        self.times[:, 1::2] += np.diff(mesh) / 2
        times = np.repeat(self.times, process.parts, axis=0) if len(mesh) > 1 else self.times
        self.hazards = cumulative_hazard(process.life, ages[:, None], times)
        self.places = places(knots, ages[:, None] + times)


@dataclass(frozen=True, eq=False)
class GroupValues:
    """An approximation of W on a grid that has the same knots along each axis."""

    process: GroupProcess
    knots: Floats
    gain: float
    #: By `ordered_points`, which is all that a symmetric function needs.
    values: Floats
    #: Whether to correct multilinear interpolation by the curvature, which gives up monotonicity.
    is_curved: bool

    def waits(self, paths: Paths, rows: Any) -> Waits:
        """The operator on W, at points given by their parts' rows in `paths`, oldest first."""
        grid, found = self._interpolant(paths.places), np.empty((3, len(rows)))
        rows, is_smooth = np.ascontiguousarray(rows), self.process.is_smooth
        kernels.best_waits(
            grid, self._constants, paths.hazards, paths.times, rows, is_smooth, found
        )
        return Waits(*found)

    def enclosure(self, paths: Paths, rows: Any) -> Floats:
        """A row of lower and a row of upper bounds on the cost of `waits`, for rising values."""
        never_falls = self.process.hazard.first_fall(math.inf) is None
        grid, found = self._interpolant(paths.places), np.empty((2, len(rows)))
        rows, times = np.ascontiguousarray(rows), paths.times[0]
        kernels.enclosed_waits(
            grid, self._constants, paths.hazards, times, rows, never_falls, found
        )
        return found

    def wait_from(self, ages: Floats, steps: int | None = None) -> tuple[float, float]:
        """The relative cost to go and the best wait in one state, to many digits."""
        process = self.process
        ages, rows = np.sort(ages)[::-1], np.arange(len(ages))[None]
        mesh = process.mesh(steps or _QUERY_STEPS * (1 if process.is_plain else 4), ages)
        mesh = process.hazard.resolved(mesh, ages)
        found = self.waits(Paths(process, self.knots, ages, mesh), rows)
        if found.wait[0] < math.inf:
            after = int(np.searchsorted(mesh, found.wait[0]))
            low, high = max(after - 2, 0), min(after + 1, len(mesh) - 1)
            finer = np.linspace(mesh[low], mesh[high], 100 if process.is_smooth else 1000)
            mesh = process.hazard.resolved(np.r_[mesh[:low], finer, mesh[high + 1 :]], ages)
            found = self.waits(Paths(process, self.knots, ages, mesh), rows)
        is_due = found.wait[0] < ROUNDING * min(process.block_policy.cycle, process.hazard.median)
        return float(found.cost[0]), 0.0 if is_due else float(found.wait[0])

    def at_stops(self, others: Floats) -> tuple[Floats, Any]:
        """By the other parts' ages, oldest first: V less the least stop, and which are kept."""
        return self._replacing(others, self.process.replace_cost)

    def interpolated(self, others: Floats) -> Floats:
        """W, with one new part beside those of these ages."""
        return self._replacing(others, _PROHIBITIVE)[0]

    def _replacing(self, others: Floats, replace_cost: float) -> tuple[Floats, Any]:
        ages = np.column_stack([np.zeros(len(others)), others])
        found = np.empty((2, len(ages)))
        grid = self._interpolant(places(self.knots, ages.reshape(-1, 1)))
        rows = np.arange(ages.size).reshape(ages.shape)
        kernels.best_stops(grid._replace(replace_cost=replace_cost), rows, found)
        masks = found[1].astype(int)[:, None]
        return found[0], masks >> np.arange(1, ages.shape[1]) & 1 == 1

    @cached_property
    def _constants(self) -> kernels.Constants:
        process = self.process
        ceiling = self.gain + process.rate * process.full_stop
        return kernels.Constants(
            rate=process.rate,
            gain=self.gain,
            least_stop=process.least_stop,
            failure_cost=process.failure_cost,
            ceiling=ceiling if process.hazard_falls_at is None else math.inf,
            negligible=process.negligible,
        )

    def _interpolant(self, places: Places) -> kernels.Interpolant:
        """With a work space of its own, as threads share the values."""
        process, axes = self.process, self.process.parts - 1
        return kernels.Interpolant(
            self._table,
            len(self.knots),
            *places,
            replace_cost=process.replace_cost,
            is_oldest_first=process.is_oldest_first,
            corners=np.empty(2**axes, dtype=np.int64),
            weights=np.empty(2**axes + axes),
        )

    def tensor(self, by_point: Floats) -> Floats:
        """Numbers by `ordered_points`, as a symmetric array with an axis for each age kept."""
        axes = self.process.parts - 1
        points, tensor = ordered_points(len(self.knots), axes), np.empty([len(self.knots)] * axes)
        strides = len(self.knots) ** np.arange(axes)
        for order in permutations(strides):
            tensor.reshape(-1)[points @ np.array(order, dtype=int)] = by_point
        return tensor

    @cached_property
    def _table(self) -> Floats:
        tensor = self.tensor(self.values)
        table = np.zeros((*tensor.shape, 1 + tensor.ndim))
        table[..., 0] = tensor
        if self.is_curved and tensor.ndim:
            slopes = np.diff(tensor) / np.diff(self.knots)
            curvature = np.diff(slopes) / (self.knots[2:] - self.knots[:-2])
            curvature = curvature[..., np.r_[0, : len(self.knots) - 2, -1]]
            for axis in range(tensor.ndim):
                table[..., 1 + axis] = np.swapaxes(curvature, -1, -1 - axis)
        return table.reshape(tensor.size, -1)


def ordered_points(knots: int, axes: int) -> Any:
    """All rows of `axes` numbers below `knots` that never rise. The first is all zeros."""
    points = np.zeros((1, 0), dtype=np.int64)
    for axis in range(axes):
        choices = points[:, -1] + 1 if axis else np.array([knots])
        source, within = joined_ranges(np.zeros_like(choices), choices)
        points = np.column_stack([points[source], within])
    return points


def places(knots: Floats, ages: Floats) -> Places:
    """Each age's cell, its share of the way through it, and the weight of the curvature there."""
    ages = np.minimum(ages, knots[-1])
    cells = np.minimum(np.searchsorted(knots, ages, side="right") - 1, len(knots) - 2)
    behind, ahead = ages - knots[cells], knots[cells + 1] - ages
    return cells, behind / (behind + ahead), behind * ahead


def _spread(times: Floats, steps: int, *measures: Floats) -> Floats:
    """Steps over the range of `times` that hold equal shares of the rising measures together."""
    total = sum((measure - measure[0]) / (np.ptp(measure) or 1.0) for measure in measures)
    assert isinstance(total, np.ndarray)
    return np.interp(np.linspace(0, total[-1], steps + 1), total, times)
