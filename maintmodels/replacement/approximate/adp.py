"""The method "adp": learn values in forward passes, by Gustafsson's Algorithms 3.1 and 3.2.

In each period of a pass, the best set by the present estimates gives a fresh value v, and

    estimate <- (1 - step) estimate + step v.

Algorithm 3.1 updates the state's estimate, and takes an expectation to choose. Algorithm 3.2
updates that of the post-decision state before it, and needs none. Several paths go side by side;
with a basis, the weights then move by the least-squares fit to all their errors.
"""

from typing import Annotated, Any, Literal

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.limits import require_memory
from maintmodels.core.monte_carlo import DeadEndError
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import Counting, Description, FieldError, Positive, Probability
from maintmodels.replacement.approximate import sampling
from maintmodels.replacement.approximate.greedy import (
    FEW_PARTS,
    Greedy,
    action_values,
    choice_effort,
    greedy_actions,
)
from maintmodels.replacement.approximate.optimality_gap import SEARCH_SHARE, Search
from maintmodels.replacement.approximate.value_functions import (
    LinearValueFunction,
    TableValueFunction,
    Visited,
)
from maintmodels.replacement.dynamics import Dynamics, States
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.policy import BatchPolicy
from maintmodels.replacement.transitions import draw, most_outcomes, random_numbers

#: Without being told, it makes as many passes as this much work allows, within these limits.
_WORK, _PERIOD_WORK, _LEAST_PASSES, _MOST_PASSES = 4e8, 4e4, 5, 100
#: Period are the default where a period has at most so many outcomes.
_FEW_OUTCOMES = 16
_USUAL_STEPS = {"harmonic": 25.0, "constant": 0.5, "polynomial": 0.6}


class Options(Description):
    #: By default, tables for a few parts and "per-part" for many.
    basis: Annotated[Any, sampling.name_or_function("table", *sampling.BASES)] = None
    #: Algorithm 3.1 or 3.2.
    variant: Literal["pre-decision", "post-decision"] = "pre-decision"
    passes: Counting | None = None
    paths: Counting | None = None
    #: At the n-th update: a / (a + n - 1), a, or n^-a, where a is `step_parameter`.
    step_size: Literal["harmonic", "constant", "polynomial"] = "harmonic"
    step_parameter: Positive | None = None
    exploration: Probability = 0.1

    def step(self, updates: Any) -> Any:
        a = self.step_parameter or _USUAL_STEPS[self.step_size]
        if self.step_size == "harmonic":
            return a / (a + updates - 1)
        return a if self.step_size == "constant" else updates**-a


def solve(model: Replacement, goal: SolveOptions, options: Options) -> Result:
    if options.step_size == "constant" and (options.step_parameter or 0) > 1:
        raise FieldError("step_parameter", "must be at most 1 for a constant step.")
    search = Search(model, goal, Dynamics(model, true_ages=callable(options.basis)))
    policy, errors = learnt(search, options)
    if options.basis is None:
        policy = search.kept(policy)
    table = {"iteration": range(1, len(errors) + 1), "error": errors}
    return search.result(policy, "adp", iterations=len(errors), tables={"passes": table})


def learnt(
    search: Search, options: Options, share: float = SEARCH_SHARE
) -> tuple[BatchPolicy, Any]:
    """The policy, and the mean error of each pass. `share` is of the time, and scales the work."""
    plant, goal, policy = search.plant, search.goal, search.first_policy
    rng = np.random.default_rng([goal.seed, 5])
    changes: list[float] = []
    with search.for_share(share):
        learner, paths, passes = _prepared(search, options, _WORK * share / SEARCH_SHARE, rng)
        policy = Greedy(plant, learner.value_function, "adp")
        while len(changes) < passes and not goal.timer.expired:
            changes.append(_forward_pass(plant, learner, paths, options, goal, rng))
            goal.timer.show("adp", len(changes), passes)
    return policy, changes


