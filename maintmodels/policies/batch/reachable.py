"""The exact value of any policy, over the states that it reaches, where those are few."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from maintmodels.arrays import Floats
from maintmodels.errors import TooLargeError
from maintmodels.policies.batch.base import BatchPolicy
from maintmodels.policies.evaluation import Chain
from maintmodels.processes.large.dynamics import Dynamics, States
from maintmodels.processes.large.outcomes import Outcomes, all_outcomes
from maintmodels.processes.process import Process, Rule
from maintmodels.watch import Watch

#: Outcomes in one step, in slots; and the work allowed in all, in decisions of an age limit.
_MOST_SLOTS, WORK = 1.2e7, 1.5e8
#: What listing an outcome costs in those units, and a step whatever its size.
_OUTCOME_EFFORT, _STEP_EFFORT = 2, 2e4
#: The work between two looks at the clock.
_CHUNK = 5e6
#: States less likely than this are dropped, and so is a discounted future that weighs less.
_NEGLIGIBLE, _LEFT_OVER = 1e-18, 1e-10


class Walk:
    """Takes states through a period under a policy, until the work allowed is used up."""

    def __init__(self, policy: BatchPolicy, watch: Watch, work: float) -> None:
        self.policy, self.plant, self.watch, self.work = policy, policy._plant, watch, work

    def step(self, period: int, states: States) -> tuple[Floats, Any, Outcomes]:
        """Each state's cost, its chances over the post-decision states, and their outcomes."""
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
        return costs, sparse.csr_array((chances, (rows, which)), (len(states), len(post))), outcomes

    def spend(self, work: float) -> None:
        self.work -= work
        if self.work < 0 or self.watch.expired:
            raise TooLargeError("The policy reaches too many states to price it exactly.")


def distinct(plant: Dynamics, states: States) -> tuple[States, States]:
    """The distinct rows in the order of their keys, and which of them each row is."""
    _, first, which = np.unique(plant.keys(states), return_index=True, return_inverse=True)
    return states[first], which


def expected_cost(policy: BatchPolicy, watch: Watch, work: float = WORK) -> float:
    """From the start state, per period if an average. Raises `TooLargeError` if out of reach."""
    plant, walk = policy._plant, Walk(policy, watch, work)
    if plant.model.periods is not None:
        return _forward(walk, plant.model.periods)
    if policy._cycle is not None:
        return _by_chain(walk, policy._cycle)
    if plant.is_average:
        raise TooLargeError("A policy that depends on the period has no exact long-run average.")
    return _forward(walk, math.ceil(math.log(_LEFT_OVER) / math.log(plant.discount)))


def _forward(walk: Walk, periods: int) -> float:
    if periods * _STEP_EFFORT > walk.work:
        raise TooLargeError("There are too many periods to price the policy exactly.")
    plant, total = walk.plant, 0.0
    states = plant.start
    chances: Any = np.ones(1)
    for period in range(periods):
        if (periods - period) * states.size * walk.policy._effort > 10 * walk.work:
            walk.spend(math.inf)  # give up now, not after all the work allowed
        costs, to_post, outcomes = walk.step(period, states)
        total += plant.discount**period * float(chances @ costs)
        states, which = distinct(plant, outcomes.states)
        chances = np.bincount(which, (chances @ to_post)[outcomes.rows] * outcomes.chances)
        states, chances = states[chances > _NEGLIGIBLE], chances[chances > _NEGLIGIBLE]
    return total


def _by_chain(walk: Walk, cycle: int) -> float:
    """Number the pairs of a phase and a state as they are reached, and solve their equations."""
    plant = walk.plant
    numbers: dict[int, dict[int, int]] = {0: {int(plant.keys(plant.start)[0]): 0}}
    states, count, period = plant.start, 1, 0
    costs, blocks = [], []
    while len(states):
        cost, to_post, outcomes = walk.step(period % cycle, states)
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
        blocks.append(to_post @ moves)
        walk.spend(blocks[-1].nnz * 10)
    for block in blocks:
        block.resize((block.shape[0], count))
    matrix = sparse.csr_array(sparse.vstack(blocks))
    rule = Rule(np.concatenate(costs), matrix.dot, matrix.copy, lambda: (matrix, np.arange(count)))
    stages: Any = None  # a chain reads only its rules
    process = Process(stages, length=1, finite=False, discount=plant.discount, start=0)
    lower, upper = Chain(process, [rule], np.ones(count, dtype=bool)).worth(walk.watch)
    if upper - lower > 1e-7 * max(abs(upper), 1e-3 * rule.cost.max()):
        raise TooLargeError("The policy's equations could not be solved closely enough.")
    return (lower + upper) / 2
