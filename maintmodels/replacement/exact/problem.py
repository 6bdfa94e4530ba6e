"""A replacement model as the exact methods see it: a process for each group of coupled parts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from maintmodels.core.arrays import Floats
from maintmodels.core.limits import usable_cores
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Evaluation
from maintmodels.mdp.driver import ExactMethod
from maintmodels.mdp.explicit import listed_stages, trimmed
from maintmodels.mdp.methods import FASTEST_EXACT
from maintmodels.mdp.problem import NEAR_ZERO, Piece, Problem, check_lp_size
from maintmodels.mdp.residuals import UNIT_ROUNDOFF
from maintmodels.mdp.solution import Solution
from maintmodels.replacement.exact import truncation
from maintmodels.replacement.exact.axes import Span
from maintmodels.replacement.exact.labels import GroupLabels
from maintmodels.replacement.exact.policy import ReplacementPolicy
from maintmodels.replacement.exact.run_to_failure import run_to_failure
from maintmodels.replacement.exact.sizing import check_size, count_states, least_choices
from maintmodels.replacement.exact.subsystem import Subsystem, groups_of, span_of
from maintmodels.replacement.exact.tables import GroupTable, table_of
from maintmodels.replacement.model import Replacement
from maintmodels.system.amounts import varies

#: A program that was handed out can't be refined afterwards, so its ages are capped later.
_CAUTION = 0.01


class PlantProblem(Problem):
    def __init__(
        self,
        model: Replacement,
        tail_mass: float,
        vectors: int,
        threads: int = 1,
        for_lp: bool = False,
        share_copies: bool = True,
        start: tuple[Floats, int] | None = None,
        is_whole: bool = False,
    ) -> None:
        self._tail_mass, self._is_whole = tail_mass, is_whole
        self._rest = vectors, threads, for_lp, share_copies, start
        state, period = start or (model.start_levels, 0)
        self.model, self.span, self.for_lp = model, span_of(model, period), for_lp
        self.sense = "min" if model.revenue_rate is None else "max"
        if is_whole:
            groups = [(whole_plant(model), [list(range(len(model.parts)))])]
        else:
            groups = groups_of(model, state, self.span, tail_mass, share_copies)
        for group, _ in groups:
            if for_lp:
                check_lp_size(least_choices(group), at_least=True)
            check_size(group, vectors, listed=for_lp, whole=for_lp)
        self.pieces = [Piece(g.process(threads, for_lp), copies) for g, copies in groups]
        if for_lp:
            self.pieces = [replace(p, process=trimmed(p.process)) for p in self.pieces]
            check_lp_size(sum(len(s.cost) for p in self.pieces for s in listed_stages(p.process)))
        self.groups = [group for group, _ in groups]
        self.rate, self._revenue = model.rate, model.revenue_from(period)
        least = self.span.weight * self.weighted([p.process.cost_range.lower for p in self.pieces])
        self.least_cost, self.offset = least - self._revenue, -self._revenue
        if not model.is_average:
            self.offset += sum(group.start_offset * len(copies) for group, copies in groups)

    def tail_errors(self, spreads: Sequence[float], goal: SolveOptions) -> list[float]:
        return [
            truncation.tail_error(g, s, goal) for g, s in zip(self.groups, spreads, strict=True)
        ]

    def refined(self, factor: float) -> "PlantProblem":
        if self._is_whole:  # its states are fixed
            return self
        return PlantProblem(self.model, factor * self._tail_mass, *self._rest)

    def whole(self) -> "PlantProblem":
        return PlantProblem(self.model, self._tail_mass, *self._rest, is_whole=True)

    def rounding_error(self, cost: float) -> float:
        # A discount factor is rounded when it is made from a rate, or raised to a power. Each
        # period that counts repeats that error.
        compounded = abs(self._revenue) + (abs(cost) if self.model.discount_rate else 0.0)
        return UNIT_ROUNDOFF * (8 * (abs(cost) + abs(self.offset)) + self.span.weight * compounded)

    def near_zero(self) -> float:
        least = (
            self.rate * self.span.weight * max(group.cost_scale.smallest for group in self.groups)
        )
        return NEAR_ZERO * max(least, 0.01 * abs(self._revenue))

    def states(self) -> int:
        return sum(count_states(group) for group in self.groups)

    def tables(self, solutions: Sequence[Solution]) -> list[GroupTable]:
        triples = zip(self.groups, self.pieces, solutions, strict=True)
        tables = [table_of(g, piece.copies, solution.records) for g, piece, solution in triples]
        if not self.for_lp:
            return tables
        # A program's policy may keep a user's constraints, or one of several equal long runs.
        # Solving again knows of neither, so it is left for the ages past the caps.
        return [replace(t, trusted=list(map(max, t.trusted, t.caps))) for t in tables]

    def policy(
        self, solutions: Sequence[Solution], goal: SolveOptions, optimum: float | None
    ) -> ReplacementPolicy:
        resolve = partial(solve_from, self.model, goal.tolerance, goal.threads)
        policy = ReplacementPolicy(self.model, self.tables(solutions), resolve, goal.seed)
        policy.known_value = optimum
        return policy

    def labels(self, piece: int) -> GroupLabels:
        return GroupLabels(self.groups[piece])

    def money_notes(self, method: str) -> list[str]:
        from maintmodels.solvers.backend import WITHOUT_REVENUE

        notes = [WITHOUT_REVENUE] if self.sense == "max" else []
        if method == "lp" and self.rate != 1:
            notes.append(f"The gain is per period: divide it by the step, {self.model.step!r}.")
        return notes

    def notes(self) -> list[str]:
        notes = self.model.rounding_notes()
        if (count := sum(len(piece.copies) for piece in self.pieces)) > 1:
            notes.append(f"Nothing couples the {count} groups of parts; they were solved apart.")
        return notes


def solve_from(
    model: Replacement, tolerance: float, threads: int, state: Floats, period: int
) -> list[GroupTable]:
    """The optimal tables from another start, for a policy that is asked about a state it lacks."""
    method = FASTEST_EXACT
    tail_mass = truncation.first_tail_mass(tolerance, len(model.parts))
    problem = PlantProblem(
        model, tail_mass, method.vectors_for(model), threads, start=(state, period)
    )
    goal = SolveOptions(tolerance, threads=threads)
    solutions = [method.load().solve(piece.process, goal) for piece in problem.pieces]
    if goal.timer.interrupted:
        raise KeyboardInterrupt
    return problem.tables(solutions)


def tail_mass_of(model: Replacement, goal: SolveOptions) -> float:
    return truncation.first_tail_mass(goal.tolerance, len(model.parts))


def whole_plant(model: Replacement) -> Subsystem:
    """All parts, with an axis each, and with the same states in all periods where that can be."""
    span = span_of(model)
    has_constant_usage = not any(varies(part.usage_rate) for part in model.components)
    has_same_moves = model.failures == "independent" or model.phase_count == 1
    if span.finite and has_constant_usage and has_same_moves:
        span = Span(0, 1, False, span.discount, horizon=span.length)
    tail_mass = tail_mass_of(model, SolveOptions())
    positions = range(len(model.parts))
    return Subsystem(model, positions, model.start_levels, span, tail_mass, pool=False)


def problem_of(
    model: Replacement, method: ExactMethod, goal: SolveOptions, editable: bool = False
) -> PlantProblem:
    tail_mass = tail_mass_of(model, goal) * (_CAUTION if editable else 1.0)
    vectors = method.vectors_for(model)
    return PlantProblem(model, tail_mass, vectors, goal.threads, method.uses_solver, not editable)


def baseline_problem(model: Replacement, goal: SolveOptions) -> PlantProblem:
    return PlantProblem(model, tail_mass_of(model, goal), 8 if model.periods else 24, goal.threads)


def evaluate_run_to_failure(model: Replacement, goal: SolveOptions) -> Evaluation:
    problem = baseline_problem(model, goal)
    pairs = zip(problem.groups, problem.pieces, strict=True)
    costs = [run_to_failure(group, piece.process, goal.timer) for group, piece in pairs]
    value = problem.sign * problem.total(costs)
    return Evaluation(policy="run-to-failure", sense=problem.sense, value=value)


def with_costs_to_go(policy: ReplacementPolicy, period: int) -> ReplacementPolicy:
    """The policy, or its like from one more recursion, with continuation values for `period`."""
    model = policy.model
    if model.periods is None or period == 0:
        return policy
    goal, tables = SolveOptions(threads=usable_cores()), []
    problem = problem_of(model, FASTEST_EXACT, goal)
    for group, piece in zip(problem.groups, problem.pieces, strict=True):
        values, records = piece.process.terminal_values(), []
        for t in reversed(range(model.periods)):
            values, record = piece.process.record(t, values, t == period)
            records.append(record)
        tables.append(table_of(group, piece.copies, records[::-1]))
    return ReplacementPolicy(
        model, tables, partial(solve_from, model, goal.tolerance, goal.threads)
    )
