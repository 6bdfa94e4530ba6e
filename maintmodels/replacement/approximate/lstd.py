"""The method "lstd": the multi-trajectory least-squares temporal differences of the LSTD paper.

Q trajectories of L steps each feed the running means

    C = mean of f(x) (f(x) - d f(x'))',        y = mean of f(x) cost,

and after each step the weights are r = (C'C + s I)^-1 (C'y + s r), with s the regularisation.
Each step takes the set that is greedy for the present weights. A new trajectory goes on from the
end of the last one, or with the probability `exploration` from a state drawn elsewhere.
"""

from typing import Any, Literal

import numpy as np

from maintmodels.core import evaluation as judging
from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError
from maintmodels.core.monte_carlo import DeadEndError
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import (
    Counting,
    Description,
    FieldError,
    Flag,
    Positive,
    Probability,
)
from maintmodels.replacement.approximate import bases, sampling
from maintmodels.replacement.approximate.greedy import Greedy, candidates, greedy_actions
from maintmodels.replacement.approximate.optimality_gap import Search
from maintmodels.replacement.approximate.value_functions import LinearValueFunction
from maintmodels.replacement.dynamics import Dynamics, Period, States
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.policy import BatchPolicy
from maintmodels.replacement.safe_states import safe_costs
from maintmodels.replacement.transfer import as_batch
from maintmodels.replacement.transitions import draw, random_numbers

MAX_WEIGHTS = 2500
#: With more weights than this, they are solved for only every so often, at the same cost a step.
_SOLVED_EACH_STEP = 60
#: Where time matters, it has at most so many knots, and so many weights if it can.
_MOST_KNOTS, _FEW_WEIGHTS = 6, 150
#: The numbers that the table of weights may hold.
_MOST_SHOWN = 50_000


class Options(Description):
    basis: sampling.BasisChoice = "per-part"
    #: The paper's Q and L. By default, Q is 200 or twice the number of weights.
    trajectories: Counting | None = None
    length: Counting = 25
    exploration: Probability = 0.5
    regularisation: Positive | None = None
    #: "sampled" draws one next state for each set, and solves for the weights under each.
    greedy: Literal["expected", "sampled"] = "expected"
    #: Whether to use the features of Lemma 10.
    differences: Flag = False
    #: A policy to evaluate, in place of the greedy step.
    policy: Any = None


def solve(model: Replacement, goal: SolveOptions, options: Options) -> Result:
    fixed = None
    if options.policy is not None:
        fixed = as_batch(model, judging.policy_of(model, options.policy, goal))
    plant = fixed.plant if fixed else Dynamics(model, true_ages=callable(options.basis))
    search = Search(model, goal, plant)
    policy, learner = fixed or search.first_policy, None
    history: list[Floats] = []
    with search.for_share():
        learner = _Learner(search, options, fixed)
        while len(history) < learner.trajectories and not goal.timer.expired:
            learner.run_trajectory()
            history.append(learner.value_function.weights[0].copy())
            goal.timer.show("lstd", len(history), learner.trajectories)
    if learner is None:
        return search.result(policy, "lstd", iterations=0)
    names, details = learner.basis.names, {}
    every = 1 + len(history) * len(names) // _MOST_SHOWN
    shown = np.arange(len(history))[::-every][::-1]
    columns = np.array(history).reshape(-1, len(names))[shown].T
    table = {"iteration": shown + 1, **dict(zip(names, columns, strict=True))}
    if not plant.is_average:
        fitted = float(learner.value_function.value(0, plant.start)[0])
        details["fitted_value"] = model.as_value(fitted)
    policy = fixed or Greedy(plant, learner.value_function, "lstd")
    if fixed is None and options.basis == "per-part":
        policy = search.kept(policy)
    return search.result(
        policy, "lstd", iterations=len(history), details=details, tables={"weights": table}
    )


