"""Build a period's vectors one at a time, each where the error is largest (Gröger, 6.1.4).

This is the core of alpha-min and epsilon-min, by Dujardin, Dietterich and Chadès. The backed-up
value is known exactly at some points, and `formulations.best_belief_milp` bounds the error from
those. Find-best-belief adds the program's own answer as a further point, until the error at some
known point comes close enough to the bound. The bound holds at every round, so it holds at a cap.
"""

from dataclasses import replace

import numpy as np

from maintmodels.errors import SolverError, TooLargeError
from maintmodels.methods.goal import Goal
from maintmodels.methods.pomdp import recursion
from maintmodels.methods.pomdp.pruning import OutOfReach
from maintmodels.methods.pomdp.recursion import Solved, Wanted
from maintmodels.methods.pomdp.witness import names_a_solver
from maintmodels.processes.beliefs import Beliefs, Layer, Plans, joined
from maintmodels.reliability.lives import Floats
from maintmodels.validation import Chance, Counting, Description

#: The program has a dense row and a binary variable for each state of a block.
MAX_MILP_STATES = 1000
#: Smaller chances in a point are set to 0, since the program's M grows with their inverse.
_LEAST_CHANCE = 1e-3
#: The solver may stop this close to the program's optimum: its bound is what counts.
_GAP = 0.01
#: A vector must gain this share of the allowed error to be added.
_LEAST_GAIN = 0.1
_ROUNDING = 1e-13


class SearchOptions(Description):
    #: The most rounds of find-best-belief for one vector.
    iterations: Counting = 10
    #: It ends once the error at some belief is within this share of the bound.
    precision: Chance = 0.5


class Builder:
    """`error` is what all periods together may lose; below its share, no vector is added."""

    def __init__(
        self, beliefs: Beliefs, goal: Goal, options: SearchOptions, error: float, vectors: float
    ) -> None:
        self.beliefs, self.goal, self.options, self.most_vectors = beliefs, goal, options, vectors
        self.enough = error / recursion.horizon_weight(beliefs.model)
        self.solver: str | None = None
        if (states := max(map(len, beliefs.members))) > MAX_MILP_STATES:
            raise TooLargeError(
                f"{states:,} states can be mistaken for one another; the limit for this method "
                f"is {MAX_MILP_STATES:,}. Use incremental-pruning with a time limit."
            )

    def run(self, label: str, wanted: Wanted) -> Solved:
        solved = recursion.work_back(self.beliefs, self.back_up, self.goal, label, wanted)
        return replace(solved, solver=self.solver)

    def back_up(self, block: int, following: Layer) -> tuple[Plans, float]:
        states = len(self.beliefs.members[block])
        if self.goal.watch.expired:
            raise OutOfReach
        start = self.beliefs.model.start[self.beliefs.members[block]]
        first = _snapped(start if start.any() else start + 1)
        points = np.eye(states) if first.max() == 1 else np.vstack([np.eye(states), first])
        known = self.beliefs.back_project(block, points, following)
        chosen = [int((known.vectors @ first).argmax())]
        enough = max(self.enough, _ROUNDING * np.abs(known.vectors).max())
        while True:
            known, errors, bound = self._find_best_belief(block, following, known, chosen, enough)
            is_stuck = errors.max() <= _LEAST_GAIN * enough  # the rounds ran out with no find
            if bound <= enough or len(chosen) >= self.most_vectors or is_stuck:
                return known.take(chosen), bound
            chosen.append(int(errors.argmax()))

    def _find_best_belief(
        self, block: int, following: Layer, known: Plans, chosen: list[int], enough: float
    ) -> tuple[Plans, Floats, float]:
        """The plans at all points so far, the error at each point, and a bound on all errors."""
        kept, bound, rounds = known.vectors[chosen], np.inf, 0
        while True:
            heights = (known.vectors * known.witnesses).sum(axis=1)
            errors = heights - (known.witnesses @ kept.T).max(axis=1)
            is_close = rounds and errors.max() >= (1 - self.options.precision) * bound
            if is_close or rounds == self.options.iterations:
                return known, errors, bound
            belief, gap = self._largest_gap(known.witnesses, heights, kept)
            bound, rounds = max(min(bound, gap), errors.max(), 0.0), rounds + 1
            if bound <= enough or np.abs(known.witnesses - belief).max(axis=1).min() < 1e-12:
                return known, errors, bound
            known = joined([known, self.beliefs.back_project(block, belief[None], following)])

    def _largest_gap(self, points: Floats, heights: Floats, kept: Floats) -> tuple[Floats, float]:
        """Where the hull of the heights is furthest above the vectors, and a bound on how far."""
        states = points.shape[1]
        corners = heights[:states]
        if (cover := float((corners - kept).max(axis=1).min())) <= self.enough:
            return points[0], cover  # one vector is nearly the best at every corner
        if not needs_the_milp(states, self.goal):
            return largest_gap_on_a_line(points, heights, kept)
        dips, kept = np.minimum(heights - points @ corners, 0.0), kept - corners
        # An error of `cover` is the most there can be, so in that unit tolerances mean the same.
        belief, gap = self._solve(points, dips / cover, kept / cover)
        return _snapped(belief), min(gap, 1.0) * cover

    def _solve(self, points: Floats, dips: Floats, kept: Floats) -> tuple[Floats, float]:
        from maintmodels.formulations import best_belief_milp
        from maintmodels.methods import backend

        milp, settings = best_belief_milp.build(points, dips, kept), self.goal.settings
        settings = replace(settings, gap=_GAP if settings.gap is None else settings.gap)
        try:
            outcome = backend.run_unchanged(milp, replace(self.goal, settings=settings))
        except SolverError:
            if self.goal.watch.expired:
                raise OutOfReach from None
            raise
        self.solver = outcome.solver
        if any(note.startswith("Interrupted") for note in outcome.notes):
            raise KeyboardInterrupt  # the back end caught it
        belief = np.array([chance.value or 0.0 for chance in milp.belief.values()])
        return belief, np.inf if outcome.bound is None else outcome.bound


def needs_the_milp(states: int, goal: Goal) -> bool:
    return states > 2 or names_a_solver(goal)


def largest_gap_on_a_line(points: Floats, heights: Floats, kept: Floats) -> tuple[Floats, float]:
    """The program's optimum for two states: it lies at a point, or where two vectors cross."""
    order = np.argsort(points[:, 1])
    starts, slopes = kept[:, 0], kept[:, 1] - kept[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = (starts - starts[:, None]) / (slopes[:, None] - slopes)
    places = np.append(points[:, 1], crossings[(crossings > 0) & (crossings < 1)])
    hull = np.interp(places, points[order, 1], heights[order])
    gaps = hull - (starts + places[:, None] * slopes).max(axis=1)
    place = places[gaps.argmax()]
    return np.array([1 - place, place]), float(gaps.max())


def _snapped(weights: Floats) -> Floats:
    point = np.where(weights >= _LEAST_CHANCE * weights.max(), weights, 0.0)
    return np.asarray(point / point.sum())
