"""Ways to solve the witness program of `formulations.witness_lp`, for many candidates at once."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import SolverError
from maintmodels.core.limits import require_memory
from maintmodels.core.options import SolveOptions
from maintmodels.pomdp import kernels
from maintmodels.solvers.catalog import is_automatic

#: For a candidate: the best belief, and the duals of the kept vectors. Zeros if there are none.
Program = Callable[[Floats], tuple[Floats, Floats]]

_TOLERANCE = 1e-9
#: Bounds on a margin that are this close, as a share of the vectors' spread, have met.
_ROUNDING = 1e-15


class Margins(NamedTuple):
    """For each candidate: a belief, its margin there, and the most that its margin can be."""

    beliefs: Floats
    lower: Floats
    upper: Floats


class Witnesses:
    """By the compiled simplex method of `kernels`."""

    #: Candidates to try before the kept set is brought up to date.
    batch = 64
    solver: str | None = None

    def __init__(self) -> None:
        #: The programs that were solved, by each route.
        self.counts = {"witness_programs_built_in": 0}

    def margins(
        self, kept: Floats, count: int, candidates: Floats, low: float, high: float
    ) -> Margins:
        """Over the first `count` columns of `kept`. Outside `low` to `high`, a bound will do."""
        size, rows = len(candidates), len(kept) + 1
        require_memory(8 * rows**2, f"{rows - 1:,} states look alike", "Merge some of them.")
        found = Margins(np.zeros(candidates.shape), np.empty(size), np.empty(size))
        room = np.empty((rows, rows)), np.empty(rows, np.int64), np.empty(rows), np.empty(count)
        kernels.margins(kept, count, candidates, low, high, *found, *room)
        self.counts["witness_programs_built_in"] += size
        return found

    def exact_margins(self, candidates: Floats, kept: Floats) -> Margins:
        """For vectors that go by row, in any unit."""
        centre = kept.max(axis=0)
        columns, candidates = (kept - centre).T.copy(), candidates - centre
        unit = max(np.abs(columns).max(), np.abs(candidates).max()) or 1.0
        found = self.margins(columns / unit, len(kept), candidates / unit, -np.inf, np.inf)
        return Margins(found.beliefs, unit * found.lower, unit * found.upper)


class SolverWitnesses(Witnesses):
    """By the back end that the user named.

    Its objective is not relied on. The margin is at least that at its belief, and at most that over
    the mixture of vectors that its duals give. What those leave open goes to the compiled method.
    """

    batch = 8

    def __init__(self, goal: SolveOptions, gurobi: Any = None) -> None:
        self.goal, self.gurobi = goal, gurobi
        self.counts = {"witness_programs_by_solver": 0, "witness_programs_built_in": 0}

    def margins(
        self, kept: Floats, count: int, candidates: Floats, low: float, high: float
    ) -> Margins:
        rivals = kept[:, :count].T
        upper = (candidates[:, None] - rivals).max(axis=2).min(axis=1)
        found = Margins(np.zeros(candidates.shape), np.full(len(upper), -np.inf), upper)
        if not (upper > low).any():
            return found
        # A solver's tolerances are absolute, and a vector added to all changes no margin.
        centre = rivals.max(axis=0)
        unit = max(np.ptp(rivals, axis=0).max(), np.abs(candidates - centre).max()) or 1.0
        program = self._program((rivals - centre) / unit)
        for i in np.flatnonzero(upper > low):
            belief, duals = program((candidates[i] - centre) / unit)
            self.counts["witness_programs_by_solver"] += 1
            belief, shares, excess = belief.clip(0), np.abs(duals), candidates[i] - rivals
            if belief.any():
                found.beliefs[i] = belief / belief.sum()
                found.lower[i] = (excess @ found.beliefs[i]).min()
            if shares.any():
                upper[i] = min(upper[i], (shares @ excess).max() / shares.sum())
        is_open = (upper > low) & (found.lower <= high) & (upper - found.lower > _ROUNDING * unit)
        own = super().margins(kept, count, candidates[is_open], low, high)
        found.beliefs[is_open], found.lower[is_open], upper[is_open] = own
        return found

    def _program(self, rivals: Floats) -> Program:
        if self.gurobi is not None:
            self.solver = "gurobi"
            return _on_gurobi(rivals, self.gurobi)
        if self.goal.solver == "highs" and not self.goal.settings.options:
            self.solver = "highs"
            return _on_highs(rivals)
        return lambda candidate: self._through_pyomo(candidate, rivals)

    def _through_pyomo(self, candidate: Floats, rivals: Floats) -> tuple[Floats, Floats]:
        from maintmodels.formulations import witness_lp
        from maintmodels.solvers import backend

        lp = witness_lp.build(candidate, rivals)
        try:
            self.solver = backend.run_unchanged(lp, self.goal).solver
        except SolverError:
            if self.goal.timer.expired:
                return _no_answer(rivals)
            raise
        belief = [probability.value or 0.0 for probability in lp.belief.values()]
        duals = [lp.dual.get(row, 0.0) for row in lp.below_level.values()]
        return np.array(belief), np.array(duals)


def names_a_solver(goal: SolveOptions) -> bool:
    return not is_automatic(goal.solver) or bool(goal.settings.options)


@contextmanager
def witnesses_for(goal: SolveOptions) -> Iterator[Witnesses]:
    """HiGHS and Gurobi are driven directly, unless there are raw options to pass to them."""
    if goal.solver != "gurobi" or goal.settings.options:
        yield SolverWitnesses(goal) if names_a_solver(goal) else Witnesses()
        return
    import gurobipy

    quiet = {"OutputFlag": 0, "FeasibilityTol": _TOLERANCE, "OptimalityTol": _TOLERANCE}
    with ExitStack() as stack:
        try:
            environment = stack.enter_context(gurobipy.Env(params=quiet | {"Threads": 1}))
            yield SolverWitnesses(goal, stack.enter_context(gurobipy.Model(env=environment)))
        except gurobipy.GurobiError as error:
            raise SolverError(f"gurobi: {error}. Leave the solver out, or use highs.") from error


def _no_answer(rivals: Floats) -> tuple[Floats, Floats]:
    return np.zeros(rivals.shape[1]), np.zeros(len(rivals))


def _rows(rivals: Floats) -> Floats:
    """The rows `below_level`, then `is_belief`; the columns are the belief, then the level."""
    return np.block([[rivals, -np.ones((len(rivals), 1))], [np.ones(rivals.shape[1]), 0.0]])


def _on_highs(rivals: Floats) -> Program:
    import highspy

    count, states = rivals.shape
    rows = _rows(rivals)
    highs, columns = highspy.Highs(), np.arange(states + 1, dtype=np.int32)
    highs.silent()
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("small_matrix_value", 1e-12)
    for side in ("primal", "dual"):
        highs.setOptionValue(f"{side}_feasibility_tolerance", _TOLERANCE)
    highs.addVars(states + 1, np.append(np.zeros(states), -np.inf), np.full(states + 1, np.inf))
    sides = np.append(np.full(count, -np.inf), 1.0), np.append(np.zeros(count), 1.0)
    starts = np.arange(count + 1, dtype=np.int32) * (states + 1)
    highs.addRows(count + 1, *sides, rows.size, starts, np.tile(columns, count + 1), rows.ravel())

    def program(candidate: Floats) -> tuple[Floats, Floats]:
        highs.changeColsCost(states + 1, columns, np.append(-candidate, 1.0))
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return _no_answer(rivals)
        solution = highs.getSolution()
        return np.array(solution.col_value[:states]), np.array(solution.row_dual[:count])

    return program


def _on_gurobi(rivals: Floats, model: Any) -> Program:
    from gurobipy import GRB

    count, states = rivals.shape
    model.update()
    model.remove([*model.getConstrs(), *model.getVars()])
    columns = model.addMVar(states + 1, lb=np.append(np.zeros(states), -np.inf))
    senses, sides = np.array(["<"] * count + ["="]), np.append(np.zeros(count), 1.0)
    rows = model.addMConstr(_rows(rivals), columns, senses, sides)

    def program(candidate: Floats) -> tuple[Floats, Floats]:
        columns.Obj = np.append(-candidate, 1.0)
        model.optimize()
        if model.Status != GRB.OPTIMAL:
            return _no_answer(rivals)
        return columns.X[:states], rows.Pi[:count]

    return program
