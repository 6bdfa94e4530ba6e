"""One period of the inspection model's observed form, with no transition matrix.

Values are a tensor with an axis for each part. Under a joint action the parts move independently,
so the expectation is one small sparse matrix along each axis in turn, and actions that agree on
the parts done so far share that work. The joint action's own cost can be any set function.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.limits import count_text, require_memory
from maintmodels.inspection.crack_ages import Axis
from maintmodels.inspection.model import INSPECT, KEEP, MOVES, REPLACE, Inspection
from maintmodels.mdp.process import Actions, Record, Rule


@dataclass(frozen=True)
class InspectedStage:
    """Implements `process.Stage`. An action is a joint action's number."""

    model: Inspection
    axes: Sequence[Axis]
    #: Set-up and access, by joint action.
    action_costs: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.keys) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def next_size(self) -> int:
        return math.prod(axis.next_size for axis in self.axes)

    @property
    def is_sparse(self) -> bool:
        return len(self.axes) <= 2

    def backup(
        self, following: Floats, discount: float, spare: Floats | None = None
    ) -> tuple[Floats, Actions]:
        best = np.full(self.size, np.inf)
        actions = np.zeros(self.size, np.min_scalar_type(len(self.action_costs)))
        states = np.ix_(*map(np.arange, self.shape))
        for action, costs in self._outcomes(discount * following, self.action_costs < np.inf, True):
            is_better = costs < best
            if self.model._is_constrained:
                is_better &= self._meets_constraints(states, action).ravel()
            np.copyto(best, costs, where=is_better)
            np.copyto(actions, action, where=is_better, casting="unsafe")
        return best, actions

    def expect(self, following: Floats) -> Floats:
        """An inspection's outcome depends on the state, so next states stand for those between."""
        return following.copy()

    def follow(self, actions: Actions) -> Rule:
        states = np.unravel_index(np.arange(self.size), self.shape)
        cost = self.costs(states, actions)
        matrix = partial(self._matrix, actions)
        # With its matrix at hand, a policy's equations can be swept from the oldest age back.
        listing = (lambda: (matrix(), np.arange(self.size))) if self.is_sparse else None
        return Rule(cost, partial(self._carry, actions), matrix, listing)

    def record(self, actions: Actions, onward: Floats | None = None) -> Record:
        return Record(actions, onward=onward)

    def costs(self, states: Sequence[Any], actions: Actions) -> Floats:
        """The expected cost of the period, for arrays of each part's state and of joint actions."""
        triples = zip(self.axes, self.moves(actions), states, strict=True)
        own = sum(axis.costs[moves, state] for axis, moves, state in triples)
        costs = np.asarray(self.action_costs[actions] + own)
        if self.model._is_constrained:
            return np.where(self._meets_constraints(states, actions), costs, np.inf)
        return costs

    def moves(self, actions: Any) -> list[Actions]:
        return moves_of(actions, len(self.axes))

    def allowed_near(self, states: Sequence[Ints], asked: Actions) -> Ints:
        """Each asked action, with the replacements that it needs; less work only if it must be."""
        actions = np.zeros(len(asked), dtype=np.int64)
        for i, (axis, moves) in enumerate(zip(self.axes, self.moves(asked), strict=True)):
            actions += 3**i * np.where(np.isinf(axis.costs[moves, states[i]]), REPLACE, moves)
        actions = with_access(self.model, self.action_costs, actions)
        if self.model._is_constrained:
            barred = np.flatnonzero(np.isinf(self.costs(states, actions)))
            actions[barred] = self._nearest([own[barred] for own in states], actions[barred])
        return actions

    def rows(self, states: Sequence[Ints], actions: Actions) -> sparse.csr_array:
        """Where each of some states leads under its action."""
        triples = zip(self.axes, self.moves(actions), states, strict=True)
        return joint_rows(
            [(a.targets[move, own], a.chances[move, own], a.next_size) for a, move, own in triples]
        )

    def _meets_constraints(self, states: Sequence[Any], actions: Any) -> Any:
        """The floor, and under "on_failure" the need for an occasion."""

        def meets_floor(actions: Any) -> Any:
            triples = zip(self.axes, self.moves(actions), states, strict=True)
            logs = sum(axis.log_reliability[moves, own] for axis, moves, own in triples)
            return logs >= self.model.log_floor

        if self.model.maintain == "any_period":
            return meets_floor(actions)
        is_occasion = ~meets_floor(KEEP)
        for axis, own in zip(self.axes, states, strict=True):
            is_occasion |= axis.is_occasion[own]
        return meets_floor(actions) & (is_occasion | (actions == KEEP))

    def _nearest(self, states: Sequence[Ints], asked: Ints) -> Ints:
        """Of the allowed actions with no further inspection: the least dropped, then cheapest."""
        wishes, best = self.model._moves[asked], asked.copy()
        fewest, least = np.full((2, len(asked)), np.inf)
        for action, moves in enumerate(self.model._moves):
            costs = self.costs(states, np.array(action))
            costs[((moves == INSPECT) & (wishes != INSPECT)).any(axis=1)] = np.inf
            dropped = np.where(costs < np.inf, (moves < wishes).sum(axis=1), np.inf)
            is_better = (dropped < fewest) | ((dropped == fewest) & (costs < least))
            best[is_better] = action
            fewest[is_better], least[is_better] = dropped[is_better], costs[is_better]
        return best

    def _outcomes(
        self, values: Floats, wanted: Any, priced: bool, done: int = 0, action: int = 0
    ) -> Iterator[tuple[int, Floats]]:
        """For each wanted joint action, the expected values; if `priced`, with the period's costs.

        The last axis is moved to the front as it is done, so in the end all are back in order.
        """
        part = len(self.axes) - 1 - done
        axis = self.axes[part]
        turned = np.ascontiguousarray(values.reshape(-1, axis.next_size).T)
        for move in MOVES:
            first = action + move * 3**part
            if not wanted[first : first + 3**part].any():
                continue
            moved = axis.matrices[move] @ turned
            if priced:
                moved += (axis.costs[move] + (0 if part else self.action_costs[first]))[:, None]
            if part:
                yield from self._outcomes(moved, wanted, priced, done + 1, first)
            else:
                yield first, moved.ravel()

    def _carry(self, actions: Actions, following: Floats) -> Floats:
        expected, in_use = np.empty(self.size), np.bincount(actions, None, len(self.action_costs))
        for action, values in self._outcomes(following, in_use, False):
            np.copyto(expected, values, where=actions == action)
        return expected

    def _matrix(self, actions: Actions) -> sparse.csr_array:
        return self.rows(np.unravel_index(np.arange(self.size), self.shape), actions)


