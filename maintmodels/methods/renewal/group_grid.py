"""The group model's rounds: settle the values on a grid, measure their errors, and refine.

V1 is taken to be V itself, so the errors are those of T V - V: of the interpolation, of the
quadrature over time, and of the iteration, all in one.
"""

import math
from bisect import bisect
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from maintmodels.limits import require_memory
from maintmodels.methods.goal import Goal
from maintmodels.methods.renewal.algorithm import Round
from maintmodels.methods.renewal.bounds import Contraction, Errors, Margins
from maintmodels.methods.renewal.settling import settled
from maintmodels.policies.evaluation import Bounds
from maintmodels.policies.group import GreedyPolicy
from maintmodels.processes.group import GroupProcess, GroupValues, Paths, Waits, ordered_points
from maintmodels.reliability.lives import Floats
from maintmodels.watch import Watch

#: By the number of parts: the first knots along an axis, and the first and most steps of time.
_FIRST_KNOTS = {1: 3, 2: 33, 3: 13, 4: 9, 5: 8}
_FIRST_STEPS = {1: 512, 2: 256, 3: 64, 4: 48, 5: 32}
_MOST_STEPS = {1: 2**17, 2: 4096, 3: 1024, 4: 512, 5: 256}
_MOST_KNOTS = 1025
#: Of a finer grid with more points than this, a sample is looked at.
_MOST_CHECKS = 20_000
#: Points between two looks at the clock.
_CHUNK = 1000
_SWEEPS = 40
_DAMPING = 0.9


