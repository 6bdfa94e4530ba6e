"""Solve the group model by the general algorithm, on a grid of ages that is refined as needed.

`dynamics` states the Bellman equation. Each round solves it on the grid by relative value
iteration: with c the cost to go under the gain g, t the discounted time to the next stop, and 0
for new parts, a sweep sets

    g <- g + c(0) / t(0),        W(r) <- c(r) - t(r) c(0) / t(0).

The round then measures the errors T V - V, and halves the intervals of age or the steps of time
that cause the most.
"""

import math
from bisect import bisect
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.core.limits import require_memory
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result, build_result
from maintmodels.core.timer import Timer
from maintmodels.core.validation import Counting
from maintmodels.group import errors
from maintmodels.group.dynamics import GroupProcess, GroupValues, Paths, Waits, ordered_points
from maintmodels.group.model import Group
from maintmodels.group.policy import AgeRule, GreedyPolicy, GroupPolicy
from maintmodels.semi_markov import algorithm
from maintmodels.semi_markov.algorithm import Contraction, Margins, Round
from maintmodels.semi_markov.anderson import FixedPointIteration

#: By the number of parts: the first knots along an axis, and the first and most steps of time.
_FIRST_KNOTS = {1: 3, 2: 33, 3: 17, 4: 13, 5: 11}
_FIRST_STEPS = {1: 512, 2: 256, 3: 96, 4: 64, 5: 48}
_MOST_STEPS = {1: 2**17, 2: 4096, 3: 1536, 4: 512, 5: 384}
_MOST_KNOTS = 1025
#: From so many points on, a grid is costly to work on.
_LARGE = 1200
#: Points between two looks at the clock.
_CHUNK = 500
#: The most sweeps in a round, on a small grid and on a large one.
_SMALL_SWEEPS, _LARGE_SWEEPS = 200, 40
_DAMPING = 0.9
#: Rounds that may pass without narrowing the bounds by a tenth.
_PATIENCE = 4
#: Between the points where they were measured, errors are taken to be up to this much larger.
_CAUTION = 1.5
#: Where every set of parts is a choice, the sweeps may try so many for each of `max_points`.
_SETS_PER_POINT = 4000
#: The relative error of the quadrature behind a closed form is far below this.
_QUADRATURE = 1e-10
_NOT_NEGATIVE = Bounds(0.0, math.inf)


class Options(algorithm.Options):
    #: The interpolation's error is estimated on a finer grid, or guaranteed by monotonicity.
    error: Literal["estimated", "guaranteed"] = "estimated"
    #: The grid is not refined past so many points.
    max_points: Counting = 25_000
    #: Steps of value iteration in a round, at most. By default, by the size of the grid.
    sweeps: Counting | None = None


def solve(model: Group, goal: SolveOptions, options: Options) -> Result:
    process = GroupProcess(model)
    if process.runs_to_failure:
        return _run_to_failure(process, goal)
    process.check()
    if process.parts > 1 and not model.setup_cost:
        one = solve(model.with_one_new_part(), goal, options)
        assert isinstance(one.policy, GroupPolicy)
        rule = AgeRule(process, one.policy.wait_when_new)
        if rule.suits_start:
            return _part_by_part(rule, one)
    contraction, details = _contraction(process)
    scheme = _Scheme(process, contraction, goal, options)
    run = algorithm.solve(scheme, goal, options)
    best, notes = run.best, []
    if options.error == "guaranteed" and not scheme.is_guaranteed:
        notes.append(
            f"The hazard falls from the age {process.hazard_falls_at:.4g}, so the values need not "
            "rise with age, and their error can only be estimated."
        )
    if process.rate:
        details["theorem_width"] = best.margins.below + best.margins.above
    details |= scheme.iteration.details
    policy, value = best.round.policy(), best.round.value
    return algorithm.result_of(run, model, goal, policy, value, details=details, notes=notes)