def _prepared(
    search: Search, options: Options, work: float, rng: np.random.Generator
) -> tuple["_Table | _Fit", int, int]:
    """What learns, the paths of a pass, and the passes."""
    plant = search.plant
    is_small = plant.part_count <= FEW_PARTS and most_outcomes(plant) <= _FEW_OUTCOMES
    learner: _Table | _Fit
    if (options.basis or ("table" if is_small else "per-part")) == "table":
        learner, paths = _Table(search, options), options.paths or 200
    else:
        learner = _Fit(search, options, rng)
        paths = options.paths or int(
            np.clip(4 * len(learner.value_function.basis.names), 200, 1000)
        )
    per_period = paths * plant.part_count * choice_effort(plant, learner.value_function)
    require_memory(200 * paths * plant.part_count, f"A pass has {paths:,} paths", "Ask for fewer.")
    affordable = work / (sampling.pass_length(plant) * (per_period + _PERIOD_WORK))
    passes = options.passes or int(np.clip(affordable, _LEAST_PASSES, _MOST_PASSES))
    return learner, paths, passes


def _forward_pass(
    plant: Dynamics, learner: "_Table | _Fit", paths: int, options: Options, goal: SolveOptions,
    rng: np.random.Generator,
) -> float:  # fmt: skip
    """Gives the mean distance between the fresh values and the estimates that they met."""
    states, post, errors = plant.start.repeat(paths, axis=0), None, []
    for period in range(sampling.pass_length(plant)):
        now, (rows, which) = plant.at(period), plant.distinct(states)
        try:
            actions = greedy_actions(now, period, rows, learner.value_function)
            taken = sampling.explored(now, period, states, actions[which], options.exploration, rng)
        except DeadEndError:
            break
        fresh = action_values(now, period, rows, actions[:, None], learner.value_function)[which, 0]
        if options.variant == "pre-decision":
            errors.append(learner.learn(period, states, fresh))
        elif post is not None:
            errors.append(learner.learn_after(period - 1, post, plant.discount * fresh))
        post = now.after(states, taken)
        states = draw(now, post, random_numbers(plant, rng, paths))
        if goal.timer.expired:
            break
    return float(np.mean(np.abs(errors))) if errors else 0.0


class _Table:
    def __init__(self, search: Search, options: Options) -> None:
        self.plant, self._step = search.plant, options.step
        tables = [Visited() for _ in range(search.plant.length)]
        is_post = options.variant == "post-decision"
        self.value_function = TableValueFunction(search.plant, search.guide, tables, is_post)

    def learn(self, period: int, states: States, fresh: Floats) -> Floats:
        return self._update(period, states, fresh - self.value_function.value(period, states))

    def learn_after(self, period: int, post: States, fresh: Floats) -> Floats:
        estimates = self.value_function.after(self.plant.at(period), period, post)
        return self._update(period, post, fresh - estimates)

    def _update(self, period: int, states: States, errors: Floats) -> Floats:
        table = self.value_function.table(period)
        keys, which = np.unique(self.plant.keys(states), return_inverse=True)
        places = table.visit(keys)
        steps = self._step(table.visits[places])
        own = np.bincount(which, errors) / np.bincount(which)
        common = float(errors.mean()) * (1 - 1 / len(errors))  # one path alone says nothing of it
        table.level += common
        table.corrections[places] += steps * (own - common)
        return errors


class _Fit:
    def __init__(self, search: Search, options: Options, rng: np.random.Generator) -> None:
        self.plant, self._step, values = search.plant, options.step, search.guide.values
        basis = sampling.basis_of(search.plant, options.basis or "per-part", values)
        sample = sampling.sample_of(search.first_policy, 10_000, rng, search.goal.timer)
        self.value_function = LinearValueFunction(
            basis, sampling.first_weights(basis, values, sample)
        )
        self._updates = np.zeros(search.plant.length)
        share = 1.0 if options.variant == "post-decision" else 0.01
        self._least_sizes = share * sampling.feature_scales(basis, sample)

    def learn(self, period: int, states: States, fresh: Floats) -> Floats:
        return self._update(period, self.value_function.basis.of(period, states), fresh)

    def learn_after(self, period: int, post: States, fresh: Floats) -> Floats:
        """The features of a post-decision state are those that it is expected to lead to."""
        features = self.value_function.basis.after(self.plant.at(period), period, post)
        return self._update(period + 1, self.plant.discount * features, fresh)

    def _update(self, period: int, features: Floats, fresh: Floats) -> Floats:
        period %= self.plant.length
        weights = self.value_function.weights[period]
        errors = fresh - features @ weights
        self._updates[period] += 1
        change = sampling.nearest_fit(features, errors, self._least_sizes)
        weights += self._step(self._updates[period]) * change
        return errors