class GroupScheme:
    def __init__(
        self,
        process: GroupProcess,
        contraction: Contraction,
        goal: Goal,
        is_guaranteed: bool,
        max_points: int,
    ) -> None:
        self.process, self.contraction, self.goal = process, contraction, goal
        self.is_guaranteed, self.axes = is_guaranteed, process.parts - 1
        self.most_knots = max(bisect(range(1, _MOST_KNOTS + 1), max_points, key=self._size), 3)
        knots = process.first_knots(min(_FIRST_KNOTS[process.parts], self.most_knots))
        blank = np.zeros(self._size(len(knots)))
        self.values = GroupValues(process, knots, process.block_policy[0], blank, not is_guaranteed)
        self.steps = _FIRST_STEPS[process.parts]
        #: Why refining stopped, if it did.
        self.obstacle = ""
        self._watch = Watch()  # the first round is short, and there is no answer without it
        self._allowed = goal.tolerance * process.least_stop
        self._errors: list[float] = []
        self._unsettled = self._of_quadrature = 0.0
        self._by_interval = np.zeros(0)

    def step(self) -> Round:
        self._settle()
        values = self.values
        errors, waits = self._guaranteed() if self.is_guaranteed else self._estimated()
        self._errors.append(errors.below + errors.above)
        self._watch = self.goal.watch
        policy = GreedyPolicy(values, waits)
        return Round(
            value=policy._worth(),
            errors=errors,
            contraction=self.contraction,
            policy=lambda: policy,
            points=len(values.values),
            is_proven=self.is_guaranteed,
            known=Bounds(0.0, math.inf),
        )

    def proceed(self, margins: Margins, excess: float) -> bool:
        error = self._errors[-1]
        if len(self._errors) > 4 and error > 0.9 * min(self._errors[:-4]):
            self.obstacle = "further rounds did not narrow them."
            return False
        if self._unsettled > error / 4:
            return True
        more_steps = self._of_quadrature > max(error, self._allowed) / 4
        if more_steps := more_steps and self.steps < _MOST_STEPS[self.process.parts]:
            self.steps *= 2
        more_knots = self._of_quadrature < 0.7 * error and self._refine()
        self.obstacle = "the grid is at its limit. Raise the tolerance, or the option max_points."
        return more_steps or more_knots

    def _size(self, knots: int) -> int:
        return math.comb(knots + self.axes - 1, self.axes)

    def _settle(self) -> None:
        """Relative value iteration, with the gain in the slot of new parts, whose value is 0."""
        process, knots = self.process, self.values.knots
        paths = Paths(process, knots, knots, process.mesh(self.steps))
        points = ordered_points(len(knots), self.axes)
        block_gain, cycle, _ = process.block_policy

        def unpacked(vector: Floats) -> GroupValues:
            gain = min(max(float(vector[0]) / cycle, 0.0), 1.1 * block_gain)
            return replace(self.values, gain=gain, values=np.r_[0.0, vector[1:]])

        def step(vector: Floats) -> Floats:
            values = unpacked(vector)
            cost, _, duration = self._waits(values, paths, points)
            change = cost[0] / max(duration[0], 1e-3 * cycle)
            after = cost - change * duration
            after[0] = (values.gain + change) * cycle
            return vector + (_DAMPING if self.axes else 1.0) * (after - vector)

        # A coarse grid is settled well, since that is cheap and starts the finer ones well.
        is_small = len(points) < _CHUNK
        enough = min(self._allowed / 30, 1e-6 * process.least_stop if is_small else math.inf)
        enough = max(enough if self.axes else 0.0, 1e-12 * (process.full_stop + block_gain * cycle))
        first = np.r_[self.values.gain * cycle, self.values.values[1:]]
        sweeps = _SWEEPS * (5 if is_small else 1)
        vector, self._unsettled = settled(step, first, enough, sweeps, self._watch)
        self.values = unpacked(vector)

    def _estimated(self) -> tuple[Errors, Floats]:
        """On a grid and a mesh that are twice as fine. Also gives the waits at the nodes."""
        knots = self.values.knots
        finer = _halved(knots, np.arange(len(knots) - 1))
        points = ordered_points(len(finer), self.axes)
        between = (points % 2).sum(axis=1)
        wanted = max(_MOST_CHECKS, len(self.values.values)) / len(points)
        # Those with many new parts are few, but the most often met.
        is_taken = (between == 0) | ((points > 0).sum(axis=1) < 2)
        is_taken |= np.random.default_rng(0).random(len(points)) < wanted
        points, between = points[is_taken], between[is_taken]
        residual, waits = self._residual(finer, points)
        self._of_quadrature = _span(residual[between == 0])
        self._by_interval = np.zeros(len(knots) - 1)
        on_edges = points[between == 1]
        np.maximum.at(
            self._by_interval, on_edges[on_edges % 2 == 1] // 2, abs(residual[between == 1])
        )
        return _errors(residual.min(), residual.max()), waits[between == 0]

    def _guaranteed(self) -> tuple[Errors, Floats]:
        """V and T V both rise with each age, so within a cell they lie between two corners."""
        values, knots = self.values, self.values.knots
        points = ordered_points(len(knots), self.axes)
        residual, waits = self._residual(knots, points)
        self._of_quadrature = _span(residual)
        at_stops = values.tensor(values.at_stops(knots[points])[0])
        rise = at_stops[(slice(1, None),) * self.axes] - at_stops[(slice(None, -1),) * self.axes]
        if self.axes:
            self._by_interval = np.diff(at_stops, axis=0).reshape(len(knots) - 1, -1).max(axis=1)
        most = float(np.abs(rise).max())
        return _errors(residual.min() - most, residual.max() + most), waits

    def _residual(self, ages: Floats, points: Any) -> tuple[Floats, Floats]:
        """T V - V as far as it stems from keeping the parts of each point; and the waits."""
        values, process = self.values, self.process
        paths = Paths(process, values.knots, ages, process.mesh(2 * self.steps))
        found = self._waits(values, paths, points)
        at_stop, kept = values.at_stops(ages[points])
        residual = found.cost - at_stop
        # Where V replaces some of these parts, T V is not above V on their account.
        return np.where(kept == self.axes, residual, np.minimum(residual, 0.0)), found.wait

    def _waits(self, values: GroupValues, paths: Paths, points: Any) -> Waits:
        """For the kept parts of each point, and a new one."""
        rows = np.column_stack([points, np.zeros(len(points), dtype=np.int64)])

        def piece(first: int) -> Waits:
            if self._watch.expired:
                raise TimeoutError
            return values.waits(paths, rows[first : first + _CHUNK])

        pieces, rest = [piece(0)], range(_CHUNK, len(rows), _CHUNK)
        if not rest:
            return pieces[0]
        with ThreadPoolExecutor(self.goal.threads) as pool:
            return Waits(*np.concatenate([*pieces, *pool.map(piece, rest)], axis=1))

    def _refine(self) -> bool:
        """Halve the intervals with the largest errors, as far as there is room."""
        old, errors = self.values, self._by_interval
        if not self.axes or not errors.any():
            return False
        worst = errors.max()
        bar = max(worst / 8, min(self._allowed / (2 * self.axes), worst / 2))
        chosen = np.argsort(-errors)[: min((errors >= bar).sum(), self.most_knots - len(old.knots))]
        knots = _halved(old.knots, chosen)
        if len(knots) == len(old.knots):
            return False
        require_memory(
            8 * self.axes * (6 * len(knots) ** self.axes + 3 * self._size(2 * len(knots))),
            f"The grid has {self._size(len(knots)):,} points",
            "Raise the tolerance, or lower the option max_points.",
        )
        paths = Paths(self.process, old.knots, knots, self.process.mesh(self.steps))
        cost = self._waits(old, paths, ordered_points(len(knots), self.axes)).cost
        self.values = replace(old, knots=knots, values=cost - cost[0])
        return True


def _halved(knots: Floats, intervals: Any) -> Floats:
    return np.union1d(knots, (knots[intervals] + knots[intervals + 1]) / 2)


def _span(residual: Floats) -> float:
    return float(max(residual.max(), 0.0) - min(residual.min(), 0.0))


def _errors(least: float, most: float) -> Errors:
    return Errors(below=max(-float(least), 0.0), above=max(float(most), 0.0))
