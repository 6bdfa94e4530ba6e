"""Solve a user's own Markov renewal process by the general algorithm, on grids.

    (T V)(x) = min over actions of  cost + sum over outcomes of  probability x discount x V(next)

V1 interpolates T V between the points of a grid. The rounds stay on one grid until the error of
interpolation outweighs the change from V to V1, and then move to the next.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.timer import Timer
from maintmodels.core.validation import Counting, FieldError, Flag, brief
from maintmodels.renewal.dynamics import check
from maintmodels.renewal.grid import Approximation
from maintmodels.renewal.model import Grid, RenewalProcess
from maintmodels.renewal.policy import LookaheadPolicy
from maintmodels.semi_markov import algorithm
from maintmodels.semi_markov.algorithm import Errors, Margins, Round
from maintmodels.semi_markov.anderson import FixedPointIteration

#: The iteration gives up when so many rounds on one grid have not narrowed the bounds by a tenth.
_PATIENCE = 50
#: A step that changes the values by less than this share of their size has converged.
_CONVERGED = 1e-10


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


def solve(model: RenewalProcess, goal: SolveOptions, options: Options) -> Result:
    check(model)
    if options.error == "guaranteed" and not model.monotone:
        raise FieldError("error", "can be guaranteed only for a process that is `monotone`.")
    for grid in options.grids:
        if len(grid.axes) != len(model.grid.axes):
            raise FieldError("grids", f"{grid!r} must have {len(model.grid.axes)} axes.")
    scheme = _Scheme(model, goal, options)
    run = algorithm.solve(scheme, goal, options)
    best, notes = run.best, scheme.now.notes
    value, change = best.round.value, best.round.errors.rise + best.round.errors.fall
    if not run.has_converged and change > _CONVERGED * abs(value):
        notes.append("The values have not converged, so the value is the worst that it can be.")
        value = best.policy_cost.upper if best.policy_cost.upper < math.inf else best.optimum.upper
    details = {
        "alpha_1": best.round.contraction.factor,
        "n_0": best.round.contraction.steps,
        "actions_eliminated": len(scheme.now.choices.cost) - len(scheme.choices.cost),
        **scheme.iteration.details,
    }
    policy = best.round.policy()
    return algorithm.result_of(run, model, goal, policy, value, details=details, notes=notes)


class _Scheme:
    def __init__(self, process: RenewalProcess, goal: SolveOptions, options: Options) -> None:
        self.process, self.goal, self.options = process, goal, options
        self._by_monotonicity = bool(process.monotone) and options.error != "estimated"
        self._later: list[Grid] = list(options.grids or [process.grid])
        first = self._later.pop(0)
        # There is no answer without a first round, so that has no time limit.
        self.now = Approximation(process, first, self._by_monotonicity, Timer())
        #: Those of `now` that have not been eliminated.
        self.choices = self.now.choices
        self.values = np.full(len(self.now.points), max(self.now.contraction.values.lower, 0.0))
        self.iteration = FixedPointIteration(options.acceleration)
        self._errors = Errors()
        self._changes: list[float] = []

    def step(self) -> Round:
        now, before = self.now, self.values
        if self.options.sweeps > 1:
            rounding = 1e-14 * max(np.abs(before).max(), np.abs(self._backup(before)).max())
            sweeps = self.options.sweeps - 1
            before, _ = self.iteration.run(self._backup, before, rounding, sweeps, self.goal.timer)
        before = np.clip(before, *now.contraction.values)
        self.values = self._backup(before)
        self.iteration.sweeps += 1
        change = self.values - before
        if now.is_guaranteed and np.abs(change).max() <= _CONVERGED * np.abs(before).max():
            now.check_monotone(self.values)
        fall, rise = max(-float(change.min()), 0.0), max(float(change.max()), 0.0)
        self._errors = replace(now.errors(before, self.values), fall=fall, rise=rise)
        rounding = now.choices.rounding(before, self.values)
        below, above = self._errors.below + rounding, self._errors.above + rounding
        return Round(
            value=float((now.grid.weights(now.start) @ self.values)[0]),
            errors=replace(self._errors, below=below, above=above),
            contraction=now.contraction,
            policy=partial(LookaheadPolicy, self.process, now.grid, before),
            points=len(before),
            # The guarantee is for monotone values, which those of an early round need not be.
            is_proven=now.is_proven and now.unordered_axis(before, self.values) is None,
        )

    def proceed(self, margins: Margins, excess: float) -> str | None:
        errors = self._errors
        change, approximation = errors.rise + errors.fall, errors.below + errors.above
        if change > approximation / 4 or not (self._later or approximation):
            self._changes.append(change)
            is_stuck = not change or algorithm.has_stalled(self._changes, _PATIENCE)
            obstacle = algorithm.NO_PROGRESS if is_stuck else None
        else:
            obstacle = self._move_on()
        if self.options.eliminate and margins.below + margins.above < math.inf:
            at_least = self.choices.totals(self.values - margins.below)
            kept = self.choices.may_be_optimal(at_least, self.values + margins.above)
            self.choices = self.choices.only(kept)
        return obstacle

    def _move_on(self) -> str | None:
        """To the next of the user's grids, or else to a finer one; or give the obstacle."""
        old = self.now
        if self._later:
            grid, listed = self._later.pop(0), None
        elif len(old.points) < len(old.finer.points()) <= self.options.max_points:
            grid, listed = old.finer, old.finer_listed
        else:
            return algorithm.GRID_AT_LIMIT
        try:
            self.now = Approximation(
                self.process, grid, self._by_monotonicity, self.goal.timer, listed
            )
        except TooLargeError as error:
            return str(error)
        self.values = old.grid.weights(self.now.points) @ self.values
        self.choices = self.now.choices
        self._changes.clear()
        return None

    def _backup(self, values: Floats) -> Floats:
        return self.choices.least(self.choices.totals(values))
