"""The exact value of any policy, over the states that it reaches, where those are few."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError
from maintmodels.core.timer import Timer
from maintmodels.mdp.policy_evaluation import Chain
from maintmodels.mdp.process import Process, Rule
from maintmodels.replacement import truncation as tails
from maintmodels.replacement.dynamics import Dynamics, States
from maintmodels.replacement.policy import BatchPolicy
from maintmodels.replacement.transitions import Outcomes, all_outcomes

#: Outcomes in one step, in slots; and the work allowed in all, in decisions of an age limit.
_MOST_SLOTS, WORK = 1.2e7, 1.5e8
#: What listing an outcome costs in those units, and a step whatever its size.
_OUTCOME_EFFORT, _STEP_EFFORT = 2, 2e4
#: The work between two looks at the clock.
_CHUNK = 5e6
#: A state is dropped if all that can follow it is less than this share of the cost so far.
_NEGLIGIBLE = 1e-20
#: A policy that never repeats is followed until the discount has come down to this.
_LEFT_OVER = 1e-14


class Step(NamedTuple):
    """One period, for each of some states."""

    costs: Floats
    #: The probability that a part is kept in a slot which stands for all later ages too.
    exposures: Floats
    #: [state, post-decision state]: the probabilities of the decision.
    to_post: Any
    outcomes: Outcomes


class Walk:
    """Takes states through a period under a policy, until the work allowed is used up."""

    def __init__(self, policy: BatchPolicy, timer: Timer, work: float) -> None:
        self.policy, self.plant, self.timer, self.work = policy, policy._plant, timer, work
        self._is_tail = tails.tail_slots(self.plant)

    def step(self, period: int, states: States) -> Step:
        plant, now = self.plant, self.plant.at(period)
        self.spend(states.size * self.policy._effort + _STEP_EFFORT)
        at_once, mixtures = max(int(_CHUNK / (plant.parts * self.policy._effort)), 1), []
        for begin in range(0, len(states), at_once):
            self.spend(0)
            rows, sets, chances = self.policy._mix(now, period, states[begin : begin + at_once])
            mixtures.append((begin + rows, sets, chances))
        rows, sets, chances = map(np.concatenate, zip(*mixtures, strict=True))
        costs: Any = np.bincount(rows, chances * now.costs(states[rows], sets), len(states))
        post, which = distinct(plant, plant.replaced(states[rows], sets))
        outcomes = all_outcomes(now, post, _MOST_SLOTS / plant.parts)
        self.spend((outcomes.states.size + sets.size) * _OUTCOME_EFFORT)
        to_post = sparse.csr_array((chances, (rows, which)), (len(states), len(post)))
        return Step(costs, to_post @ self._is_tail[post].any(axis=1), to_post, outcomes)

    def spend(self, work: float) -> None:
        self.work -= work
        if self.work < 0 or self.timer.expired:
            raise TooLargeError("The policy reaches too many states to price it exactly.")


def distinct(plant: Dynamics, states: States) -> tuple[States, States]:
    """The distinct rows in the order of their keys, and which of them each row is."""
    _, first, which = np.unique(plant.keys(states), return_index=True, return_inverse=True)
    return states[first], which


def expected_cost(policy: BatchPolicy, timer: Timer, work: float = WORK) -> float:
    """From the start state, per period if an average. Raises `TooLargeError` if out of reach.

    Leaves the most that it can be too low in the policy's `_cost_error`.
    """
    plant, walk = policy._plant, Walk(policy, timer, work)
    if plant.model.periods is not None:
        cost, error = _forward(walk, plant.model.periods)
    elif policy.cycle_length is not None:
        cost, error = _by_chain(walk, policy.cycle_length)
    elif plant.is_average:
        raise TooLargeError("A policy that depends on the period has no exact long-run average.")
    else:
        periods = math.ceil(math.log(_LEFT_OVER) / math.log(plant.discount))
        cost, error = _forward(walk, periods)
        error += _LEFT_OVER * tails.weight_of(plant) * tails.dearest_period(plant)
    policy._cost_error = error / plant.model.step if plant.is_average else error
    return cost


def _forward(walk: Walk, periods: int) -> tuple[float, float]:
    """The cost of so many periods, and its error."""
    if periods * _STEP_EFFORT > walk.work:
        raise TooLargeError("There are too many periods to price the policy exactly.")
    plant, total, exposure = walk.plant, 0.0, 0.0
    # No state is dropped where it might be a dead end.
    at_stake = tails.weight_of(plant) * tails.dearest_period(plant)
    negligible = 0.0 if plant.has_dead_ends or not at_stake else _NEGLIGIBLE / at_stake
    states = plant.start
    chances: Any = np.ones(1)
    for period in range(periods):
        if (periods - period) * states.size * walk.policy._effort > 10 * walk.work:
            walk.spend(math.inf)  # give up now, not after all the work allowed
        costs, exposures, to_post, outcomes = walk.step(period, states)
        total += plant.discount**period * float(chances @ costs)
        exposure += plant.discount**period * float(chances @ exposures)
        states, which = distinct(plant, outcomes.states)
        chances = np.bincount(which, (chances @ to_post)[outcomes.rows] * outcomes.chances)
        is_kept = chances >= negligible * total
        states, chances = states[is_kept], chances[is_kept]
    return total, tails.policy_error(plant, exposure)


def _by_chain(walk: Walk, cycle: int) -> tuple[float, float]:
    """Number the pairs of a phase and a state as they are reached, and solve their equations."""
    plant = walk.plant
    numbers: dict[int, dict[int, int]] = {0: {int(plant.keys(plant.start)[0]): 0}}
    states, count, period = plant.start, 1, 0
    costs, exposures, blocks = [], [], []
    while len(states):
        cost, exposure, to_post, outcomes = walk.step(period % cycle, states)
        period += 1
        states, which = distinct(plant, outcomes.states)
        known, keys = numbers.setdefault(period % cycle, {}), plant.keys(states).tolist()
        new = [i for i, key in enumerate(keys) if key not in known]
        known.update({keys[i]: count + rank for rank, i in enumerate(new)})
        states, count = states[new], count + len(new)
        columns = np.array([known[key] for key in keys])[which]
        moves = sparse.csr_array((outcomes.chances, (outcomes.rows, columns)))
        if to_post.nnz * moves.nnz > _MOST_SLOTS * moves.shape[0]:
            raise TooLargeError("The policy's matrix is too large to price it exactly.")
        costs.append(cost)
        exposures.append(exposure)
        blocks.append(to_post @ moves)
        walk.spend(blocks[-1].nnz * 10)
    for block in blocks:
        block.resize((block.shape[0], count))
    matrix = sparse.csr_array(sparse.vstack(blocks))
    return _solved(walk, matrix, np.concatenate(costs), np.concatenate(exposures))


def _solved(walk: Walk, matrix: Any, costs: Floats, exposures: Floats) -> tuple[float, float]:
    """The cost of a Markov chain from its first state, and its error."""
    plant, count = walk.plant, len(costs)
    stages: Any = None  # a chain reads only its rules
    terms = int(np.diff(matrix.indptr).max()) + 2 * plant.parts + 2
    process = Process(stages, 1, finite=False, discount=plant.discount, start=0, terms=terms)
    rule = Rule(costs, matrix.dot, matrix.copy, lambda: (matrix, np.arange(count)))
    chain = Chain(process, [rule], np.ones(count, dtype=bool))
    lower, upper = chain.worth(walk.timer)
    lower = max(lower, 0.0)  # no cost is negative
    if upper - lower > 1e-7 * max(upper, min(chain.least_cost, 1e-3 * costs.max())):
        raise TooLargeError("The policy's equations could not be solved closely enough.")
    error = (upper - lower) / 2
    if exposures.any():
        exposure = max(chain.with_cost(exposures).worth(walk.timer).upper, np.finfo(float).tiny)
        spread = np.ptp(chain.solve(walk.timer).relative) if plant.is_average else 0.0
        error += tails.policy_error(plant, float(exposure), float(spread))
    return (lower + upper) / 2, error
