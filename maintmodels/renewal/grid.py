"""A Markov renewal process on one grid: how it contracts, and how far V1 is from T V."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.core.timer import Timer
from maintmodels.core.validation import ROUNDING, FieldError
from maintmodels.renewal.dynamics import Listing, listing, state_of
from maintmodels.renewal.model import Grid, RenewalProcess
from maintmodels.semi_markov.algorithm import Contraction, Errors, contracting, locally_contracting
from maintmodels.semi_markov.dynamics import Choices

#: Of the states beyond the grid that can follow its points, the errors are measured at so many.
_MOST_OUTSIDE = 200
_LOCAL_KEYS = ("least_cost", "fallback_cost", "fallback_discount")
#: A stage whose expected discount factor is above this counts as taking no time.
_INSTANT = 1 - 1e-12


class Approximation:
    """`listed` is what happens at the grid's points, if a coarser grid's check has found that."""

    def __init__(
        self,
        process: RenewalProcess,
        grid: Grid,
        by_monotonicity: bool,
        timer: Timer,
        listed: Listing | None = None,
    ) -> None:
        self.process, self.grid, self._timer = process, grid, timer
        self.points = grid.points()
        listed = listed or self._listed(self.points)
        self.choices = listed.on(grid)
        self.contraction = _contraction(process, self.choices)
        self.start = np.array(state_of(process, process.start), dtype=float).reshape(1, -1)
        following = np.vstack([self.start, listed.following])
        outside = np.unique(following[grid.is_outside(following)], axis=0)

        # A subclass may interpolate in a way that leaves the range of a cell's corners.
        is_enclosed = type(grid) is Grid and not outside.size
        self._is_finite = is_enclosed and all(grid.is_whole)
        self.is_guaranteed = self._is_finite or (is_enclosed and by_monotonicity)
        is_stated = process.max_discount is not None or process.fallback_discount is not None
        self.is_proven = self._is_finite or (self.is_guaranteed and is_stated)
        self.notes = []
        if outside.size:
            self.notes.append(
                "Some states lie outside the grid, where the values are held constant."
            )
        if self.is_guaranteed and not self.is_proven:
            self.notes.append("The bounds would be proven if the process stated how it contracts.")

        self.finer, self.finer_listed = grid.refined(), None
        #: The choices of the states where the errors are measured, and those states' weights.
        self._checks: list[tuple[Choices, Any]] = []
        if not self.is_guaranteed:
            self.finer_listed = self._listed(self.finer.points())
            spread = np.linspace(0, len(outside) - 1, min(len(outside), _MOST_OUTSIDE)).astype(int)
            others = np.vstack([self.start, outside[spread]])
            self._checks = [
                (self.finer_listed.on(grid), grid.weights(self.finer.points())),
                (self._listed(others).on(grid), grid.weights(others)),
            ]

    def errors(self, before: Floats, after: Floats) -> Errors:
        """Between T V and V1, where `before` and `after` are V and V1 at the points."""
        below = above = factor = 0.0
        for choices, weights in self._checks or [(self.choices, None)]:
            totals = choices.totals(before)
            error = choices.least(totals) - (after if weights is None else weights @ after)
            below, above = max(below, -float(error.min())), max(above, float(error.max()))
            factor = max(factor, float(choices.factor[choices.best(totals)].max()))
        if self._is_finite or not self.is_guaranteed:
            return Errors(below, above, policy_factor=factor)
        # Where both are monotone, T V and V1 lie between the least and most of a cell's corners.
        widest = self._widest_cell(after + error)
        factor = self.contraction.factor if self.process.max_discount else 1.0
        return Errors(below + widest, above + widest, policy_factor=factor)

    def unordered_axis(self, *values: Floats) -> int | None:
        """An axis along which these values neither all rise nor all fall."""
        noise = ROUNDING * np.abs(values).max()
        for axis in self._continuous_axes:
            steps = np.array([np.diff(self._tensor(own), axis=axis) for own in values])
            if (steps > noise).any() and (steps < -noise).any():
                return axis
        return None

    def check_monotone(self, values: Floats) -> None:
        if (axis := self.unordered_axis(values)) is not None:
            problem = f"is not so: the values both rise and fall along axis {axis}. Remove it."
            raise FieldError("monotone", problem)

    @property
    def _continuous_axes(self) -> list[int]:
        axes = zip(self.grid.axes, self.grid.is_whole, strict=True)
        return [i for i, (axis, is_whole) in enumerate(axes) if not is_whole and len(axis) > 1]

    def _tensor(self, values: Floats) -> Floats:
        return values.reshape([len(axis) for axis in self.grid.axes])

    def _widest_cell(self, values: Floats) -> float:
        lowest = highest = self._tensor(values)
        for axis in self._continuous_axes:
            lowest = sliding_window_view(lowest, 2, axis).min(axis=-1)
            highest = sliding_window_view(highest, 2, axis).max(axis=-1)
        return float((highest - lowest).max())

    def _listed(self, points: Floats) -> Listing:
        states = [self.process.grid.as_state(point) for point in points.tolist()]
        return listing(self.process, states, self._timer)


def _contraction(process: RenewalProcess, choices: Choices) -> Contraction:
    """As stated, and checked against the `choices`; or else as they show it."""
    cost, factor = choices.cost, choices.factor
    if process.max_discount is not None:
        if not factor.max() - ROUNDING <= process.max_discount < 1 or factor.max() >= 1:
            problem = f"must be below 1, and at least {factor.max():.9g}, which a stage has."
            raise FieldError("max_discount", problem)
        # Costs between the points may be lower, so no least cost is taken from them.
        return contracting(max(process.max_discount, factor.max()), min(cost.min(), 0), cost.max())
    if any(getattr(process, key) is not None for key in _LOCAL_KEYS):
        return _as_stated(process, choices)
    if factor.max() <= _INSTANT:
        return contracting(float(factor.max()), float(cost.min()), float(cost.max()))
    return _as_found(choices)


def _as_stated(process: RenewalProcess, choices: Choices) -> Contraction:
    for key in _LOCAL_KEYS:
        if getattr(process, key) is None:
            raise FieldError(key, f"is missing. State all of {', '.join(_LOCAL_KEYS)}, or none.")
    least, most, discount = (float(getattr(process, key)) for key in _LOCAL_KEYS)
    slope, cost, factor = process.least_cost_slope, choices.cost, choices.factor
    if least + slope <= 0:
        raise FieldError("least_cost", "plus least_cost_slope must be above 0.")
    if (cost + ROUNDING * (abs(least) + abs(slope)) < least + slope * factor).any():
        raise FieldError("least_cost", "is too high: some stage costs less. Lower it.")
    is_fallback = (cost <= most * (1 + ROUNDING)) & (factor <= discount + ROUNDING)
    if discount == 1 or not np.logical_or.reduceat(is_fallback, choices.first).all():
        raise FieldError(
            "fallback_discount",
            "must be below 1, and each state needs an action within both it and fallback_cost.",
        )
    return locally_contracting(least, slope, most / (1 - discount))


def _as_found(choices: Choices) -> Contraction:
    cost, factor = choices.cost, choices.factor
    is_instant = factor > _INSTANT
    slack = np.where(is_instant, 1.0, 1 - factor)
    for_ever = choices.least(np.where(is_instant, np.inf, np.maximum(cost, 0) / slack))
    if (at_once := float(cost[is_instant].min())) <= 0 or np.isinf(for_ever).any():
        raise InputError(
            "The process does not contract, even locally: a stage that is not discounted must "
            "cost more than 0, and each state needs an action that is discounted."
        )
    slope = max(float(((at_once - cost) / slack).max()), 0.0)
    if (
        cost.min() > 0 and at_once < 10 * cost.min()
    ):  # a constant floor then gives the better bounds
        at_once, slope = float(cost.min()), 0.0
    return locally_contracting(at_once - slope, slope, float(for_ever.max()))
