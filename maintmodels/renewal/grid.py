"""A user's Markov renewal process on one grid, and how far interpolating on it is off."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from maintmodels.core.arrays import Floats
from maintmodels.core.timer import Timer
from maintmodels.core.validation import ROUNDING, FieldError
from maintmodels.renewal.constants import contraction_of, is_stated
from maintmodels.renewal.dynamics import Listing, listing, state_of
from maintmodels.renewal.model import Grid, RenewalProcess
from maintmodels.semi_markov.bounds import Errors
from maintmodels.semi_markov.dynamics import Choices

#: Of the states beyond the grid that can follow its points, the errors are measured at so many.
_MOST_OUTSIDE = 200


class Approximation:
    """`listed` is what happens at the grid's points, if a coarser grid's check has found that."""

    def __init__(
        self,
        process: RenewalProcess,
        grid: Grid,
        by_monotony: bool,
        timer: Timer,
        listed: Listing | None = None,
    ) -> None:
        self.process, self.grid, self.points, self._watch = process, grid, grid.points(), timer
        listed = listed or self._listed(self.points)
        self.choices = listed.on(grid)
        self.contraction = contraction_of(process, self.choices)
        self.start = np.array(state_of(process, process.start), dtype=float).reshape(1, -1)
        following = np.vstack([self.start, listed.following])
        outside = np.unique(following[grid._outside(following)], axis=0)

        # A subclass may interpolate in a way that leaves the range of a cell's corners.
        is_enclosed = type(grid) is Grid and not outside.size
        self._is_finite = is_enclosed and all(grid._is_whole)
        self.is_guaranteed = self._is_finite or (is_enclosed and by_monotony)
        self.is_proven = self._is_finite or (self.is_guaranteed and is_stated(process))
        self.notes = []
        if outside.size:
            self.notes.append("Some states lie outside the grid, where the values are made level.")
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
        axes = zip(self.grid.axes, self.grid._is_whole, strict=True)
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
        states = [self.process.grid._state(point) for point in points.tolist()]
        return listing(self.process, states, self._watch)
