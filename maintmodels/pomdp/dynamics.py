"""A POMDP as a process over beliefs, split by what is observed.

States that can be mistaken for one another, because some action makes them give the same
observation, form a block. Once anything has been observed, the belief lies within one block, so
each block has a value function of its own: the largest of some vectors with an entry for each of
its states. A vector is the worth of a plan: an action, then a plan for each observation. With d the
discount, T the transitions and O the observations, the vector of a plan is

    r(s, a) + d  sum over s' and o of  T(s' | s, a) O(o | a, s') next_o(s').

Nothing holds the products T O: a vector is weighted by a column of O and then moved by T.
All here is a reward to maximise.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from maintmodels.core.arrays import Floats, Ints, joined_ranges
from maintmodels.core.limits import require_memory
from maintmodels.pomdp.belief_rounding import Rounding
from maintmodels.pomdp.model import POMDP

#: A piece of a transition matrix is dense up to this many entries, or if a quarter are in use.
_SMALL = 4096


class Plans(NamedTuple):
    """The value function of one block in one period, with a row for each plan."""

    vectors: Floats
    actions: Ints
    #: For each observation that `Beliefs.branches` lists, the plan to go on with in its block.
    links: Ints
    #: A belief at which the plan is the best.
    witnesses: Floats

    def take(self, rows: Any) -> "Plans":
        return Plans(*(array[rows] for array in self))


#: The plans of one period, by block.
Layer = dict[int, Plans]


class Sight(NamedTuple):
    """What can be seen on arriving in one block after one action."""

    observations: Ints
    #: By observation and state.
    chances: Floats


class Branch(NamedTuple):
    """The way from one block to another under one action."""

    target: int
    #: Discounted transitions, dense or sparse.
    moves: Any
    sight: Sight


class Beliefs:
    def __init__(self, model: POMDP, split: bool) -> None:
        self.model, self.split, self.gains = model, split, model._gains
        self.actions = range(model._sizes[1])
        #: The block of each state, the states of each block, and each state's place among them.
        self.block_of = _blocks(model) if split else np.zeros(model._sizes[0], dtype=np.int64)
        order, sizes = np.argsort(self.block_of, kind="stable"), np.bincount(self.block_of)
        self.members = np.split(order, np.cumsum(sizes)[:-1])
        self.place = np.empty_like(order)
        self.place[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        self.rounding = Rounding(model, int(sizes.max()))
        self._sights: dict[tuple[int, int], Sight] = {}
        self._branches: dict[int, list[list[Branch]]] = {}

    @cached_property
    def nothing_left(self) -> Layer:
        """The value function after the last period."""
        return self.flat(np.zeros(len(self.block_of)))

    def flat(self, values: Floats) -> Layer:
        """One vector in each block, with no plan behind it."""
        action, links = np.zeros(1, dtype=np.int64), np.zeros((1, 0), dtype=np.int64)
        return {
            block: Plans(values[None, own], action, links, np.full((1, len(own)), 1 / len(own)))
            for block, own in enumerate(self.members)
        }

    def sight(self, action: int, block: int) -> Sight:
        if (action, block) not in self._sights:
            rows, columns, chances = _entries(self.model.observations[action], self.members[block])
            seen, which = np.unique(columns, return_inverse=True)
            shape = len(seen), len(self.members[block])
            subject = f"{shape[1]:,} states that look alike give {shape[0]:,} observations"
            require_memory(8 * shape[0] * shape[1], subject, "Merge some observations.")
            table = np.zeros(shape)
            table[which, rows] = chances
            self._sights[action, block] = Sight(seen, table)
        return self._sights[action, block]

    def branches(self, block: int) -> list[list[Branch]]:
        """For each action, the blocks that it can lead to."""
        if block not in self._branches:
            self._branches[block] = [list(self._leaving(block, a)) for a in self.actions]
        return self._branches[block]

    def link_count(self, block: int) -> int:
        """The most observations that can follow any one action."""
        return max(sum(len(b.sight.observations) for b in own) for own in self.branches(block))

    def back_project(self, block: int, beliefs: Floats, following: Layer) -> Plans:
        """The best plan at each of some beliefs, given the next period's plans."""
        count = len(beliefs)
        vectors = np.repeat(self.gains[self.members[block]].T[:, None, :], count, axis=1)
        links = np.zeros((len(self.actions), count, self.link_count(block)), dtype=np.int64)
        for action, branches in enumerate(self.branches(block)):
            column = 0
            for target, moves, sight in branches:
                later, arrived, onward = following[target].vectors, beliefs @ moves, 0.0
                for chances in sight.chances:
                    best = links[action, :, column] = ((arrived * chances) @ later.T).argmax(axis=1)
                    onward, column = onward + later[best] * chances, column + 1
                vectors[action] += onward @ moves.T
        chosen = (vectors * beliefs).sum(axis=2).argmax(axis=0), np.arange(count)
        return Plans(vectors[chosen], chosen[0], links[chosen], beliefs)

    def revalued(self, block: int, plans: Plans, following: Layer) -> Plans:
        """The same actions and links, with the vectors that they get from other next plans."""
        vectors = self.gains[self.members[block]].T[plans.actions]
        for action in np.unique(plans.actions).tolist():
            rows = plans.actions == action
            links = iter(plans.links[rows].T)
            for target, moves, sight in self.branches(block)[action]:
                later = following[target].vectors
                vectors[rows] += sum(later[next(links)] * own for own in sight.chances) @ moves.T
        return plans._replace(vectors=vectors)

    def look_ahead(self, beliefs: Floats, following: Layer) -> Floats:
        """What each action is worth, by belief and action. These beliefs range over all states."""
        worth = beliefs @ self.gains
        for action in self.actions:
            arrived = self.model.discount * (beliefs @ self.model.transitions[action])
            for block in np.unique(self.block_of[arrived.any(axis=0)]).tolist():
                within, later = arrived[:, self.members[block]], following[block].vectors
                for chances in self.sight(action, block).chances:
                    worth[:, action] += ((within * chances) @ later.T).max(axis=1)
        return worth

    def _leaving(self, block: int, action: int) -> Iterator[Branch]:
        rows, columns, chances = _entries(self.model.transitions[action], self.members[block])
        targets = self.block_of[columns]
        for target in np.unique(targets).tolist():
            own = targets == target
            cells = rows[own], self.place[columns[own]]
            weights = self.model.discount * chances[own]
            shape = len(self.members[block]), len(self.members[target])
            if shape[0] * shape[1] <= max(_SMALL, 4 * len(weights)):
                moves = np.zeros(shape)
                moves[cells] = weights
            else:
                moves = sparse.csr_array((weights, cells), shape)
            sight = self.sight(action, target)
            possible = sight.chances[:, np.unique(cells[1])].any(axis=1)
            if not possible.all():
                sight = Sight(sight.observations[possible], sight.chances[possible])
            yield Branch(target, moves, sight)


def joined(pieces: Sequence[Plans]) -> Plans:
    return Plans(*map(np.concatenate, zip(*pieces, strict=True)))


def distinct(plans: Plans) -> Plans:
    """Without the rows that repeat an earlier vector."""
    first: dict[bytes, int] = {}
    for row, vector in enumerate(plans.vectors):
        first.setdefault(vector.tobytes(), row)
    return plans.take(list(first.values()))


def _blocks(model: POMDP) -> Ints:
    sights = sparse.hstack(model.observations, "csr")
    graph = sparse.block_array([[None, sights], [sights.T, None]])
    labels = connected_components(graph, directed=False)[1][: sights.shape[0]]
    return np.unique(labels, return_inverse=True)[1]


def _entries(matrix: sparse.csr_array, rows: Ints) -> tuple[Ints, Ints, Floats]:
    """The entries of some rows: position in `rows`, column, value. Slicing would be far slower."""
    first = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - first
    which, entries = joined_ranges(first, counts)
    return which, matrix.indices[entries], matrix.data[entries]
