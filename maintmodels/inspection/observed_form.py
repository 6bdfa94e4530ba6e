"""The inspection model in its exact, fully observed form: an MDP, as a sequence of stages.

Values are a tensor with an axis for each part. With P(i, a) the transition matrix of part i under
its action a, c the costs of `dynamics` and d the discount,

    V = min over joint actions a of  c(a) + d (P(1, a1) x ... x P(n, an)) V'.

The Kronecker product is never built. The expectation is one small sparse matrix along each axis in
turn, and joint actions that agree on the parts done so far share that work.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.bounds import Bounds
from maintmodels.core.limits import count_text, require_memory
from maintmodels.core.timer import Timer
from maintmodels.inspection.dynamics import (
    ACTIONS,
    DOWN,
    INSPECT,
    JointChain,
    ObservedPart,
    action_costs_of,
    action_table,
    with_access,
)
from maintmodels.inspection.model import Inspection
from maintmodels.mdp.policy_evaluation import Chain, finite_horizon_value, stays_alive
from maintmodels.mdp.process import Actions, Process, Record, Rule
from maintmodels.mdp.residuals import finite_horizon_error

#: A policy: the joint actions for each part's keys, which broadcast, in a period.
Decide = Callable[[Sequence[Ints], int], Actions]

#: Stages that are kept for another use hold at most so many states of single parts.
_MOST_REMEMBERED = 500_000
#: Bytes for one state of a single part, and for one joint state while solving.
_PER_SINGLE, _PER_JOINT, _PER_JOINT_ITERATING = 600, 64, 400


class TensorStage(JointChain):
    """Implements `process.Stage`. An action is a joint action's number."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(chain.keys) for chain in self.chains)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def states(self) -> Sequence[Ints]:
        return np.unravel_index(np.arange(self.size), self.shape)

    @property
    def next_size(self) -> int:
        return math.prod(chain.next_size for chain in self.chains)

    @property
    def is_sparse(self) -> bool:
        return len(self.chains) <= 2

    def backup(
        self, following: Floats, discount: float, spare: Floats | None = None
    ) -> tuple[Floats, Actions]:
        best = np.full(self.size, np.inf)
        actions = np.zeros(self.size, np.min_scalar_type(len(self.action_costs)))
        states = np.ix_(*map(np.arange, self.shape))
        for action, costs in self._outcomes(discount * following, self.action_costs < np.inf, True):
            is_better = costs < best
            if self.model.is_constrained:
                is_better &= self.meets_constraints(states, action).ravel()
            np.copyto(best, costs, where=is_better)
            np.copyto(actions, action, where=is_better, casting="unsafe")
        return best, actions

    def expect(self, following: Floats) -> Floats:
        """An inspection's outcome depends on the state, so next states stand for those between."""
        return following.copy()

    def follow(self, actions: Actions) -> Rule:
        matrix = partial(self._matrix, actions)
        # With its matrix at hand, a policy's equations can be swept from the oldest age back.
        listing = (lambda: (matrix(), np.arange(self.size))) if self.is_sparse else None
        cost = self.costs(self.states, actions)
        return Rule(cost, partial(self._carry, actions), matrix, listing)

    def record(self, actions: Actions, continuation: Floats | None = None) -> Record:
        return Record(actions, continuation=continuation)

    def _outcomes(
        self, values: Floats, wanted: Any, with_costs: bool, done: int = 0, action: int = 0
    ) -> Iterator[tuple[int, Floats]]:
        """For each wanted joint action, the expected values; `with_costs` adds the period's.

        The last axis is moved to the front as it is done, so in the end all are back in order.
        """
        part = len(self.chains) - 1 - done
        chain = self.chains[part]
        turned = np.ascontiguousarray(values.reshape(-1, chain.next_size).T)
        for own in ACTIONS:
            first = action + own * 3**part
            if not wanted[first : first + 3**part].any():
                continue
            moved = chain.matrices[own] @ turned
            if with_costs:
                joint_cost = self.action_costs[first] if part == 0 else 0.0
                moved += (chain.costs[own] + joint_cost)[:, None]
            if part:
                yield from self._outcomes(moved, wanted, with_costs, done + 1, first)
            else:
                yield first, moved.ravel()

    def _carry(self, actions: Actions, following: Floats) -> Floats:
        expected, in_use = np.empty(self.size), np.bincount(actions, None, len(self.action_costs))
        for action, values in self._outcomes(following, in_use, False):
            np.copyto(expected, values, where=actions == action)
        return expected

    def _matrix(self, actions: Actions) -> sparse.csr_array:
        return self.rows(self.states, actions)