class _Scheme:
    def __init__(
        self, process: GroupProcess, contraction: Contraction, goal: SolveOptions, options: Options
    ) -> None:
        self.process, self.contraction, self.goal = process, contraction, goal
        self.is_guaranteed = options.error == "guaranteed" and process.is_oldest_first
        self.axes = process.parts - 1
        self.iteration, self.most_sweeps = FixedPointIteration(options.acceleration), options.sweeps
        fitting = bisect(range(1, _MOST_KNOTS + 1), options.max_points, key=self._size)
        self.most_knots = max(fitting, 3)
        count = min(_FIRST_KNOTS[process.parts], self.most_knots)
        knots = process.first_knots(count, goal.tolerance)
        blank = np.zeros(self._size(len(knots)))
        # Far out in a long tail, each knot is many times the last, and a curvature would overshoot.
        overshoots = process.hazard.has_long_tail and not process.is_oldest_first
        is_curved = not (self.is_guaranteed or overshoots)
        self.values = GroupValues(process, knots, process.block_policy.gain, blank, is_curved)
        self.steps = _FIRST_STEPS[process.parts]
        self._timer = Timer()  # the first round is short, and there is no answer without it
        #: The errors' span that the tolerance allows.
        self._allowed = goal.tolerance * process.least_stop
        self._widths: list[float] = []
        self._next_stall_test = 0
        #: The sets of parts that the sweeps have tried, over all points and times.
        self._work = 0
        self._most_work = _SETS_PER_POINT * options.max_points
        #: The error of each stage that would do as much to the value as that of the first does.
        self._at_start = 0.0

    def step(self) -> Round:
        self.values, self._change = self._iterated(self.values, self.most_sweeps)
        if self.is_guaranteed:
            self.values = errors.rising(self.values)
        self._measured = self._measure()
        policy = GreedyPolicy(self.values, self._measured.waits)
        value, start_error = policy.start_value(), self._start_error(policy)
        known = self._further_bounds(value, start_error)
        self._timer = self.goal.timer
        self._at_start = start_error * self.process.least_stop / value if value > 0 else 0.0
        return Round(
            value=value,
            errors=self._measured.errors,
            contraction=self.contraction,
            policy=lambda: policy,
            points=len(self.values.values),
            is_proven=self.is_guaranteed,
            known=known,
            start_error=start_error,
        )

    def proceed(self, margins: Margins, excess: float) -> str | None:
        measured = self._measured
        width = measured.errors.below + measured.errors.above + 2 * self._at_start
        is_iterating = self._change > width / 8
        # Rounds of a few sweeps are tested together, or they would seem to have stalled.
        if is_iterating and self.most_sweeps and self.iteration.sweeps < self._next_stall_test:
            return None
        self._next_stall_test = self.iteration.sweeps + _LARGE_SWEEPS
        self._widths.append(width)
        if algorithm.has_stalled(self._widths, _PATIENCE):
            return algorithm.NO_PROGRESS
        if self._work > self._most_work and not self.process.is_oldest_first:
            return algorithm.GRID_AT_LIMIT
        if is_iterating:
            return None
        at_nodes = max(measured.at_nodes, self._at_start)
        needs_steps = 8 * at_nodes > max(min(width, excess * self._allowed), self._allowed)
        more_steps = needs_steps and self.steps < _MOST_STEPS[self.process.parts]
        if more_steps:
            self.steps *= 2
        more_knots = width > 5 * at_nodes and self._refine()
        return None if more_steps or more_knots else algorithm.GRID_AT_LIMIT

    def _measure(self) -> errors.Measurement:
        backup = partial(self._backup, self.values, 2 * self.steps)
        if self.is_guaranteed:
            return errors.guaranteed(self.values, backup, self._enclosure)
        return errors.estimated(self.values, backup)

    def _start_error(self, policy: GreedyPolicy) -> float:
        """A discounted value takes one more stage from the start ages, on a mesh of its own."""
        process = self.process
        if not process.rate or (process.is_plain and not self.is_guaranteed):
            return 0.0
        starts = [np.where(replaced, 0.0, process.start) for replaced in policy.candidates()]
        return max(
            errors.at_start(self.values, ages, 8 * self.steps, self.is_guaranteed)
            for ages in np.unique(np.sort(starts), axis=0)
        )

    def _size(self, knots: int) -> int:
        return math.comb(knots + self.axes - 1, self.axes)

    def _iterated(
        self, first: GroupValues, sweeps: int | None, rebate: Floats | float = 0.0
    ) -> tuple[GroupValues, float]:
        """Relative value iteration, with the gain in the place of new parts, whose value is 0."""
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

        # A small grid is solved well, since that is cheap and starts the finer ones well.
        is_small = len(points) < _LARGE
        enough = min(self._allowed / 30, (1e-6 if is_small else 1e-4) * process.least_stop)
        enough = max(enough if self.axes else 0.0, 1e-12 * (process.full_stop + most_gain * cycle))
        vector = np.append(first.gain * cycle, first.values[1:])
        sweeps = sweeps or (_SMALL_SWEEPS if is_small else _LARGE_SWEEPS)
        vector, change = self.iteration.run(step, vector, enough, sweeps, self._timer)
        return unpacked(vector), change

    def _further_bounds(self, value: float, start_error: float) -> Bounds:
        """Two that take work, for where the bounds by scaling are too wide."""
        if self.goal.is_met(algorithm.by_scaling(self.contraction, self._measured.errors, value)):
            return _NOT_NEGATIVE
        # Where a hazard falls, the grid reaches ages that are hardly ever met.
        if len(self.values.values) >= _LARGE or not self.process.is_oldest_first:
            return self._state_by_state(self._measured, value, start_error)
        if self.is_guaranteed and not self.axes:
            return self._by_trial_gains(value, start_error)
        return _NOT_NEGATIVE

    def _state_by_state(
        self, measured: errors.Measurement, value: float, start_error: float
    ) -> Bounds:
        """What the errors do to the value, if each counts only where it was found.

        The largest errors lie along kinks that the parts seldom meet. Solving again, with each
        stage cheaper by the largest error near it, weighs them by how often they are met.
        """
        if measured.checks is None:
            return _NOT_NEGATIVE
        rebate = _CAUTION * errors.largest_nearby(self.values, *measured.checks)
        if rebate.max() > self.process.least_stop / 2:  # stops could come to pay for themselves
            return _NOT_NEGATIVE
        cheaper, change = self._iterated(self.values, None, rebate)
        margin = abs(value - GreedyPolicy(cheaper, measured.waits).start_value())
        if self._change > self._allowed / 30:  # too few sweeps: their error could hide the rebate
            change += self._change
        margin += start_error + value * change / self.process.least_stop
        return Bounds(max(value - margin, 0.0), value + margin)

    def _by_trial_gains(self, value: float, start_error: float) -> Bounds:
        """For one part, a gain is too low if each wait leaves a cost, and too high if one gains.

        Scaling spreads the errors over the cost of a stop, and this over that of a whole cycle.
        """
        values = self.values
        error = 1.1 * max(self._measured.errors.below, self._measured.errors.above)
        new_part = np.zeros((1, 1), dtype=np.int64)
        paths = self._paths(values, 2 * self.steps, values.knots[:1])
        cycle_cost = values.gain * values.waits(paths, new_part).duration[0]
        if not error < cycle_cost:
            return _NOT_NEGATIVE
        low, high = 1 - error / cycle_cost, 1 + error / cycle_cost
        least, _ = replace(values, gain=low * values.gain).enclosure(paths, new_part)
        _, most = replace(values, gain=high * values.gain).enclosure(paths, new_part)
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
            self._timer.require_time()
            return operator(rows[first : first + _CHUNK])

        pieces, rest = [piece(0)], range(_CHUNK, len(rows), _CHUNK)
        if not rest:
            return pieces[0]
        with ThreadPoolExecutor(self.goal.threads) as pool:
            return np.concatenate([*pieces, *pool.map(piece, rest)], axis=1)

    def _refine(self) -> bool:
        """Halve the intervals with the largest errors, as far as there is room."""
        old, sizes = self.values, self._measured.by_interval
        if not sizes.any():
            return False
        worst, slight = sizes.max(), max(self._allowed / 8, 2 * self._measured.at_nodes)
        count = (sizes >= max(worst / 8, min(slight, worst / 2))).sum()
        count = min(count, self.most_knots - len(old.knots))
        knots = errors.halved(old.knots, np.argsort(-sizes)[:count])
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


