"""Hand out a linear program for the user to change, and solve what comes back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pyomo.environ as pyo

from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.timer import Timer
from maintmodels.mdp import driver, dual_lp, reach
from maintmodels.mdp import lp as value_method
from maintmodels.mdp.added_constraints import AddedConstraints
from maintmodels.mdp.methods import ExactMethod
from maintmodels.mdp.problem import Problem, problem_of
from maintmodels.mdp.programs import Block, block_of
from maintmodels.mdp.solution import Solution
from maintmodels.solvers import backend

_OTHER_OBJECTIVE = (
    "The objective was changed, and the status refers to it. The value is still the policy's own "
    "in the model, and has no bounds."
)


@dataclass
class Origin(backend.Origin):
    """What a formulated program carries, so that its solution can become a policy again."""

    method: ExactMethod
    model: Any
    #: Of a program over frequencies: its own rows as they were built.
    fingerprint: list[float | None] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A process can't be pickled. The copy builds it again from the model."""
        return Origin, (self.method, self.model, self.fingerprint)

    @cached_property
    def problem(self) -> Problem:
        return problem_of(self.model, self.method, SolveOptions(), editable=True)

    @cached_property
    def blocks(self) -> list[Block]:
        problem = self.problem
        return [
            block_of(piece.process, problem.labels(number), number, problem.rate)
            for number, piece in enumerate(problem.pieces)
        ]

    def solve(self, lp: Any, goal: SolveOptions) -> Result:
        try:
            if self.method.name == "dual-lp":
                return self._solve_for_frequencies(lp, goal)
            return self._solve_for_values(lp, goal)
        except (AttributeError, KeyError) as error:
            raise backend.part_removed(error) from error

    def _solve_for_values(self, lp: Any, goal: SolveOptions) -> Result:
        outcome = backend.run(lp, goal)
        return self._result(value_method.read(lp, self.blocks, outcome, self._reading(goal)), goal)

    def _solve_for_frequencies(self, lp: Any, goal: SolveOptions) -> Result:
        has_own_rows = self.fingerprint == reach.fingerprint(lp)
        if has_own_rows:
            reach.check_added_rows(lp, self.blocks)
        with backend.run_with_duals(lp, backend.to_tolerance(lp, goal)) as outcome:
            added = AddedConstraints(lp, self.blocks)
            reading = dual_lp.read_edited(lp, added, has_own_rows, outcome, self._reading(goal))
        if added.problem.discrete:
            goal = backend.within_precision(goal, outcome)
        result = self._result(reading.solutions, goal)
        if added.unit is None:
            status = backend.status_of(outcome, goal)
            if status == "optimal" and reading.solutions[0].is_doubtful:
                status = "feasible"
            notes = (*result.notes, _OTHER_OBJECTIVE)
            return replace(result, lower=None, upper=None, status=status, notes=notes)
        return result if reading.meets_constraints else backend.without_own_bound(result)

    def _reading(self, goal: SolveOptions) -> SolveOptions:
        """Once the solver has answered, its policy is evaluated whatever the time."""
        return replace(driver.inner_goal(self.problem, goal), timer=Timer())

    def _result(self, solutions: list[Solution], goal: SolveOptions) -> Result:
        spreads = [solution.spread for solution in solutions]
        errors = self.problem.tail_errors(spreads, self._reading(goal))
        return driver.assemble(self.problem, self.method.name, solutions, errors, goal)


def formulate(model: Any, method: ExactMethod) -> pyo.ConcreteModel:
    origin = Origin(method, model)
    lp = method.load().build(origin.blocks)
    if method.name == "dual-lp":
        origin.fingerprint = reach.fingerprint(lp)
    lp.maintmodels_origin = origin
    lp.doc = " ".join(origin.problem.money_notes(method.name)) or None
    return lp