class ObservedForm:
    """A model's stages from the period `first` and the keys `start`; by default its own start."""

    def __init__(self, model: Inspection, first: int = 0, start: Sequence[int] = ()) -> None:
        self.model, self.first = model, first
        self.parts = [ObservedPart(model, component) for component in model.parts]
        for i, (part, component) in enumerate(zip(self.parts, model.parts, strict=True)):
            if start:
                part.start = start[i]
            elif not component.failed:
                part.start = part.key_of(component.age, component.last_inspection, first)
        self.length = model.periods - first if model.periods else model.cycle_length
        #: Set to False, before any stage is built, for the best that replacements alone can do.
        self.may_inspect = True
        self._keys: tuple[int, list[Ints]] = -1, []
        self._stages: dict[tuple[int, int], TensorStage] = {}

    @cached_property
    def largest(self) -> int:
        """The states of the largest stage."""
        return max(self._sizes)

    def check_size(self, alone: bool = False) -> None:
        """`alone` is for a use that holds no tensor over all parts."""
        single = _PER_SINGLE * max(sum(part.size(t) for part in self.parts) for t in self._changing)
        rest = (self.length - len(self._sizes)) * self._sizes[-1]
        if self.model.periods:
            joint = _PER_JOINT * self.largest + 2 * (sum(self._sizes) + rest)
        else:
            joint = self.largest * (_PER_JOINT_ITERATING + 40 * self.length)
            single *= self.length
        subject = f"The model has {count_text(self.largest)} states in a period"
        advice = "Use a longer `step`, a lower `max_age`, fewer periods or fewer parts."
        require_memory(single + (0 if alone else joint), subject, advice)

    def process(self) -> Process:
        self.check_size()
        start = np.ravel_multi_index(self.start_states(), self.stage(0).shape)
        is_finite, discount = self.model.periods is not None, self.model.discount_factor
        has_dead_ends = self.model.has_crew_limit
        return Process(self.stage, self.length, is_finite, discount, int(start), has_dead_ends)

    def projected(self, keys: Sequence[Ints], proposed: Any, period: int) -> Ints:
        """For any keys, which broadcast together. What is due is already in `proposed`."""
        model, action_costs = self.model, action_costs_of(self.model, period)
        if not model.is_constrained:
            return with_access(model, action_costs, proposed)
        known = [np.union1d(own, DOWN) for own in keys]
        chains = [part.chain(own, own, period) for part, own in zip(self.parts, known, strict=True)]
        proposed, *states = np.broadcast_arrays(proposed, *map(np.searchsorted, known, keys))
        rules = JointChain(model, chains, action_costs)
        flat = rules.projected([own.ravel() for own in states], proposed.ravel())
        return flat.reshape(proposed.shape)

    def first_alike(self, keys: Sequence[Ints], period: int) -> list[Ints]:
        """For each part's keys, the period's first state with the same ages in cycles, if any.

        A period without usage adds to the key and not to the cycles, which are all that a user
        can tell a policy.
        """
        if all(part.usage.all() for part in self.parts):
            return list(keys)
        found = []
        for part, held, own in zip(self.parts, self.keys(period - self.first), keys, strict=True):
            distinct, first = np.unique(part.without_idle_periods(held, period), return_index=True)
            wanted = part.without_idle_periods(own, period)
            places = np.searchsorted(distinct, wanted)
            found.append(np.where(distinct[places] == wanted, held[first[places]], own))
        return found

    def start_states(self) -> list[Any]:
        return [np.searchsorted(part.keys(0), part.start) for part in self.parts]

    def keys(self, t: int) -> list[Ints]:
        """Each part's states in stage t. The latest are kept, as they are often asked for again."""
        if self._keys[0] != (t := min(t, self._changing[-1])):
            self._keys = t, [part.keys(t) for part in self.parts]
        return self._keys[1]

    def stage(self, t: int) -> TensorStage:
        """Over an infinite horizon, t may go past the cycle."""
        key = min(t, self._changing[-1]), t % self.model.cycle_length
        if key not in self._stages:
            held = len(self._stages) * sum(part.size(t) for part in self.parts)
            if self.model.periods and held > _MOST_REMEMBERED:
                self._stages.clear()
            period = self.first + t
            chains = [own.chain(own.keys(t), own.keys(t + 1), period) for own in self.parts]
            action_costs = action_costs_of(self.model, period)
            if not self.may_inspect:
                action_costs[(action_table(self.model) == INSPECT).any(axis=1)] = np.inf
            self._stages[key] = TensorStage(self.model, chains, action_costs)
        return self._stages[key]

    def cost_bounds(self, decide: Decide) -> Bounds:
        """On a policy's cost; infinite if it may come to do what the model bars."""
        if self.model.periods is None:
            chain = self._markov_chain(decide)
            return Bounds(np.inf, np.inf) if chain is None else chain.bounds(Timer())
        cost = self.exact_cost(decide)
        rounding = finite_horizon_error(self.process(), cost) if cost < np.inf else 0.0
        return Bounds.around(cost, rounding)

    def exact_cost(self, decide: Decide) -> float:
        if self.model.periods is None:
            chain = self._markov_chain(decide)
            return np.inf if chain is None else chain.value(Timer())
        return finite_horizon_value(self.process(), partial(self._rule, decide))

    def _rule(self, decide: Decide, t: int) -> Rule:
        return self.stage(t).follow(decide(np.ix_(*self.keys(t)), t).ravel())

    def _markov_chain(self, decide: Decide) -> Chain | None:
        """Over an infinite horizon; None if the policy may come to do what the model bars."""
        process = self.process()
        rules = [self._rule(decide, t) for t in range(self.length)]
        alive = stays_alive(rules)
        return Chain(process, rules, alive) if alive[process.start] else None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_stages": {}}

    @cached_property
    def _changing(self) -> range:
        """The stages up to the one from which all have the same states."""
        if self.model.periods is None:
            return range(1)
        return range(int(min(max(part.oldest for part in self.parts) + 2, self.length + 1)))

    @cached_property
    def _sizes(self) -> list[int]:
        stages = self._changing[: self.length]
        return [math.prod(part.size(t) for part in self.parts) for t in stages]
