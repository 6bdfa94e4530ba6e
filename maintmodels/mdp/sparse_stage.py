"""A stage given as lists: the choices of each state, and a sparse matrix of what follows them.

This is the form of a user's own MDP, of first-failure models, and of every linear program.
An action is a position in the list of choices.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from maintmodels.core.arrays import Floats
from maintmodels.core.jit import kernel
from maintmodels.mdp.process import Actions, Record, Rule

Indices = NDArray[Any]


@dataclass(frozen=True, eq=False)
class SparseStage:
    first: Indices  #: state s has the choices first[s] to first[s + 1]
    # By choice:
    cost: Floats
    post: Indices
    code: Indices  #: the model's own number for the action
    #: Sparse, [post-decision state, next state], with no stored zeros.
    moves: Any
    #: All codes lie below this, in every stage of the process.
    code_count: int

    # Where the stage comes from a plant: each state's and post-decision state's place in the
    # tensor of all combinations.
    cells: Indices | None = None
    post_cells: Indices | None = None

    @property
    def size(self) -> int:
        return len(self.first) - 1

    @property
    def next_size(self) -> int:
        return int(self.moves.shape[1])

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def owner(self) -> Indices:
        """The state of each choice."""
        return np.repeat(np.arange(self.size), np.diff(self.first))

    def backup(
        self, following: Floats, discount: float, spare: Floats | None = None
    ) -> tuple[Floats, Actions]:
        values, actions = np.empty(self.size), np.empty(self.size, dtype=np.int64)
        continuation = self.expect(following)
        _choose(self.first, self.cost, self.post, continuation, discount, values, actions)
        return values, actions

    def expect(self, following: Floats) -> Floats:
        return self.moves @ following

    def follow(self, actions: Actions) -> Rule:
        post = self.post[actions]
        used_rows = cache(lambda: rows_in_use(self.moves, post))

        def carry(values: Floats) -> Floats:
            rows, row_of = used_rows()
            return (rows @ values).take(row_of)

        return Rule(self.cost[actions], carry, lambda: self.moves[post], used_rows)

    def is_taken(self, codes: Indices) -> Indices:
        """For each choice, whether it has the code that is given for its state."""
        return self.code == codes[self.owner]

    def follow_codes(self, codes: Indices) -> Rule:
        """The stage under a code for each state. One that is not allowed costs infinity."""
        taken = np.flatnonzero(self.is_taken(codes))
        actions = np.full(self.size, -1)
        actions[self.owner[taken]] = taken
        rule = self.follow(np.maximum(actions, 0))
        rule.cost[actions < 0] = np.inf
        return rule

    def record(self, actions: Actions, continuation: Floats | None = None) -> Record:
        post_cells = None if continuation is None else self.post_cells
        return Record(
            self.code[actions].astype(self._code_type), self.cells, continuation, post_cells
        )

    @cached_property
    def _code_type(self) -> Any:
        """The same in every stage, with its largest value to spare for dead ends."""
        return np.min_scalar_type(self.code_count)

    def mix(self, probabilities: Floats) -> Rule:
        """The stage when each choice is taken with the given probability."""
        taken = np.flatnonzero(probabilities)
        owner = self.owner[taken]
        shape = self.size, self.moves.shape[0]
        matrix = (
            sparse.csr_array((probabilities[taken], (owner, self.post[taken])), shape) @ self.moves
        )
        cost: Any = np.bincount(owner, probabilities[taken] * self.cost[taken], self.size)
        return Rule(cost, matrix.dot, lambda: matrix)


def rows_in_use(moves: Any, post: Indices) -> tuple[Any, Indices]:
    """A policy sends many states to few post-decision states: those rows, and each state's."""
    used = np.zeros(moves.shape[0], dtype=bool)
    used[post] = True
    rows = np.flatnonzero(used)
    place = np.empty(len(used), dtype=moves.indices.dtype)
    place[rows] = np.arange(len(rows))
    return moves[rows], place.take(post)


@kernel
def _choose(
    first: Indices, cost: Floats, post: Indices, continuation: Floats, discount: float,
    values: Floats, actions: Actions,
) -> None:  # fmt: skip
    for state in range(len(values)):
        least, best = np.inf, np.uint64(0)
        for choice in range(np.uint64(first[state]), np.uint64(first[state + 1])):
            total = cost[choice] + discount * continuation[np.uint64(post[choice])]
            best = np.uint64(choice) if total < least else best
            least = total if total < least else least
        values[state], actions[state] = least, best
