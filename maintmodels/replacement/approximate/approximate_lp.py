"""The method "approximate-lp": the program of `formulations.approximate_lp`, by generation.

It starts from the choices of sampled states. Each round solves it, and adds the choices that the
weights violate most. If no choice of any state is violated by more than e, then the fitted value
of the start state, less e in every period, is a proven lower bound. That is only claimed for a
model small enough that all its states and actions were checked.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from scipy import sparse

from maintmodels import solvers
from maintmodels.core.arrays import Floats
from maintmodels.core.errors import SolverError
from maintmodels.core.monte_carlo import DeadEndError
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import Counting, Description, checked, non_negative
from maintmodels.formulations import approximate_lp as program
from maintmodels.replacement.approximate import bases, sampling
from maintmodels.replacement.approximate.greedy import (
    FEW_PARTS,
    Greedy,
    action_values,
    candidates,
    greedy_actions,
)
from maintmodels.replacement.approximate.lagrangian import BACKUP_ROUNDING
from maintmodels.replacement.approximate.optimality_gap import Search
from maintmodels.replacement.approximate.value_functions import LinearValueFunction
from maintmodels.replacement.dynamics import Dynamics, States
from maintmodels.replacement.joint_actions import Actions
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.safe_states import safe_costs
from maintmodels.replacement.truncation import optimum_error
from maintmodels.solvers import backend

#: All states are checked if they have at most so many choices, over all periods.
MOST_CHECKED = 1_500_000
#: Where time matters, there are as many knots as keep the weights below this.
_FEW_WEIGHTS = 200
#: The entries that one round may add, and the states that it searches if it can't check all.
_ROUND_ENTRIES, _SEARCHED = 100_000, 8000
#: Weights stay within so many times the parts' own values.
_BOX = 100.0
#: So many features, with too few rows to pin them down, stay this close to those values.
_MANY, _TETHER = 100, 0.25
_CHUNK = 500
#: The error in the probabilities of failing first.
_INTEGRATION = 1e-11
#: The share of the parts' own values in the policy's weights.
_TIE_BREAK = 1e-6
_NEARLY_ONE = 1 - 1e-5
_TETHERED = (
    f"With so many features, their weights were kept within {_TETHER:.0%} of the parts' own "
    "values. More `samples` or `rounds` free them."
)


class Options(Description):
    basis: sampling.BasisChoice = "per-part"
    #: The weight of each state in the objective: a name, or a function of the state.
    relevance: Annotated[Any, sampling.name_or_function("visited", "uniform", "start")] = "visited"
    #: The states whose choices the program starts from.
    samples: Counting | None = None
    #: "sampled" solves once; "generated" goes on adding the choices that are violated.
    constraints: Literal["generated", "sampled"] = "generated"
    rounds: Counting = 20


@dataclass(frozen=True)
class _Origin(backend.Origin):
    model: Replacement
    options: Options

    def solve(self, lp: Any, goal: SolveOptions) -> Result:
        grown = lp.clone()  # the user's own program gains no rows
        result = _Generation(self.model, goal, self.options, seed=0).run(grown)
        for key, weight in grown.weight.items():
            lp.weight[key].set_value(weight.value, skip_validation=True)
        return result


def formulate(model: Replacement, options: Options) -> Any:
    lp = _Generation(model, SolveOptions(), options, seed=0).first_program()
    lp.maintmodels_origin = _Origin(model, options)
    return lp


def solve(model: Replacement, goal: SolveOptions, options: Options) -> Result:
    solvers.check(goal.solver)
    return _Generation(model, goal, options, goal.seed).run()


class _Generation:
    def __init__(self, model: Replacement, goal: SolveOptions, options: Options, seed: int) -> None:
        self.search = Search(model, goal, Dynamics(model, true_ages=callable(options.basis)))
        self.plant = plant = self.search.plant
        self.options, self.rng = options, np.random.default_rng([seed, 7])
        self.basis = sampling.basis_of(plant, options.basis, self.search.guide.values)
        self.is_full, count = options.basis == "full", len(self.basis.names)
        most = plant.length if self.is_full else max(_FEW_WEIGHTS // count, 3)
        self.knots, self.blend = sampling.knots_of(plant, most)
        self.size = len(self.knots) * count
        self.per_round = int(np.clip(_ROUND_ENTRIES / (3 * count), 100, 3 * self.size + 200))
        self.everything = _every_state(plant, self.is_full) if self.basis.is_exact else None
        rows = (options.samples or 0) + options.rounds * self.per_round
        self.is_tethered = self.everything is None and count > _MANY and rows < 20 * self.size
        now = plant.at(0)
        self.unit = float(np.ptp(self.search.guide.values[0]) + now.setup) / plant.part_count or 1.0

    @cached_property
    def sample(self) -> sampling.Sample:
        return self._sample_of(_SEARCHED)

    def first_program(self, known_gain: float | None = None) -> Any:
        """With a known gain, the program of the costs less that, very slightly discounted."""
        plant, guide = self.plant, self.search.guide
        reach = (
            _BOX
            * plant.part_count
            * max(plant.model.horizon_weight, 10 * plant.lifespan * plant.is_average)
        )
        limits = reach / sampling.feature_scales(self.basis, self.sample)
        relevance = None if plant.is_average and known_gain is None else self._relevance()
        lp = program.build(self.knots, self.basis.names, relevance, limits, self.unit)
        count = self.options.samples or self.per_round
        if self.is_tethered:
            program.tether(lp, self._first_weights[self.knots], _TETHER)
        total = sum(map(len, self.sample.values()))
        if self.options.samples and count > total:
            self.sample, total = self._sample_of(count), count
        for period, states in ((self.is_full and self.everything) or self.sample).items():
            if not self.is_full:
                states = self.rng.permutation(states)[: 1 + len(states) * count // total]
            states, now = plant.distinct(states)[0], plant.at(period)
            actions = candidates(now, period, states, guide, every=self.is_full)
            if not self.is_full:  # the two that look best
                order = action_values(now, period, states, actions, guide).argsort(axis=1)[:, :2]
                actions = actions[np.arange(len(states))[:, None], order]
            self._add(
                lp,
                period,
                states.repeat(actions.shape[1], axis=0),
                np.vstack(list(actions)),
                known_gain,
            )
        return lp

    def run(self, lp: Any = None) -> Result:
        search, plant, goal = self.search, self.plant, self.search.goal
        rounds: dict[str, list[Any]] = {"fitted_value": [], "violation": [], "constraints": []}
        policy, solver, lower = search.first_policy, None, None
        most = self.options.rounds if self.options.constraints == "generated" else 1
        with search.for_share():
            lp = self.first_program() if lp is None else lp
            for done in range(1, most + 1):
                solver = _solved(lp, goal)
                weights, gain = program.solution(lp)
                value_function = LinearValueFunction(self.basis, self.blend @ weights)
                policy = self._policy_of(value_function.weights)
                fitted = (
                    gain if plant.is_average else float(value_function.value(0, plant.start)[0])
                )
                listed = len(lp.bellman)
                worst = self._add_violated(lp, policy, value_function, gain, is_last=done == most)
                rate = 1 / plant.model.step if plant.is_average else 1.0
                rounds["fitted_value"].append(plant.model.as_value(rate * fitted))
                rounds["violation"].append(worst)
                rounds["constraints"].append(listed)
                if self.everything is not None and (tail := optimum_error(plant)) < np.inf:
                    violation = worst + self._rounding(value_function, gain)
                    lower = rate * (fitted - violation * plant.model.horizon_weight - tail)
                goal.timer.show("approximate LP", done, most)
                enough = (1e-3 if self.everything is None else 1e-7) * self.unit
                if worst <= enough or goal.timer.expired:
                    break
            if self.is_full and plant.is_average and not goal.timer.expired:
                # The gain's program fixes the values only of the states that recur.
                _solved(second := self.first_program(gain), goal)
                policy = self._policy_of(program.solution(second)[0])
        if lower is not None and lower > search.bound.lower:
            search.bound.lower, search.bound.source = lower, "the approximate LP"
        if self.options.basis == "per-part":
            policy = search.kept(policy)
        count = len(rounds["violation"])
        details = {"fitted_value": rounds["fitted_value"][-1]} if count else {}
        details["all_constraints_checked"] = count > 0 and self.everything is not None
        if lower is not None:
            details["lp_bound"] = plant.model.as_value(lower)
        tables = {"rounds": {"iteration": range(1, count + 1), **rounds}}
        more = {"solver": solver, "iterations": count, "details": details, "tables": tables}
        notes = [_TETHERED] * self.is_tethered
        return search.result(policy, "approximate-lp", None, notes, **more)

    @cached_property
    def _first_weights(self) -> Floats:
        return sampling.first_weights(self.basis, self.search.guide.values, self.sample)

    def _policy_of(self, weights: Floats) -> Greedy:
        """At a vertex of the program many actions tie. The parts' own values choose among those."""
        if not self.is_full:
            weights = weights + _TIE_BREAK * (self._first_weights - weights)
        return Greedy(self.plant, LinearValueFunction(self.basis, weights), "approximate-lp")

    def _rounding(self, value_function: LinearValueFunction, gain: float) -> float:
        """The most that rounding, and the integral of equation 4, can hide of a violation."""
        assert self.everything is not None
        largest, weights = 0.0, np.abs(value_function.weights)
        for period, states in self.everything.items():
            if self.is_full:
                terms = weights[period]
            else:
                terms = np.abs(self.basis.of(period, states)) @ weights[period]
            largest = max(largest, float(terms.max()))
        is_integrated = self.plant.model.failures == "first"
        accuracy = _INTEGRATION if is_integrated else BACKUP_ROUNDING * self.plant.part_count
        return accuracy * (largest + abs(gain))

    def _sample_of(self, count: int, **more: float) -> sampling.Sample:
        policy, timer = self.search.first_policy, self.search.goal.timer
        return sampling.sample_of(policy, count, self.rng, timer, **more)

    def _relevance(self) -> Floats:
        plant, given = self.plant, self.options.relevance
        states = self.sample
        if given == "start" and not self.is_full:
            states = {0: plant.start}
        elif given == "visited" and not self.is_full:
            states = self._sample_of(_SEARCHED, exploration=0.0)
        elif self.everything is not None:
            states = self.everything
        relevance = np.zeros((len(self.knots), len(self.basis.names)))
        for period, own in states.items():
            weights = np.ones(len(own))
            if callable(given):
                found = (given(plant.at(period).described(row)) for row in own)
                weights = np.array([checked("relevance", non_negative, x) for x in found])
            for rows in np.array_split(np.arange(len(own)), 1 + len(own) // _CHUNK):
                features = weights[rows] @ self.basis.of(period, own[rows])
                relevance += np.outer(self.blend[period], features)
        return relevance.ravel() / (np.abs(relevance).max() or 1.0)

    def _add_violated(
        self,
        lp: Any,
        policy: Greedy,
        value_function: LinearValueFunction,
        gain: float,
        is_last: bool,
    ) -> float:
        """Gives the greatest violation that it finds."""
        plant, found = self.plant, []
        for period, states in (self.everything or self._searched(policy)).items():
            self.search.goal.timer.require_time()
            now = plant.at(period)
            if self.everything is None:
                states = plant.distinct(states)[0]
                actions = greedy_actions(now, period, states, value_function)[:, None]
            else:
                actions = candidates(now, period, states, value_function, every=True)
            totals = action_values(now, period, states, actions, value_function)
            excess = value_function.value(period, states) + gain - totals.min(axis=1)
            found.append(
                (period, states, actions[np.arange(len(states)), totals.argmin(1)], excess)
            )
        excesses = np.sort(np.concatenate([excess for *_, excess in found]))
        least = max(excesses[-self.per_round :][0], 1e-8 * self.unit)
        for period, states, actions, excess in found:
            # Each period adds its worst few, lest the worst of all crowd in one of them.
            rows = np.argsort(-excess)[: max(2 * self.per_round // len(found), 5)]
            is_added = (excess[rows] >= least) | (np.arange(len(rows)) < 5)
            rows = rows[is_added & (excess[rows] > 1e-8 * self.unit)]
            if not is_last:
                self._add(lp, period, states[rows], actions[rows])
        return max(float(excesses[-1]), 0.0)

    def _searched(self, policy: Greedy) -> sampling.Sample:
        """The first sample, and the states that the present weights lead to."""
        try:
            rng, timer = np.random.default_rng(0), self.search.goal.timer
            more = sampling.sample_of(policy, _SEARCHED // 4, rng, timer)
        except DeadEndError:
            return self.sample
        return {t: np.vstack([states, more[t]]) for t, states in self.sample.items()}

    def _add(
        self,
        lp: Any,
        period: int,
        states: States,
        actions: Actions,
        known_gain: float | None = None,
    ) -> None:
        plant, now = self.plant, self.plant.at(period)
        costs = safe_costs(now, period, states, actions) - (known_gain or 0.0)
        discount = plant.discount if known_gain is None else _NEARLY_ONE
        allowed = np.flatnonzero(costs < np.inf)
        for begin in range(0, len(allowed), _CHUNK):
            self.search.goal.timer.require_time()
            rows = allowed[begin : begin + _CHUNK]
            left = self._spread(period, self.basis.of(period, states[rows]))
            if period + 1 != plant.model.periods:
                later = self.basis.after(now, period, now.after(states[rows], actions[rows]))
                left = left - discount * self._spread(period + 1, later)
            left.data[np.abs(left.data) < 1e-9] = 0.0  # solvers would drop these
            left.eliminate_zeros()
            program.add_choices(lp, left, costs[rows])

    def _spread(self, period: int, features: Floats) -> sparse.csr_array:
        blend = sparse.csr_array(self.blend[[period % self.plant.length]])
        return sparse.csr_array(sparse.kron(blend, sparse.csr_array(features), format="csr"))


def _solved(lp: Any, goal: SolveOptions) -> str | None:
    """The name of the solver that did it. One that was cut short has no weights worth having."""
    try:
        outcome = backend.run(lp, goal)
    except SolverError:
        goal.timer.require_time()
        raise
    if outcome.status == "limit":
        goal.timer.require_time()
    return outcome.solver


def _every_state(plant: Dynamics, is_needed: bool) -> sampling.Sample | None:
    """By period, all the states whose slots can be reached; None if they are too many."""
    if plant.part_count > 2 * FEW_PARTS:
        return None
    room = np.inf if is_needed else MOST_CHECKED / math.prod(plant.action_counts)
    reached, found = np.ones(plant.index_count, dtype=bool), {}
    if plant.model.periods is not None:
        reached = np.isin(np.arange(plant.index_count), plant.start)
    for period in range(plant.length):
        if (states := bases.all_states(plant, room, reached)) is None:
            return None
        found[period], room = states, room - len(states)
        if plant.model.periods is not None:
            now, post = plant.at(period), np.zeros_like(reached)
            post[now.post[reached[:, None] & np.isfinite(now.action_costs)]] = True
            post &= ~now.is_due
            reached = post @ plant.at(period).transitions > 0
            reached[plant.aged[post & plant.has_life[plant.part_of]]] = True
    return found
