"""The group model's rounds: settle the values on a grid, measure their errors, and refine."""

import math
from bisect import bisect
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.core.limits import require_memory
from maintmodels.core.options import SolveOptions
from maintmodels.core.timer import Timer
from maintmodels.group import errors as group_errors
from maintmodels.group.dynamics import GroupProcess, GroupValues, Paths, Waits, ordered_points
from maintmodels.group.errors import Measurement, halved, largest_nearby
from maintmodels.group.policy import GreedyPolicy
from maintmodels.semi_markov.algorithm import Round
from maintmodels.semi_markov.anderson import settled
from maintmodels.semi_markov.bounds import Contraction, Margins, by_scaling

#: By the number of parts: the first knots along an axis, and the first and most steps of time.
_FIRST_KNOTS = {1: 3, 2: 33, 3: 17, 4: 13, 5: 11}
_FIRST_STEPS = {1: 512, 2: 256, 3: 96, 4: 64, 5: 48}
_MOST_STEPS = {1: 2**17, 2: 4096, 3: 1536, 4: 512, 5: 384}
_MOST_KNOTS = 1025
#: From so many points on, a grid is costly to work on.
_LARGE = 1200
#: Points between two looks at the clock.
_CHUNK = 500
_SWEEPS = 40
_DAMPING = 0.9
#: Rounds that may pass without narrowing the bounds by a tenth.
_PATIENCE = 4
#: Between the points where they were measured, errors are taken to be up to this much larger.
_CAUTION = 1.5
#: Where every set of parts is a choice, the sweeps may try so many for each of `max_points`.
_SETS_PER_POINT = 4000
_AT_LIMIT = "the grid is at its limit. Raise the tolerance, or the option max_points."


