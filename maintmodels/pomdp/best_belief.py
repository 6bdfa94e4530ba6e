"""Build a period's vectors one at a time, each where the error is largest (Gröger, 6.1.4).

This is the core of alpha-min and epsilon-min, by Dujardin, Dietterich and Chades. The backed-up
value is known exactly at some points, and `formulations.best_belief_milp` bounds the error from
those. Find-best-belief adds the program's own answer as a further point, until the error at some
known belief comes close to the bound. The bound holds at every round, so it holds at a cap.

The program slows steeply with its points. So rounds are capped for a whole period, and beliefs are
also sought cheaply: the next period's witnesses are tried, and the best belief is climbed from.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import SolverError, TooLargeError
from maintmodels.core.options import SolveOptions
from maintmodels.core.validation import Chance, Counting, Description
from maintmodels.pomdp import recursion
from maintmodels.pomdp.dynamics import Beliefs, Layer, Plans, joined
from maintmodels.pomdp.pruning import OutOfReach, Pruner
from maintmodels.pomdp.witness import Witnesses, names_a_solver
from maintmodels.solvers.catalog import is_automatic

#: The program has a dense row and a binary variable for each state of a block.
MAX_MILP_STATES = 1000
#: Smaller chances in a point are set to 0, since the program's M grows with their inverse.
_LEAST_CHANCE = 1e-3
#: The solver may stop this close to the program's optimum: its bound is what counts.
_GAP = 0.01
#: What a solver's tolerances may hide, as a share of the program's largest number.
_SOLVER_NOISE = 1e-6
#: A vector must gain this share of the allowed error to be added.
_LEAST_GAIN = 0.1
_ROUNDING = 1e-13
#: What rounding may hide on a line, where only one of the two probabilities is held.
_LINE_ROUNDING = 2e-15
#: The default rounds: without a solver; and else this divided by the states, but at least so many.
_ROUNDS_ON_A_LINE, _ROUNDS_BY_STATES, _LEAST_ROUNDS = 1000, 40, 3
#: Pruning tightens the bound only while its cross sums have at most so many vectors.
_MOST_CANDIDATES = 20_000
#: On these small programs HiGHS would spend most of its time on heuristics and restarts.
_LEAN_HIGHS = {"mip_allow_restart": False, "mip_pscost_minreliable": 0} | {
    f"mip_heuristic_run_{name}": False
    for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
}


class SearchOptions(Description):
    #: The most rounds of find-best-belief in one period. By default, fewer for more states.
    iterations: Counting | None = None
    #: A search ends once the error at some belief is within this share of the bound.
    precision: Chance = 0.5


class Builder:
    """`error` is what all periods together may lose; below its share, no vector is added."""

    def __init__(
        self,
        beliefs: Beliefs,
        goal: SolveOptions,
        options: SearchOptions,
        error: float,
        vectors: float,
    ) -> None:
        self.beliefs, self.goal, self.options, self.most_vectors = beliefs, goal, options, vectors
        self.enough = error / recursion.horizon_weight(beliefs.model)
        self.solver: str | None = None
        if (states := max(map(len, beliefs.members))) > MAX_MILP_STATES:
            raise TooLargeError(
                f"{states:,} states can be mistaken for one another; the limit for this method "
                f"is {MAX_MILP_STATES:,}. Use incremental-pruning with a time limit."
            )

    def back_up(self, block: int, following: Layer) -> tuple[Plans, float]:
        """The plans of one block, and a bound on their error."""
        if self.goal.timer.expired:
            raise OutOfReach
        project = partial(self.beliefs.back_project, block, following=following)
        start = self.beliefs.model.start[self.beliefs.members[block]]
        states, first = len(start), _snapped(start if start.any() else start + 1)
        hull = known = project(np.vstack([np.eye(states), first]))
        if states > 2 and block in following:
            known = joined([hull, project(following[block].witnesses)])
        chosen, rounds = [states], self._most_rounds(states)
        enough = max(self.enough, _ROUNDING * np.abs(known.vectors).max())
        while True:
            kept, is_full = known.vectors[chosen], len(chosen) >= self.most_vectors
            bound, is_close = np.inf, False
            while rounds and not is_close:  # find-best-belief
                belief, bound = self._largest_gap(hull, kept)
                if bound <= enough:
                    return known.take(chosen), max(bound, 0.0)
                if np.abs(hull.witnesses - belief).max(axis=1).min() < _ROUNDING:
                    break  # no new point, so a further round would give the same
                found, rounds = project(belief[None]), rounds - 1
                hull, known = joined([hull, found]), joined([known, found])
                is_close = _errors(known, kept).max() >= (1 - self.options.precision) * bound
            if states > 2:
                known = joined([known, project(_climbed(known, kept))])
            errors = _errors(known, kept)
            if is_full or errors.max() <= _LEAST_GAIN * enough:
                break
            chosen.append(int(errors.argmax()))
        if not rounds:  # the last bound was for fewer vectors, or fewer points
            bound = self._largest_gap(hull, kept)[1]
        if bound > enough and needs_the_milp(states, self.goal):
            bound = min(bound, self._error_by_pruning(block, following, kept, 0.5 * enough))
        return known.take(chosen), max(bound, errors.max(), 0.0)

    def _error_by_pruning(self, block: int, following: Layer, kept: Floats, slack: float) -> float:
        """The hull closes slowly. Behind few vectors the whole backup is often cheap, and exact."""
        pruner = Pruner(Witnesses(), self.goal.timer, _MOST_CANDIDATES)
        try:
            plans, loss = pruner.back_up(self.beliefs, block, following, slack)
        except OutOfReach:
            return np.inf
        return loss + float(pruner.witnesses.exact_margins(plans.vectors, kept).upper.max())

    def _most_rounds(self, states: int) -> int:
        if not needs_the_milp(states, self.goal):
            return self.options.iterations or _ROUNDS_ON_A_LINE
        return self.options.iterations or max(_ROUNDS_BY_STATES // states, _LEAST_ROUNDS)

    def _largest_gap(self, hull: Plans, kept: Floats) -> tuple[Floats, float]:
        """Where the hull of known values is furthest above the vectors, and a bound on how far."""
        points, heights = hull.witnesses, (hull.vectors * hull.witnesses).sum(axis=1)
        states = points.shape[1]
        corners = heights[:states]
        cover = float((corners - kept).max(axis=1).min())
        if cover <= self.enough or states == 1:
            return points[0], cover  # one vector is nearly the best at every corner
        if not needs_the_milp(states, self.goal):
            belief, gap = largest_gap_on_a_line(points, heights, kept)
            noise = _LINE_ROUNDING * float(max(np.abs(kept).max(), np.abs(heights).max()))
            return belief, min(gap + noise, cover)
        dips, kept = np.minimum(heights - points @ corners, 0.0), kept - corners
        unit = float(max(np.abs(kept).max(), -dips.min()))
        if _SOLVER_NOISE * unit >= cover:
            return points[0], cover
        belief, gap = self._solve(points, dips / unit, kept / unit)
        return _snapped(belief) if belief.any() else points[0], min(gap * unit, cover)

    def _solve(self, points: Floats, dips: Floats, kept: Floats) -> tuple[Floats, float]:
        """The program's belief, or zeros if it has no use; and a bound on the program's optimum."""
        from maintmodels.formulations import best_belief_milp
        from maintmodels.solvers import backend

        milp, goal = best_belief_milp.build(points, dips, kept), self.goal
        settings = replace(goal.settings, gap=goal.settings.gap or _GAP)
        if is_automatic(goal.solver) or goal.solver == "highs":
            settings = replace(settings, options=_LEAN_HIGHS | dict(settings.options))
            goal = replace(goal, solver="highs")
        try:
            outcome = backend.run_unchanged(milp, replace(goal, settings=settings))
        except SolverError:
            if self.goal.timer.expired:
                raise OutOfReach from None
            if names_a_solver(self.goal):
                raise
            return np.zeros(points.shape[1]), np.inf  # the corners and pruning bound the error too
        self.solver = outcome.solver
        if any(note.startswith("Interrupted") for note in outcome.notes):
            raise KeyboardInterrupt  # the back end caught it
        belief = np.array([chance.value or 0.0 for chance in milp.belief.values()])
        # The gap at a point is attained, so a bound below it is wrong.
        attained = float((dips - (points @ kept.T).max(axis=1)).max())
        noise = _SOLVER_NOISE * max(1.0, *(-entry.lb for entry in milp.facet.values()))
        if outcome.bound is None or outcome.bound + noise < attained:
            return belief, np.inf
        is_useful = outcome.bound > _SOLVER_NOISE
        return belief if is_useful else np.zeros_like(belief), max(outcome.bound, 0.0) + noise


def needs_the_milp(states: int, goal: SolveOptions) -> bool:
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


def _errors(known: Plans, kept: Floats) -> Floats:
    heights = (known.vectors * known.witnesses).sum(axis=1)
    return np.asarray(heights - (known.witnesses @ kept.T).max(axis=1))


def _climbed(known: Plans, kept: Floats) -> Floats:
    """The belief at which some known plan beats the kept ones by the most."""
    found = Witnesses().exact_margins(known.vectors, kept)
    return found.beliefs[[found.lower.argmax()]] if found.lower.max() > 0 else known.witnesses[:1]


def _snapped(weights: Floats) -> Floats:
    point = np.where(weights >= _LEAST_CHANCE * weights.max(), weights, 0.0)
    return np.asarray(point / point.sum())
