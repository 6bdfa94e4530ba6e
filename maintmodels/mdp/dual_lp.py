"""Solve the linear program over frequencies, and read a policy, perhaps randomised, from it.

The policy is evaluated exactly. In states that it never visits, the frequencies say nothing, and
it does what would be best without the user's constraints. The lower bound comes from dynamic
programming, with the solver's duals as Lagrange multipliers of those constraints. Only where they
are discrete or nonlinear is it the solver's own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.formulations import frequency_lp
from maintmodels.formulations.blocks import Period
from maintmodels.mdp import programs
from maintmodels.mdp.added_constraints import AddedConstraints, check_added_rows, fingerprint
from maintmodels.mdp.driver import ExactMethod
from maintmodels.mdp.explicit import state_graph
from maintmodels.mdp.frequencies import frequencies_of
from maintmodels.mdp.objectives import ABSOLUTE_ERROR
from maintmodels.mdp.process import Process, Record
from maintmodels.mdp.programs import Block, Options, block_of
from maintmodels.mdp.solution import Solution
from maintmodels.mdp.sparse_stage import SparseStage
from maintmodels.solvers import Outcome, backend

#: Frequencies below this are the solver's noise.
_NEVER = 1e-11
#: The solvers' tolerance on a reduced cost.
_COST_TOLERANCE = 1e-9
#: The share of the value that their tolerances may come to, in a bound that counts as proven.
_MOST_SOLVER_ERROR = 1e-5
_MIXES_LONG_RUNS = (
    "The frequencies mix long runs that never meet, which no one rule can follow from the start "
    "state. The value is that of the policy returned, which may break the added constraints. "
    "A discount just below 1 avoids this."
)
_DISAGREES = (
    "The frequencies are not those of the policy read from them: the program's own rows were "
    "changed, or the solver was not accurate enough. The value is that of the policy returned."
)
_OTHER_OBJECTIVE = (
    "The objective was changed, and the status refers to it. The value is still the policy's own "
    "in the model, and has no bounds."
)
_INEXACT_PROGRAM = (
    "The bound is the solver's, and only an estimate: the value is small beside the solver's "
    "tolerances, or depends on probabilities that are too small for it."
)


class _Policy(NamedTuple):
    """The policy of one block."""

    block: Block
    #: With the lower bound that holds whatever was added to the program.
    solution: Solution
    # By stage and choice:
    frequencies: list[Floats]
    probabilities: list[Floats]

    @property
    def claimed(self) -> float:
        """Its cost according to the program's frequencies."""
        pairs = zip(self.block.periods, self.frequencies, strict=True)
        return float(sum(x @ frequency_lp.costs(self.block, period) for period, x in pairs))

    def own_frequencies(self) -> Floats:
        guess = _visits(self.block.stages, self.frequencies)
        return np.concatenate(frequencies_of(self.block.process, self.probabilities, guess))

    def mixes_long_runs(self) -> bool:
        """Whether several separate classes hold more than a trace of the frequencies."""
        if not self.block.is_average:
            return False
        stages = self.block.stages
        graph, offsets = state_graph(self.block.process, stages, [x > 0 for x in self.frequencies])
        _, labels = csgraph.connected_components(graph, connection="strong")
        shares = np.bincount(labels[: offsets[-1]], _visits(stages, self.frequencies))
        return bool((shares > 1e-6).sum() > 1)


def solve(process: Process, goal: SolveOptions, options: Options) -> Solution:
    block = block_of(process)
    lp = programs.build(frequency_lp, [block], options)
    outcome = backend.run_unchanged(lp, goal)
    return programs.credited(_policy_of(lp, block, goal).solution, lp, outcome, options)


def formulate(model: Any, method: ExactMethod, options: Options) -> Any:
    origin = _Origin(method, model, options)
    lp = origin.program(frequency_lp)
    origin.fingerprint = fingerprint(lp)
    return lp