def _contraction(process: GroupProcess) -> tuple[Contraction, dict[str, Any]]:
    """The policy to fall back on renews all parts at each failure, and plans no stop."""
    if not process.rate:
        return Contraction(least_cost=process.least_stop), {}
    run = process.hazard.cycle(process.rate, 0.0, math.inf, process.parts)
    most = (process.full_stop + process.failure_cost) / (process.rate * run.duration)
    contraction = algorithm.locally_contracting(process.least_stop, 0.0, most)
    return contraction, {"delta_1": run.failure, "n_0": contraction.steps}


def _part_by_part(policy: AgeRule, one: Result) -> Result:
    """The bounds of one part are factors that hold from any age, so they hold for the sum."""
    value = policy.start_value()
    share = value / one.value if one.value else 1.0
    lower, upper = (None if end is None else end * share for end in (one.lower, one.upper))
    return replace(
        one,
        value=value,
        lower=lower,
        upper=upper,
        decision=policy.first_decision(),
        notes=(*one.notes, "With no set-up cost to share, each part is replaced by its own age."),
        details={},
        tables={},
        policy=policy,
        model=policy.model,
    )


def _run_to_failure(process: GroupProcess, goal: SolveOptions) -> Result:
    policy = AgeRule(process, math.inf)
    value = policy.start_value()
    reason = "A failure costs no more than a planned replacement, and stops share no cost"
    if not process.hazard.ever_rises:
        reason = "The hazard never rises"
    return build_result(
        process.model,
        policy,
        goal,
        method="closed-form",
        sense="min",
        value=value,
        bounds=Bounds(value * (1 - _QUADRATURE), value * (1 + _QUADRATURE)),
        is_optimal=True,
        notes=[f"{reason}, so only failed parts are replaced."],
    )
