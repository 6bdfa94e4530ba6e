"""A user's own Markov decision process, given as dense or sparse arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from maintmodels.arrays import Floats, Ints
from maintmodels.limits import MAX_PERIODS
from maintmodels.validation import (
    MAX_MAGNITUDE,
    ROW_SUM_SLACK,
    FieldError,
    as_numbers,
    checked,
    checked_index,
    counting,
    positive,
    whole,
)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class MDP:
    """States and actions numbered from 0, with `costs` to minimise or `rewards` to maximise.

    `transitions` takes one of three forms:

    - a dense array [state, action, next state], with costs [state, action];
    - a list with one matrix [state, next state] for each action, with the same costs;
    - one matrix [pair, next state], dense or sparse, with a cost for each pair, where row k is
      action `actions[k]` in state `states[k]`. Pairs that are left out are not allowed.

    In the first two, `allowed[state, action]` bars actions, and so does an infinite cost (or a
    reward of minus infinity). With `periods` the horizon is finite; with neither `periods` nor
    `discount` the aim is the long-run average per period. Results give the value of `start`.

    Whatever the input, the attributes hold the third form, sparse and sorted by state.
    """

    _kind: ClassVar[str] = "mdp"

    transitions: sparse.csr_array
    costs: Floats | None
    rewards: Floats | None
    states: Ints
    actions: Ints
    discount: float | None
    periods: int | None
    start: int
    state_names: Sequence[str] | None
    action_names: Sequence[str] | None

    def __init__(
        self,
        transitions: Any,
        *,
        costs: ArrayLike | None = None,
        rewards: ArrayLike | None = None,
        allowed: ArrayLike | None = None,
        states: ArrayLike | None = None,
        actions: ArrayLike | None = None,
        discount: float | None = None,
        periods: int | None = None,
        start: int = 0,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        if (costs is None) == (rewards is None):
            raise FieldError("costs", "give either `costs` or `rewards`, and not both.")
        key, sign = ("costs", 1.0) if rewards is None else ("rewards", -1.0)
        money = sign * as_numbers(key, costs if rewards is None else rewards)
        if states is None and actions is None:
            matrix, state, action = _pairs_of_grid(transitions, key, money.shape)
        else:
            matrix, state, action = _listed_pairs(transitions, states, actions, key, money.shape)
        keep = money.ravel() != np.inf
        if allowed is not None:
            if np.shape(allowed) != money.shape:
                raise FieldError("allowed", f"must have the shape of {key}, {money.shape}.")
            keep &= np.asarray(allowed, dtype=bool).ravel()
        rows = np.flatnonzero(keep)
        if (np.diff(state) < 0).any() or (np.diff(action)[np.diff(state) == 0] < 0).any():
            rows = rows[np.lexsort((action[rows], state[rows]))]
        money = sign * money.ravel()[rows]
        self.__dict__.update(
            transitions=matrix[rows],
            costs=money if rewards is None else None,
            rewards=None if rewards is None else money,
            states=state[rows],
            actions=action[rows],
            discount=None if discount is None else checked("discount", positive, discount),
            periods=None if periods is None else checked("periods", counting, periods),
            start=checked("start", whole, start),
            state_names=None if state_names is None else tuple(map(str, state_names)),
            action_names=None if action_names is None else tuple(map(str, action_names)),
        )
        self._check_pairs(key, money)
        self._check_and_rescale_rows()
        self._check_rest()
        for array in (money, self.states, self.actions, self.transitions.data):
            array.flags.writeable = False

    @classmethod
    def _unchecked(cls, **attributes: Any) -> "MDP":
        """For arrays that are right by construction, and may be too large to copy."""
        mdp = object.__new__(cls)
        mdp.__dict__.update(attributes)
        return mdp

    def __repr__(self) -> str:
        pairs, size = self.transitions.shape
        horizon = f"discount={self.discount}, periods={self.periods}"
        return f"MDP({size:,} states, {pairs:,} pairs, {horizon})"

    def _pair(self, row: int) -> str:
        return f"state {self.states[row]}, action {self.actions[row]}"

    def _keys(self, width: int) -> Ints:
        """A rising number for each pair, given a `width` above every action."""
        return self.states * width + self.actions

    def _check_pairs(self, key: str, money: Floats) -> None:
        size = self.transitions.shape[1]
        for row in np.flatnonzero(~(np.abs(money) <= MAX_MAGNITUDE))[:1]:
            shown = "NaN" if np.isnan(money[row]) else money[row]
            raise FieldError(key, f"{self._pair(row)} has {shown}. Give a finite number.")
        for row in np.flatnonzero((np.diff(self.states) == 0) & (np.diff(self.actions) == 0))[:1]:
            raise FieldError("actions", f"{self._pair(row)} is listed twice. Keep one row.")
        if self.states.size and self.states[-1] >= size:
            raise FieldError("states", f"must be below {size}, the columns of `transitions`.")
        present = self.states[np.diff(self.states, prepend=-1) > 0]
        if len(present) < size:
            gaps = np.flatnonzero(present != np.arange(len(present)))
            state = gaps[0] if gaps.size else len(present)
            raise FieldError(key, f"state {state} has no allowed action. Allow at least one.")

    def _check_and_rescale_rows(self) -> None:
        matrix = self.transitions
        matrix.sum_duplicates()
        for entry in np.flatnonzero(~(matrix.data >= 0))[:1]:
            row = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
            shown = "NaN" if np.isnan(matrix.data[entry]) else matrix.data[entry]
            raise FieldError("transitions", f"{self._pair(row)} has the chance {shown}. Mend it.")
        matrix.eliminate_zeros()
        totals = matrix @ np.ones(matrix.shape[1])
        for row in np.flatnonzero(np.abs(totals - 1) > ROW_SUM_SLACK)[:1]:
            raise FieldError(
                "transitions",
                f"the row of {self._pair(row)} sums to {totals[row]:.6g}. "
                "Make it sum to 1, or bar the action.",
            )
        matrix.data /= np.repeat(totals, np.diff(matrix.indptr))

    def _check_rest(self) -> None:
        size = self.transitions.shape[1]
        checked_index("start", self.start, size)
        if self.periods is not None and self.periods > MAX_PERIODS:
            raise FieldError("periods", f"is past the limit of {MAX_PERIODS:,}.")
        if self.discount is not None and self.discount >= 1 + 1e-15 * bool(self.periods):
            raise FieldError(
                "discount",
                "must be below 1 (or at most 1 with `periods`). "
                "Leave it out for the long-run average.",
            )
        if self.state_names is not None and len(self.state_names) != size:
            raise FieldError("state_names", f"must name each of the {size} states.")
        if self.action_names is not None and len(self.action_names) <= self.actions.max():
            raise FieldError("action_names", f"must name actions 0 to {self.actions.max()}.")


def _pairs_of_grid(transitions: Any, key: str, shape: tuple[int, ...]) -> tuple[Any, Ints, Ints]:
    if len(shape) != 2 or not all(shape):
        raise FieldError(key, "must be an array [state, action], or else give `states`, `actions`.")
    size, width = shape
    state, action = np.divmod(np.arange(size * width), width)
    if _is_by_action(transitions, size, width):
        if [np.shape(matrix) for matrix in transitions] != [(size, size)] * width:
            raise FieldError("transitions", f"must list {width} matrices of {size} by {size}.")
        stacked = sparse.vstack([sparse.csr_array(m, dtype=float) for m in transitions], "csr")
        return stacked[action * size + state], state, action
    if not sparse.issparse(transitions):
        transitions = as_numbers("transitions", transitions)
    if transitions.shape not in ((size, width, size), (size * width, size)):
        raise FieldError(
            "transitions",
            f"has the shape {transitions.shape}; with these {key} it must be "
            f"{(size, width, size)}: state, action, next state.",
        )
    return sparse.csr_array(transitions.reshape(size * width, size), dtype=float), state, action


def _is_by_action(transitions: Any, size: int, width: int) -> bool:
    if not isinstance(transitions, list | tuple):
        return False
    if any(map(sparse.issparse, transitions)):
        return True
    is_square = [getattr(matrix, "shape", None) for matrix in transitions] == [(size, size)] * width
    if is_square and size == width > 1:
        raise FieldError(
            "transitions",
            "may list a matrix for each state or for each action. Make it one array "
            "[state, action, next state]: np.stack(matrices, axis=1) if they are by action.",
        )
    return is_square


def _listed_pairs(
    transitions: Any, states: Any, actions: Any, key: str, shape: tuple[int, ...]
) -> tuple[Any, Ints, Ints]:
    if not sparse.issparse(transitions):
        transitions = as_numbers("transitions", transitions)
    if transitions.ndim != 2 or not all(transitions.shape) or shape != transitions.shape[:1]:
        raise FieldError("transitions", f"must be a matrix with one row for each entry of {key}.")
    columns = []
    for name, values in (("states", states), ("actions", actions)):
        column = np.asarray(values)
        if column.shape != shape or column.dtype.kind not in "iu" or column.min() < 0:
            raise FieldError(name, f"must give an integer from 0 up for each of {shape[0]} rows.")
        columns.append(column.astype(np.int64))
    return sparse.csr_array(transitions, dtype=float), columns[0], columns[1]