def moves_of(actions: Any, parts: int) -> list[Actions]:
    return [actions // 3**part % 3 for part in range(parts)]


def with_access(model: Inspection, action_costs: Floats, actions: Any) -> Ints:
    """Each joint action, or if it has no access, the cheapest that replaces more parts too."""
    moves, mended = model._moves, np.arange(len(action_costs))
    for action in np.flatnonzero(np.isinf(action_costs)):
        covers = ((moves == moves[action]) | (moves == REPLACE)).all(axis=1)
        if (costs := np.where(covers, action_costs, np.inf)).min() < np.inf:
            mended[action] = costs.argmin()
    return mended[actions]


def joint_rows(parts: Sequence[tuple[Ints, Floats, int]]) -> sparse.csr_array:
    """Independent parts as one matrix. Each gives targets and chances by row, and its states."""
    count, most = len(parts[0][0]), math.prod(chances.shape[1] for _, chances, _ in parts)
    subject = f"A transition matrix has {count_text(count)} rows"
    require_memory(40 * count * most, subject, "Use a longer step, or fewer parts.")
    rows, columns, weights = np.arange(count), np.zeros(count, dtype=np.int64), np.ones(count)
    for targets, chances, size in parts:
        entry, outcome = np.nonzero(chances[rows])
        rows = rows[entry]
        columns = columns[entry] * size + targets[rows, outcome]
        weights = weights[entry] * chances[rows, outcome]
    return sparse.csr_array((weights, (rows, columns)), (count, math.prod(p[2] for p in parts)))
