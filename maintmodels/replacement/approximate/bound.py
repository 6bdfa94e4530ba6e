"""A proven lower bound on the cost of a plant of any size, by splitting what its parts share.

The optimum of a part or a cluster is concave in its share of the set-up cost, as the least of
functions that are linear in it. So the chords between a few solved shares bound it from below,
and handing the cost out to the steepest chords first gives the best split that they can prove.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import SolverError, TooLargeError
from maintmodels.core.options import SolveOptions
from maintmodels.mdp import driver
from maintmodels.mdp.methods import FASTEST_EXACT
from maintmodels.replacement.approximate.clusters import Cut, clusters_of
from maintmodels.replacement.approximate.lagrangian import (
    Multipliers,
    PartValues,
    solve_parts,
)
from maintmodels.replacement.dynamics import Dynamics
from maintmodels.replacement.model import Replacement
from maintmodels.system.amounts import entries

#: The shares at which single parts are solved, as multiples of an even one.
_MULTIPLES = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 10.0)
#: Trial prices, as multiples of a typical one; then finer ones round the best.
_COARSE, _FINE = (0.01, 0.04, 0.15, 0.6, 2.5, 10.0), (0.5, 0.75, 1.4, 2.0)
_CLUSTER_TOLERANCE = 1e-3


class Bound:
    """Starts from single parts. `lower` is a cost, per unit of time if it is an average."""

    def __init__(self, plant: Dynamics, goal: SolveOptions) -> None:
        self.plant, self._goal = plant, goal
        self._rate = 1 / plant.model.step if plant.is_average else 1.0
        self._has_setup = any(entries(plant.model.setup_cost))
        self._latest: PartValues | None = None
        self._tried: list[Any] = []
        self.lower, self.source = -np.inf, "single parts"
        self.multipliers = Multipliers(np.full(plant.part_count, 1 / plant.part_count))
        self._try(self.multipliers)
        if plant.model.failures != "independent" and plant.has_life.sum() > 1:
            self._search_price("sparing", 1.0)
        if plant.crew < plant.part_count:
            self._search_price("crew", self._typical_price)
        if 0 < (plant.model.min_reliability or 0) < 1:
            hazards = np.minimum(1 / plant.remaining[plant.new], 1.0).sum()
            allowed = min(hazards, -plant.model.log_floor)
            self._search_price("floor", self._typical_price * hazards / allowed)
        if self._has_setup and plant.part_count > 1:
            self._search_shares()

    def tighten(self, most_states: float, rounds: int = 2) -> None:
        """Solve clusters of up to so many states exactly, as far as time allows."""
        clusters = clusters_of(self.plant, most_states)
        is_valid = len(clusters) == 1 or self.plant.model.failures == "independent"
        is_new = clusters not in self._tried
        largest = max(self.plant.sizes[cluster].max() for cluster in clusters)
        if is_valid and is_new and largest <= most_states:
            self._tried.append(clusters)
            with suppress(TooLargeError, SolverError, TimeoutError):
                self._solve_clusters(Cut(self.plant.model, clusters), rounds)

    def _solve_clusters(self, cut: Cut, rounds: int) -> None:
        count, prices = len(cut.clusters), replace(self.multipliers, floor=0.0)
        solved: dict[Any, dict[float, float]] = {}
        if count == 1:
            prices = replace(prices, crew=0.0)
        tolerance = self._goal.tolerance / 2 if count == 1 else _CLUSTER_TOLERANCE
        goal = replace(self._goal, tolerance=tolerance)

        def solve(shares: Floats) -> None:
            for index, share in enumerate(shares.tolist()):
                known = solved.setdefault(cut.kind(index), {})
                if all(abs(share - other) > 0.02 * share for other in known):
                    goal.timer.require_time()
                    model = cut.model_of(index, share, prices.crew)
                    known[share] = _proven_lower(model, goal)
                    goal.timer.show("lower bound", index + 1, count)

        shares = np.array([self.multipliers.shares[cluster].sum() for cluster in cut.clusters])
        shares = (shares + 1 / count) / 2
        is_shared = self._has_setup and count > 1
        trials = [shares, 0 * shares, np.minimum(2 * shares, 1.0)] if is_shared else [shares]
        for _ in range(len(trials) + rounds * is_shared):
            solve(trials.pop(0) if trials else shares)
            curves = [sorted(solved[cut.kind(index)].items()) for index in range(count)]
            if sum(curve[0][0] for curve in curves) > 1 + 1e-12:
                continue
            shares, total = best_split([np.array(curve).T for curve in curves])
            if (lower := total - self._rate * prices.constant(self.plant)) > self.lower:
                largest = max(map(len, cut.clusters))
                source = f"{count} clusters of up to {largest} parts"
                self.lower, self.source = lower, source if count > 1 else "the whole plant"

    @cached_property
    def _typical_price(self) -> float:
        now = self.plant.at(0)
        dearest = max(
            np.abs(own[np.isfinite(own)]).max() for own in (now.action_costs, now.operating_costs)
        )
        return float(now.least_access.mean() + now.setup + dearest) or 1.0

    def _try(self, split: Multipliers) -> Floats:
        self._latest = solve_parts(self.plant, split, self._goal.timer, self._latest)
        lower = self._rate * (self._latest.lower.sum() - split.constant(self.plant))
        if lower > self.lower and split.shares.sum() <= 1 + 1e-12:
            self.lower, self.multipliers = float(lower), split
        return self._latest.lower

    def _search_price(self, key: str, typical: float) -> None:
        for multiples in (_COARSE, _FINE):
            for multiple in multiples:
                if typical and not self._goal.timer.expired:
                    changes: Any = {key: typical * multiple}
                    self._try(replace(self.multipliers, **changes))
            typical = getattr(self.multipliers, key)

    def _search_shares(self) -> None:
        parts, prices = self.plant.part_count, self.multipliers
        shares, values = np.unique(np.minimum(np.append(_MULTIPLES, parts) / parts, 1.0)), []
        for share in shares:
            if self._goal.timer.expired:
                return
            values.append(self._try(replace(prices, shares=np.full(parts, share))))
        best, _ = best_split([np.array([shares, own]) for own in np.array(values).T])
        self._try(replace(prices, shares=best))


def _proven_lower(model: Replacement, goal: SolveOptions) -> float:
    result = driver.solve(model, FASTEST_EXACT, goal)
    return (
        result.lower
        if result.bounds_are == "proven" and result.lower is not None
        else model.least_cost
    )


def best_split(curves: Sequence[Floats]) -> tuple[Floats, float]:
    """Shares that sum to at most 1, and the bound that they prove.

    A curve has a row of shares, in order, and a row of lower bounds on a concave function there.
    """
    shares = np.array([curve[0, 0] for curve in curves])
    chords = [
        (-rise / width, index, width)
        for index, curve in enumerate(curves)
        for width, rise in np.diff(curve).T
    ]
    for _, index, width in sorted(chords):
        shares[index] += min(width, max(1 - shares.sum(), 0.0))
    pairs = zip(shares, curves, strict=True)
    return shares, float(sum(np.interp(share, *curve) for share, curve in pairs))
