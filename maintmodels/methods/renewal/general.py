"""Solve a user's own Markov renewal process by the general algorithm, on grids."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import PlainValidator

from maintmodels.errors import TooLargeError
from maintmodels.methods.goal import Goal
from maintmodels.methods.renewal import algorithm
from maintmodels.methods.renewal.algorithm import Round
from maintmodels.methods.renewal.bounds import Errors, Margins
from maintmodels.methods.renewal.constants import contraction_of, is_stated
from maintmodels.methods.renewal.settling import settled
from maintmodels.methods.result import Result
from maintmodels.models.renewal import Grid, RenewalProcess
from maintmodels.policies.renewal import LookaheadPolicy
from maintmodels.processes.choices import Choices
from maintmodels.processes.renewal import Listing, check, listing, state_of
from maintmodels.reliability.lives import Floats
from maintmodels.validation import Counting, FieldError, Flag, brief
from maintmodels.watch import Watch

#: Of the states beyond the grid that can follow its points, the errors are measured at so many.
_MOST_OUTSIDE = 200
#: The iteration gives up when so many rounds on one grid have not narrowed the bounds by a tenth.
_PATIENCE = 50
#: A step that changes the values by less than this share of their size finds them settled.
_SETTLED = 1e-10
_LEAVES_GRID = "Some next states lie outside the grid, where the values are taken to be level."


def _grids(given: Any) -> tuple[Grid, ...]:
    grids = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(grid, Grid) for grid in grids):
        raise ValueError(f"must be a Grid or a list of them, not {brief(given)}.")
    return grids


class Options(algorithm.Options):
    #: To use one after another, in place of the process's own. The last is then refined.
    grids: Annotated[tuple[Any, ...], PlainValidator(_grids)] = ()
    #: By default guaranteed if the process is `monotone`, and else estimated on a finer grid.
    error: Literal["estimated", "guaranteed"] | None = None
    #: No grid is refined past so many points.
    max_points: Counting = 20_000
    #: Steps of value iteration in a round, at most.
    sweeps: Counting = 200
    #: Whether to drop the actions that the bounds rule out.
    eliminate: Flag = True


def solve(model: RenewalProcess, goal: Goal, options: Options) -> Result:
    check(model)
    if options.error == "guaranteed" and not model.monotone:
        raise FieldError("error", "can be guaranteed only for a process that is `monotone`.")
    for grid in options.grids:
        if len(grid.axes) != len(model.grid.axes):
            raise FieldError("grids", f"{grid!r} must have {len(model.grid.axes)} axes.")
    scheme = _Scheme(model, goal, options)
    found = algorithm.run(scheme, goal, options)
    best, notes = found.best, dict.fromkeys(scheme.notes)
    value = best.round.value
    unsettled = best.round.errors.rise + best.round.errors.fall
    if found.ending not in ("bounds", "policy") and unsettled > _SETTLED * abs(value):
        notes["The values have not settled, so the value is the worst that it can be."] = None
        value = best.policy_cost if best.policy_cost < math.inf else best.optimum.upper
    contraction = best.round.contraction
    details = {
        "alpha_1": contraction.factor,
        "n_0": contraction.steps,
        "actions_eliminated": scheme.eliminated,
    }
    policy = best.round.policy()
    return algorithm.result_of(found, model, goal, policy, value, details=details, notes=(*notes,))


class _Scheme:
    def __init__(self, process: RenewalProcess, goal: Goal, options: Options) -> None:
        self.process, self.goal, self.options = process, goal, options
        self.is_guaranteed = bool(process.monotone) and options.error != "estimated"
        self.notes: list[str] = []
        self.eliminated = 0
        self._watch = Watch()  # there is no answer without a first round
        self._later = list(options.grids or [process.grid])
        self._start = np.array(state_of(process, process.start), dtype=float).reshape(1, -1)
        self._finer: tuple[Grid, Listing] | None = None
        self._take(self._later.pop(0))
        self.values = np.full(len(self.points), max(self.contraction.values.lower, 0.0))
        self._errors = Errors()

    def step(self) -> Round:
        process, grid, choices = self.process, self.grid, self.choices
        scale = max(float(np.abs(self.values).max()), float(np.abs(choices.cost).max()))
        before = self.values
        if self.options.sweeps > 1:
            sweeps, enough = self.options.sweeps - 1, 1e-14 * scale
            before, _ = settled(self._backup, before, enough, sweeps, self.goal.watch)
        before = np.clip(before, *self.contraction.values)
        after = self._backup(before)
        if self.checks is None:
            errors = self._guaranteed(before, after)
        else:
            errors = self._estimated(self.checks, before, after)
        change = after - before
        self._errors = replace(errors, fall=max(-change.min(), 0.0), rise=max(change.max(), 0.0))
        self.values, self._watch = after, self.goal.watch
        if self.checks is None and np.abs(change).max() <= _SETTLED * scale:
            self._check_monotone()
        return Round(
            value=float((grid.weights(self._start) @ after)[0]),
            errors=self._errors,
            contraction=self.contraction,
            policy=lambda: LookaheadPolicy(process, grid, before),
            points=len(after),
            is_proven=self._is_proven,
        )

    def proceed(self, margins: Margins, excess: float) -> bool:
        errors = self._errors
        unsettled, approximation = errors.rise + errors.fall, errors.below + errors.above
        if unsettled > approximation / 4 or not (self._later or approximation):
            self._changes.append(unsettled)
            if (
                unsettled >= 0.9 * min(self._changes[:-_PATIENCE], default=math.inf)
                or not unsettled
            ):
                return self._give_up("further rounds did not narrow them.")
        elif not self._move_on():
            return False
        if self.options.eliminate and margins.below + margins.above < math.inf:
            at_least = self.choices.totals(self.values - margins.below)
            kept = self.choices.may_be_optimal(at_least, self.values + margins.above)
            self.choices, self.eliminated = self.choices.only(kept), self.eliminated + (~kept).sum()
        return True

    def _move_on(self) -> bool:
        """To the next of the user's grids, or else to a finer one."""
        old, finer = self.grid, self._finer[0] if self._finer else self.grid.refined()
        grid = self._later.pop(0) if self._later else finer
        if grid is finer and not len(self.points) < len(grid.points()) <= self.options.max_points:
            return self._give_up("the grid is at its limit. Raise the tolerance, or max_points.")
        try:
            self._take(grid)
        except TooLargeError as error:
            return self._give_up(str(error))
        self.values = old.weights(self.points) @ self.values
        return True

    def _give_up(self, reason: str) -> bool:
        self.notes.append(f"The bounds don't meet the tolerance: {reason}")
        return False

    def _take(self, grid: Grid) -> None:
        """List the choices at the grid's points, and at those where its errors are measured."""
        is_listed = self._finer is not None and self._finer[0] is grid
        points = grid.points()
        own = self._finer[1] if self._finer and is_listed else self._listed(points)
        following = np.vstack([self._start, own.following])
        outside = np.unique(following[grid._outside(following)], axis=0)
        if outside.size:
            self.notes.append(_LEAVES_GRID)
        self.grid, self.points, self.choices = grid, points, own.on(grid)
        self.contraction = contraction_of(self.process, self.choices)
        self.eliminated, self._changes = 0, []
        self._all_choices = self.choices
        self.checks: list[tuple[Choices, Any]] | None = None
        # A subclass may interpolate in a way that leaves the range of a cell's corners.
        is_enclosed = type(grid) is Grid and not outside.size
        is_finite = is_enclosed and all(grid._is_whole)
        is_guaranteed = is_finite or (is_enclosed and self.is_guaranteed)
        self._is_proven = is_finite or (is_guaranteed and is_stated(self.process))
        if is_guaranteed:
            if not self._is_proven:
                self.notes.append("How the process contracts was read from the grid's points.")
            return
        finer = grid.refined()
        self._finer = finer, self._listed(finer.points())
        self.checks = [(self._finer[1].on(grid), grid.weights(finer.points()))]
        spread = np.linspace(0, len(outside) - 1, min(len(outside), _MOST_OUTSIDE)).astype(int)
        others = np.vstack([self._start, outside[spread]])
        self.checks.append((self._listed(others).on(grid), grid.weights(others)))

    def _listed(self, points: Floats) -> Listing:
        states = [self.process.grid._state(point) for point in points.tolist()]
        return listing(self.process, states, self._watch)

    def _backup(self, values: Floats) -> Floats:
        return self.choices.least(self.choices.totals(values))

    def _estimated(
        self, checks: list[tuple[Choices, Any]], before: Floats, after: Floats
    ) -> Errors:
        below = above = factor = 0.0
        for choices, weights in checks:
            totals = choices.totals(before)
            error = choices.least(totals) - weights @ after
            below, above = max(below, -error.min()), max(above, error.max())
            factor = max(factor, choices.factor[choices.best(totals)].max())
        return Errors(below, above, policy_factor=factor)

    def _guaranteed(self, before: Floats, after: Floats) -> Errors:
        """T V and V1 both lie between the least and the most of a cell's corners."""
        everything = self._all_choices
        exact = everything.least(everything.totals(before))
        most = _widest_cell(self.grid, exact)
        factor = self.process.max_discount or 1.0
        if all(self.grid._is_whole):
            factor = float(everything.factor[everything.best(everything.totals(before))].max())
        return Errors(most + float((after - exact).max()), most, policy_factor=factor)

    def _check_monotone(self) -> None:
        tensor = self.values.reshape([len(axis) for axis in self.grid.axes])
        noise = 1e-9 * np.abs(tensor).max()
        for axis in np.flatnonzero(np.logical_not(self.grid._is_whole)).tolist():
            steps = np.diff(tensor, axis=axis)
            if (steps > noise).any() and (steps < -noise).any():
                problem = f"is not so: the values both rise and fall along axis {axis}. Remove it."
                raise FieldError("monotone", problem)


def _widest_cell(grid: Grid, values: Floats) -> float:
    lowest = highest = values.reshape([len(axis) for axis in grid.axes])
    for axis, is_whole in enumerate(grid._is_whole):
        if not is_whole and lowest.shape[axis] > 1:
            lowest = sliding_window_view(lowest, 2, axis).min(axis=-1)
            highest = sliding_window_view(highest, 2, axis).max(axis=-1)
    return float((highest - lowest).max())