@dataclass
class _Origin(programs.Origin):
    #: Of the program's own rows as they were built.
    fingerprint: list[float | None] | None = None

    def solve_edited(self, lp: Any, goal: SolveOptions) -> Result:
        has_own_rows = self.fingerprint == fingerprint(lp)
        if has_own_rows:
            check_added_rows(lp, self.blocks)
        with backend.run_with_duals(lp, backend.to_tolerance(lp, goal)) as outcome:
            added = AddedConstraints(lp, self.blocks)
            solutions, broken = _read_edited(lp, added, has_own_rows, outcome, self.reading(goal))
        if added.problem.discrete:
            goal = backend.within_precision(goal, outcome)
        result = self.result(solutions, lp, outcome, goal)
        if added.unit is None:
            status = backend.status_of(outcome, goal)
            if status == "optimal" and solutions[0].is_doubtful:
                status = "feasible"
            notes = (*result.notes, _OTHER_OBJECTIVE)
            return replace(result, lower=None, upper=None, status=status, notes=notes)
        return result if broken is None else backend.without_own_bound(result)


def _read_edited(
    lp: Any, added: AddedConstraints, has_own_rows: bool, outcome: Outcome, goal: SolveOptions
) -> tuple[list[Solution], str | None]:
    """A solution for each block, and an added constraint that their policy breaks.

    Their lower bounds hold only in their sum, as constraints may tie the blocks together.
    """
    policies = [_policy_of(lp, block, goal) for block in added.blocks]
    solutions = [policy.solution for policy in policies]
    broken = None
    if has_own_rows and not added.exist:
        return solutions, None
    if added.exist:
        broken = added.broken_by(np.concatenate([p.own_frequencies() for p in policies]))
    if notes := _doubts(policies, broken, lp.money_unit.value, goal):
        solutions = [replace(s, is_doubtful=True, notes=s.notes + notes) for s in solutions]
    elif added.exist:
        solutions = _with_closer_bound(policies, added, outcome, goal)
    return solutions, broken


def _policy_of(lp: Any, block: Block, goal: SolveOptions) -> _Policy:
    process, stages = block.process, block.stages
    free = programs.optimum(process, goal)
    frequencies = [_frequencies(lp.frequency, period) for period in block.periods]
    used = frequencies
    if block.several_gains:
        passages = [_frequencies(lp.passage, period) for period in block.periods]
        used = list(map(_shares, stages, frequencies, passages))
    probabilities = [
        _shares(stage, x, stage.is_taken(record.codes).astype(float))
        for stage, x, record in zip(stages, used, free.records, strict=True)
    ]
    if process.is_average:
        _steer(process, stages, probabilities, frequencies)
    rules = [stage.mix(p) for stage, p in zip(stages, probabilities, strict=True)]
    records = list(map(_record, stages, probabilities, free.records))
    solution = programs.evaluated(process, rules, records, free)
    return _Policy(block, solution, frequencies, probabilities)


def _doubts(
    policies: Sequence[_Policy], broken: str | None, unit: float, goal: SolveOptions
) -> tuple[str, ...]:
    """Notes on where the policies don't do what the frequencies say."""
    noise = max(goal.tolerance, programs.SOLVER_NOISE)
    if broken is None and all(
        abs(p.solution.value - p.claimed) <= noise * max(abs(p.solution.value), 1e-2 * unit)
        for p in policies
    ):
        return ()
    cause = _MIXES_LONG_RUNS if any(p.mixes_long_runs() for p in policies) else _DISAGREES
    return (cause,) if broken is None else (cause, f"The policy does not meet {broken}.")


