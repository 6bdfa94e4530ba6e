"""A model as the exact methods see it: processes to solve apart, and a way back to a result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from maintmodels.core.options import SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.result import Sense
from maintmodels.mdp.explicit import listed_stages, process_of, trimmed
from maintmodels.mdp.methods import FASTEST_EXACT
from maintmodels.mdp.model import MDP
from maintmodels.mdp.policy import MDPPolicy
from maintmodels.mdp.process import Process
from maintmodels.mdp.residuals import UNIT_ROUNDOFF
from maintmodels.mdp.solution import Solution
from maintmodels.replacement.exact import truncation as tails
from maintmodels.replacement.exact.policy import ReplacementPolicy
from maintmodels.replacement.exact.sizing import (
    check_lp_size,
    check_size,
    count_states,
    least_choices,
)
from maintmodels.replacement.exact.subsystem import Subsystem, groups_of, span_of
from maintmodels.replacement.exact.tables import GroupTable, table_of
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.terms import input_notes, revenue_of
from maintmodels.system.components import PartState

#: As a share of the smallest cost, paid in every period.
_NEAR_ZERO = 1e-4


@dataclass(frozen=True)
class Piece:
    """One process; for a plant, with its group and the parts of each copy of that group."""

    process: Process
    group: Subsystem | None = None
    copies: Sequence[Sequence[int]] = ((),)


class Problem:
    """The user's figure is `sign` x (the pieces' costs x `rate` + `offset`)."""

    model: Any
    pieces: list[Piece]
    sense: Sense
    rate = 1.0
    offset = 0.0
    #: No policy costs less than this.
    least_cost = -math.inf

    @property
    def sign(self) -> float:
        return 1.0 if self.sense == "min" else -1.0

    def weighted(self, amounts: Sequence[float]) -> float:
        """An amount for each piece, summed over all copies in the units of the result."""
        pairs = zip(amounts, self.pieces, strict=True)
        return self.rate * math.fsum(amount * len(piece.copies) for amount, piece in pairs)

    def total(self, costs: Sequence[float]) -> float:
        """The whole cost, less revenue, from the cost of each piece."""
        return self.weighted(costs) + self.offset

    def tail_errors(self, spreads: Sequence[float], goal: SolveOptions) -> list[float]:
        return [0.0] * len(self.pieces)

    def rounding_error(self, cost: float) -> float:
        """Of `total`, where the pieces' costs sum to `cost`."""
        return 0.0

    def near_zero(self) -> float:
        """For a value smaller than this, such as 0, the tolerance is relative to this instead."""
        raise NotImplementedError

    def states(self) -> int:
        raise NotImplementedError

    def policy(self, solutions: Sequence[Solution], goal: SolveOptions) -> Policy[Any]:
        raise NotImplementedError

    def notes(self) -> list[str]:
        return []


class ArrayProblem(Problem):
    def __init__(self, mdp: MDP, for_lp: bool) -> None:
        self.model, self.pieces = mdp, [Piece(process_of(mdp))]
        self.sense = "min" if mdp.rewards is None else "max"
        if for_lp:
            check_lp_size(len(mdp.states) * (mdp.periods or 1))

    def near_zero(self) -> float:
        mdp = self.model
        weight = mdp.periods or 1 / (1 - (mdp.discount or 0.0))
        money = np.abs(mdp.costs if mdp.rewards is None else mdp.rewards)
        return _NEAR_ZERO * weight * float(money[money > 0].min() if money.any() else 0.0)

    def states(self) -> int:
        return int(self.model.transitions.shape[1])

    def policy(self, solutions: Sequence[Solution], goal: SolveOptions) -> MDPPolicy:
        return MDPPolicy(self.model, solutions[0].records, goal.seed)


class PlantProblem(Problem):
    def __init__(
        self,
        model: Replacement,
        risk: float,
        vectors: int,
        threads: int = 1,
        for_lp: bool = False,
        share_copies: bool = True,
        start: tuple[tuple[PartState, ...], int] | None = None,
    ) -> None:
        state, period = start or (model._start, 0)
        self.model, self.span, self.for_lp = model, span_of(model, period), for_lp
        self.sense = "min" if model.revenue_rate is None else "max"
        groups = groups_of(model, state, self.span, risk, share_copies)
        for group, _ in groups:
            if for_lp:
                check_lp_size(least_choices(group), at_least=True)
            check_size(group, vectors, listed=for_lp, whole=for_lp)
        self.pieces = [Piece(g.process(threads, for_lp), g, copies) for g, copies in groups]
        if for_lp:
            self.pieces = [replace(p, process=trimmed(p.process)) for p in self.pieces]
            check_lp_size(sum(len(s.cost) for p in self.pieces for s in listed_stages(p.process)))
        self.groups = [group for group, _ in groups]
        self.least_cost = -self.revenue()
        if self.pieces[0].process.is_average:
            self.rate, self.offset = 1 / model.step, self.least_cost
        else:
            self.offset = self.least_cost + sum(g.start_offset * len(c) for g, c in groups)

    def revenue(self) -> float:
        return revenue_of(self.model, self.span.first)

    def tail_errors(self, spreads: Sequence[float], goal: SolveOptions) -> list[float]:
        return [tails.tail_error(g, s, goal) for g, s in zip(self.groups, spreads, strict=True)]

    def rounding_error(self, cost: float) -> float:
        # A discount factor is rounded when it is made from a rate, or raised to a power. Each
        # period that counts repeats that error.
        compounded = abs(self.least_cost) + (abs(cost) if self.model.discount_rate else 0.0)
        return UNIT_ROUNDOFF * (8 * (abs(cost) + abs(self.offset)) + self.span.weight * compounded)

    def near_zero(self) -> float:
        least = self.rate * self.span.weight * max(group.smallest_cost for group in self.groups)
        return _NEAR_ZERO * max(least, 0.01 * abs(self.least_cost))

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

    def policy(self, solutions: Sequence[Solution], goal: SolveOptions) -> ReplacementPolicy:
        resolve = partial(solve_from, self.model, goal.tolerance, goal.threads)
        return ReplacementPolicy(self.model, self.tables(solutions), resolve, goal.seed)

    def notes(self) -> list[str]:
        notes = input_notes(self.model)
        if (count := sum(len(piece.copies) for piece in self.pieces)) > 1:
            notes.append(f"Nothing couples the {count} groups of parts; they were solved apart.")
        return notes


def solve_from(
    model: Replacement, tolerance: float, threads: int, state: tuple[PartState, ...], period: int
) -> list[GroupTable]:
    """The optimal tables from another start, for a policy that is asked about a state it lacks."""
    method = FASTEST_EXACT
    risk = tails.first_risk(tolerance, len(model.parts))
    problem = PlantProblem(model, risk, method.vectors_for(model), threads, start=(state, period))
    goal = SolveOptions(tolerance, threads=threads)
    solutions = [method.load().solve(piece.process, goal) for piece in problem.pieces]
    if goal.timer.interrupted:
        raise KeyboardInterrupt
    return problem.tables(solutions)