class _Learner:
    def __init__(self, search: Search, options: Options, fixed: BatchPolicy | None) -> None:
        plant, values = search.plant, search.guide.values
        self.plant, self.options, self.fixed = plant, options, fixed
        self.timer, self.rng = search.goal.timer, np.random.default_rng([search.goal.seed, 6])
        # A long-run average is learnt as a discounted cost that looks many lives ahead.
        self.discount = 1 - 1 / (20 * plant.lifespan) if plant.is_average else plant.discount
        self.basis = sampling.basis_of(plant, options.basis, values)
        if options.differences:
            self.basis = bases.DifferenceBasis(self.basis, min(self.discount, 0.99), fixed)
        is_full, count = options.basis == "full", len(self.basis.names)
        most = plant.length if is_full else min(_FEW_WEIGHTS // count, _MOST_KNOTS)
        knots, self.blend = sampling.knots_of(plant, most)
        if (size := len(knots) * count) > MAX_WEIGHTS:
            raise TooLargeError(
                f"LSTD would have {size:,} weights; the limit is {MAX_WEIGHTS:,}. Choose a "
                "smaller basis, or the method adp or auto."
            )
        if options.greedy == "sampled" and size > 4 * _SOLVED_EACH_STEP:
            raise FieldError("greedy", f"'sampled' is too slow for {size:,} weights. Leave it out.")
        self.sample = sampling.sample_of(fixed or search.first_policy, 10_000, self.rng, self.timer)
        self.scales = sampling.feature_scales(self.basis, self.sample)
        first = sampling.first_weights(self.basis, values, self.sample)
        self.value_function = LinearValueFunction(self.basis, first)
        self.weights = (first[knots] * self.scales).ravel()
        self.matrix, self.vector, self.steps = np.zeros((size, size)), np.zeros(size), 0
        self.pending: list[tuple[Floats, Floats, float]] = []
        self.solve_every = max(round((size / _SOLVED_EACH_STEP) ** 2), 1)
        self.trajectories = options.trajectories or max(200, 2 * size)
        # Weights from fewer steps than this would be wild, and mislead the steps that follow.
        self.first_solve = min(20 * size, self.trajectories * options.length // 4)
        if options.greedy == "sampled":
            self.first_solve = self.solve_every = 1
        slowest = max(1 - self.discount, 1 / (plant.model.periods or np.inf)) / len(knots)
        rarest = 1 / count if is_full else 1.0
        self.regularisation = options.regularisation or 0.1 * (slowest * rarest) ** 2
        self.period, self.state = 0, plant.start

    def run_trajectory(self) -> None:
        if self.steps and self.rng.random() < self.options.exploration:
            self._jump()
        for _ in range(self.options.length):
            try:
                self._step()
            except DeadEndError:
                self._jump()
            if self.timer.expired:
                break

    def _jump(self) -> None:
        self.period = int(self.rng.integers(len(self.sample)))
        states = self.sample[self.period]
        self.state = states[self.rng.integers(len(states))][None]

    def _step(self) -> None:
        plant, period, state = self.plant, self.period, self.state
        now, here = plant.at(period), self._spread(period, self.basis.of(period, state))[0]
        if self.fixed is None and self.options.greedy == "sampled":
            cost, later, following = self._sampled_choice(now, here)
        else:
            if self.fixed is None:
                actions = greedy_actions(now, period, state, self.value_function)
            else:
                actions = self.fixed.choose(now, period, state, self.rng)
            cost, post = float(now.costs(state, actions)[0]), now.after(state, actions)
            following = draw(now, post, random_numbers(plant, self.rng, 1))
            later = np.zeros_like(here)
            if period + 1 != plant.model.periods:
                later = self._spread(period + 1, self.basis.after(now, period, post))[0]
        self.pending.append((here, here - self.discount * later, cost))
        if len(self.pending) >= (self.solve_every if self.steps else self.first_solve):
            self._solve()
        is_over = period + 1 == plant.model.periods
        self.period, self.state = (0, plant.start) if is_over else (period + 1, following)

    def _sampled_choice(self, now: Period, here: Floats) -> tuple[float, Floats, States]:
        """Equations 83 to 86: the cost, the next features and the next state of the best set."""
        plant, period = self.plant, self.period
        actions = candidates(now, period, self.state, self.value_function)[0]
        costs = safe_costs(now, period, self.state.repeat(len(actions), axis=0), actions)
        if not (allowed := np.isfinite(costs)).any():
            raise DeadEndError
        post, costs = now.after(self.state, actions[allowed]), costs[allowed]
        following = draw(now, post, random_numbers(plant, self.rng, 1))
        later = np.zeros((len(post), len(here)))
        if period + 1 != plant.model.periods:
            later = self._spread(period + 1, self.basis.of(period + 1, following))
        changes = here[:, None] * (here - self.discount * later)[:, None]
        vectors = self.vector + costs[:, None] * here
        weights = self._solved(self.matrix + changes, vectors, self.steps + 1)
        best = int((costs + self.discount * (later * weights).sum(axis=1)).argmin())
        return float(costs[best]), later[best], following[best][None]

    def _solve(self) -> None:
        here, differences, costs = map(np.array, zip(*self.pending, strict=True))
        self.matrix += here.T @ differences
        self.vector += costs @ here
        self.steps += len(costs)
        self.pending.clear()
        self.weights = self._solved(self.matrix, self.vector, self.steps)
        self.value_function.weights = self.blend @ (
            self.weights.reshape(-1, len(self.scales)) / self.scales
        )

    def _solved(self, matrices: Floats, vectors: Floats, steps: int) -> Floats:
        """Equation 85, for sums in place of means, and as a correction to the present weights."""
        transposed = np.swapaxes(matrices, -1, -2)
        system = transposed @ matrices
        ridge = max(self.regularisation * steps**2, 1e-13 * system.max())
        right = transposed @ (vectors - matrices @ self.weights)[..., None]
        system += ridge * np.eye(len(self.weights))
        return self.weights + np.linalg.solve(system, right)[..., 0]

    def _spread(self, period: int, features: Floats) -> Floats:
        """Each row's features, scaled and shared between the knots round the period."""
        blend = self.blend[period % self.plant.length]
        return (blend[:, None] * (features / self.scales)[:, None]).reshape(len(features), -1)