def _with_closer_bound(
    policies: Sequence[_Policy], added: AddedConstraints, outcome: Outcome, goal: SolveOptions
) -> list[Solution]:
    """The solutions, with the bound that the added constraints give if they raise it."""
    solutions = [policy.solution for policy in policies]
    value = sum(solution.value for solution in solutions)
    unconstrained = Bounds(sum(solution.bounds.lower for solution in solutions), value)
    if goal.is_met(unconstrained) or added.unit is None:
        return solutions
    notes: tuple[str, ...] = ()
    if (lagrangian := added.lagrangian_bound(goal)) is not None:
        constant, optima = lagrangian
        lower = constant + sum(optimum.bounds.lower for optimum in optima)
        proven = all(optimum.proven for optimum in optima)
    elif outcome.bound is not None and outcome.objective is not None:
        gap = abs(added.unit * (outcome.objective - outcome.bound))
        lower = added.cost() - gap
        proven = _is_accurate(policies, abs(added.unit), goal)
        notes = () if proven else (_INEXACT_PROGRAM,)
    else:
        return solutions
    if lower <= unconstrained.lower:
        return solutions
    share = max(value - lower, 0.0) / len(solutions)
    return [
        replace(
            s, bounds=Bounds(s.value - share, s.bounds.upper), proven=proven, notes=s.notes + notes
        )
        for s in solutions
    ]


def _is_accurate(policies: Sequence[_Policy], unit: float, goal: SolveOptions) -> bool:
    """Whether the solver's tolerances, and the probabilities left out, are lost in the value."""
    size = sum(abs(policy.solution.value) for policy in policies)
    by_solver, by_omission = ABSOLUTE_ERROR * unit, 0.0
    for policy in policies:
        visits = sum(x.sum() for x in policy.frequencies)
        by_solver += _COST_TOLERANCE * unit * visits
        if omitted := policy.block.omitted:
            spread = policy.solution.spread
            if math.isinf(spread):
                spread = sum(np.ptp(period.cost) for period in policy.block.periods)
            by_omission += math.inf if policy.block.several_gains else omitted * visits * spread
    return by_omission <= goal.tolerance * size and by_solver <= _MOST_SOLVER_ERROR * size


def _frequencies(variable: Any, period: Period) -> Floats:
    x = np.array([variable[choice].value or 0.0 for choice in period.choices])
    return np.where(x < _NEVER, 0.0, x)


def _shares(stage: SparseStage, amounts: Floats, otherwise: Floats) -> Floats:
    """Each choice's share of its state's amounts, or `otherwise` where the state has none."""
    totals = np.bincount(stage.owner, amounts, stage.size)[stage.owner]
    return np.divide(amounts, totals, out=otherwise.copy(), where=totals > 0)


def _visits(stages: list[SparseStage], frequencies: list[Floats]) -> Floats:
    pairs = zip(stages, frequencies, strict=True)
    return np.concatenate([np.bincount(stage.owner, x, stage.size) for stage, x in pairs])


def _steer(
    process: Process,
    stages: list[SparseStage],
    probabilities: list[Floats],
    frequencies: list[Floats],
) -> None:
    """Change `probabilities` where they would never lead to the states of the long run."""
    goals = np.flatnonzero(_visits(stages, frequencies))
    followed, offsets = state_graph(process, stages, [p > 0 for p in probabilities])
    lost = np.isinf(csgraph.dijkstra(followed.T, indices=goals, min_only=True))
    possible, _ = state_graph(process, stages, [np.ones(len(p), bool) for p in probabilities])
    distance = csgraph.dijkstra(possible.T, indices=goals, min_only=True, unweighted=True)
    post_at = offsets[-1]
    for t, stage in enumerate(stages):
        states = slice(offsets[t], offsets[t + 1])
        for state in np.flatnonzero(lost[states] & np.isfinite(distance[states])):
            own = np.arange(stage.first[state], stage.first[state + 1])
            probabilities[t][own] = own == own[distance[post_at + stage.post[own]].argmin()]
        post_at += stage.moves.shape[0]


def _record(stage: SparseStage, probabilities: Floats, free: Record) -> Record:
    owner = stage.owner
    likeliest = np.lexsort((probabilities, owner))[stage.first[1:] - 1]
    mixed = np.flatnonzero((probabilities > 0) & (probabilities[likeliest][owner] < 1))
    mixtures = np.column_stack([owner[mixed], stage.code[mixed], probabilities[mixed]])
    return stage.record(likeliest, free.continuation)._replace(
        mixtures=mixtures if mixed.size else None
    )