class GroupScheme:
    def __init__(
        self,
        process: GroupProcess,
        contraction: Contraction,
        goal: SolveOptions,
        is_guaranteed: bool,
        max_points: int,
    ) -> None:
        self.process, self.contraction, self.goal = process, contraction, goal
        self.is_guaranteed, self.axes = is_guaranteed, process.parts - 1
        self.most_knots = max(bisect(range(1, _MOST_KNOTS + 1), max_points, key=self._size), 3)
        knots = process.first_knots(
            min(_FIRST_KNOTS[process.parts], self.most_knots), goal.tolerance
        )
        blank = np.zeros(self._size(len(knots)))
        # Far out in a long tail, each knot is many times the last, and a curvature would overshoot.
        is_curved = not is_guaranteed and (
            process.is_oldest_first or not process.hazard.has_long_tail
        )
        self.values = GroupValues(process, knots, process.block_policy.gain, blank, is_curved)
        self.steps = _FIRST_STEPS[process.parts]
        #: Why refining stopped, if it did.
        self.obstacle = ""
        self._watch = Timer()  # the first round is short, and there is no answer without it
        #: The errors' span that the tolerance allows.
        self._allowed = goal.tolerance * process.least_stop
        self._widths: list[float] = []
        #: The sets of parts that the sweeps have tried, over all points and times.
        self._work = 0
        self._most_work = math.inf if process.is_oldest_first else _SETS_PER_POINT * max_points
        #: The error of each stage that would do as much to the value as that of the first does.
        self._at_start = 0.0

    def step(self) -> Round:
        self.values, self._unsettled = self._settled(self.values)
        if self.is_guaranteed:
            self.values = group_errors.rising(self.values)
        self._measured = self._measure()
        policy = GreedyPolicy(self.values, self._measured.waits)
        value, errors, known = policy.start_value(), self._measured.errors, Bounds(0.0, math.inf)
        start_error = self._start_error(policy)
        # Where a hazard falls, the grid reaches ages that are hardly ever met.
        needs_weights = len(self.values.values) >= _LARGE or not self.process.is_oldest_first
        is_met = self.goal.is_met(by_scaling(self.contraction, errors, value))
        if needs_weights and not is_met:
            known = self._state_by_state(self._measured, value, start_error)
        elif self.is_guaranteed and not self.axes and not is_met:
            known = self._by_trial_gains(value, start_error)
        self._watch, points = self.goal.timer, len(self.values.values)
        self._at_start = start_error * self.process.least_stop / value if value > 0 else 0.0
        return Round(
            *(value, errors, self.contraction, lambda: policy, points, self.is_guaranteed, known),
            start_error=start_error,
        )

    def proceed(self, margins: Margins, excess: float) -> bool:
        errors, at_nodes = self._measured.errors, max(self._measured.at_nodes, self._at_start)
        width = errors.below + errors.above + 2 * self._at_start
        self._widths.append(width)
        if width > 0.9 * min(self._widths[:-_PATIENCE], default=math.inf):
            self.obstacle = "further rounds did not narrow them."
            return False
        if self._work > self._most_work:
            self.obstacle = _AT_LIMIT
            return False
        if self._unsettled > width / 8:
            return True
        more_steps = 8 * at_nodes > max(min(width, excess * self._allowed), self._allowed)
        if more_steps := more_steps and self.steps < _MOST_STEPS[self.process.parts]:
            self.steps *= 2
        more_knots = width > 5 * at_nodes and self._refine()
        self.obstacle = _AT_LIMIT
        return more_steps or more_knots

    def _measure(self) -> Measurement:
        backup = partial(self._backup, self.values, 2 * self.steps)
        if self.is_guaranteed:
            return group_errors.guaranteed(self.values, backup, self._enclosure)
        return group_errors.estimated(self.values, backup)

    def _start_error(self, policy: GreedyPolicy) -> float:
        """A discounted value takes one more stage from the start ages, on a mesh of its own."""
        process = self.process
        if not process.rate or (process.is_plain and not self.is_guaranteed):
            return 0.0
        starts = [np.where(replaced, 0.0, process.start) for replaced in policy.candidates()]
        return max(
            group_errors.at_start(self.values, ages, 8 * self.steps, self.is_guaranteed)
            for ages in np.unique(np.sort(starts), axis=0)
        )

    def _size(self, knots: int) -> int:
        return math.comb(knots + self.axes - 1, self.axes)

    def _settled(
        self, first: GroupValues, rebate: Floats | float = 0.0
    ) -> tuple[GroupValues, float]:
        """Relative value iteration, with the gain in the slot of new parts, whose value is 0."""
        process, knots = self.process, first.knots
        paths = self._paths(first, self.steps, knots)
        points = ordered_points(len(knots), self.axes)
        most_gain, cycle = 1.1 * process.block_policy.gain, process.block_policy.cycle

        def unpacked(vector: Floats) -> GroupValues:
            gain = min(max(float(vector[0]) / cycle, 0.0), most_gain)
            return replace(first, gain=gain, values=np.append(0.0, vector[1:]))

        def step(vector: Floats) -> Floats:
            values = unpacked(vector)
            cost, _, duration = self._waits(values, paths, points)
            self._work += len(points) * (paths.times.size // 2) * 2**process.parts
            cost = cost - rebate
            change = cost[0] / max(duration[0], 1e-3 * cycle)
            after = cost - change * duration
            after[0] = (values.gain + change) * cycle
            return vector + (_DAMPING if self.axes else 1.0) * (after - vector)

        # A small grid is settled well, since that is cheap and starts the finer ones well.
        is_small = len(points) < _LARGE
        enough = min(self._allowed / 30, (1e-6 if is_small else 1e-4) * process.least_stop)
        enough = max(enough if self.axes else 0.0, 1e-12 * (process.full_stop + most_gain * cycle))
        vector = np.append(first.gain * cycle, first.values[1:])
        vector, change = settled(step, vector, enough, _SWEEPS * (1 + 4 * is_small), self._watch)
        return unpacked(vector), change

    def _state_by_state(self, measured: Measurement, value: float, start_error: float) -> Bounds:
        """What the errors do to the value, if each counts only where it was found.

        The largest errors lie along kinks that the parts seldom meet. Solving again, with each
        stage cheaper by the largest error near it, weighs them by how often they are met.
        """
        if measured.checks is None:
            return Bounds(0.0, math.inf)
        rebate = _CAUTION * largest_nearby(self.values, *measured.checks)
        if rebate.max() > self.process.least_stop / 2:  # stops could come to pay for themselves
            return Bounds(0.0, math.inf)
        cheaper, change = self._settled(self.values, rebate)
        margin = abs(value - GreedyPolicy(cheaper, measured.waits).start_value())
        margin += start_error + value * change / self.process.least_stop
        return Bounds(max(value - margin, 0.0), value + margin)

    def _by_trial_gains(self, value: float, start_error: float) -> Bounds:
        """For one part, a gain is too low if each wait leaves a cost, and too high if one gains.

        Scaling spreads the errors over the cost of a stop, and this over that of a whole cycle.
        """
        values, errors = self.values, self._measured.errors
        points = ordered_points(len(values.knots), 0)
        paths = self._paths(values, 2 * self.steps, values.knots[:1])
        cycle_cost = values.gain * self._waits(values, paths, points).duration[0]
        if not (error := 1.1 * max(errors.below, errors.above)) < cycle_cost:
            return Bounds(0.0, math.inf)
        low, high = 1 - error / cycle_cost, 1 + error / cycle_cost
        (least, _), (_, most) = (
            self._in_pieces(
                partial(replace(values, gain=share * values.gain).enclosure, paths), points
            )
            for share in (low, high)
        )
        return Bounds(
            low * (value - start_error) if least[0] > 0 else 0.0,
            high * (value + start_error) if most[0] < 0 else math.inf,
        )

    def _backup(self, values: GroupValues, steps: int, ages: Floats, points: Any) -> Waits:
        return self._waits(values, self._paths(values, steps, ages), points)

    def _paths(self, values: GroupValues, steps: int, ages: Floats) -> Paths:
        mesh = self.process.grid_mesh(steps, ages)
        if not self.axes and not self.process.is_smooth:  # the best wait may lie between two times
            mesh = np.union1d(mesh, min(values.wait_from(np.zeros(1))[1], mesh[-1]))
        return Paths(self.process, values.knots, ages, mesh)

    def _enclosure(self, ages: Floats, points: Any) -> Floats:
        paths = self._paths(self.values, 2 * self.steps, ages)
        return self._in_pieces(partial(self.values.enclosure, paths), points)

    def _waits(self, values: GroupValues, paths: Paths, points: Any) -> Waits:
        return Waits(*self._in_pieces(partial(values.waits, paths), points))

    def _in_pieces(self, operator: Callable[[Any], Any], points: Any) -> Any:
        """For the kept parts of each point, and a new one."""
        rows = np.column_stack([points, np.zeros(len(points), dtype=np.int64)])

        def piece(first: int) -> Any:
            self._watch.require_time()
            return operator(rows[first : first + _CHUNK])

        pieces, rest = [piece(0)], range(_CHUNK, len(rows), _CHUNK)
        if not rest:
            return pieces[0]
        with ThreadPoolExecutor(self.goal.threads) as pool:
            return np.concatenate([*pieces, *pool.map(piece, rest)], axis=1)

    def _refine(self) -> bool:
        """Halve the intervals with the largest errors, as far as there is room."""
        old, errors = self.values, self._measured.by_interval
        if not errors.any():
            return False
        worst, slight = errors.max(), max(self._allowed / 8, 2 * self._measured.at_nodes)
        count = (errors >= max(worst / 8, min(slight, worst / 2))).sum()
        knots = halved(
            old.knots, np.argsort(-errors)[: min(count, self.most_knots - len(old.knots))]
        )
        if len(knots) == len(old.knots):
            return False
        require_memory(
            8 * self.axes * (6 * len(knots) ** self.axes + 3 * self._size(2 * len(knots))),
            f"The grid has {self._size(len(knots)):,} points",
            "Raise the tolerance, or lower the option max_points.",
        )
        cost = self._backup(old, self.steps, knots, ordered_points(len(knots), self.axes)).cost
        self.values = replace(old, knots=knots, values=cost - cost[0])
        return True
