"""A user's own Markov decision process, given as dense or sparse arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.errors import tell
from maintmodels.core.limits import MAX_PERIODS
from maintmodels.core.names import FIRST_STATE, Position, number_of, two_meanings
from maintmodels.core.validation import (
    MAX_MAGNITUDE,
    ROW_SUM_SLACK,
    FieldError,
    as_numbers,
    brief,
    checked,
    counting,
    positive,
)

Layout = Literal["by_state", "by_action"]

_SPARSE_KEYS = ("data", "indices", "indptr")
_READ_BY_STATE = (
    "read as [state, action, next state]. They also fit [action, state, next state], which is "
    'another model. Say which you mean, with layout="by_state" or layout="by_action".'
)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class ListedPairs:
    """The allowed pairs of a state and an action, sorted by state, with their costs and rows.

    This is what an MDP and a semi-Markov model have in common.
    """

    #: What a subclass saves besides: single values, and arrays by pair.
    saved_keys: ClassVar[tuple[str, ...]] = ()
    saved_arrays: ClassVar[tuple[str, ...]] = ()

    transitions: sparse.csr_array
    costs: Floats | None
    rewards: Floats | None
    states: Ints
    actions: Ints
    start: int
    state_names: Sequence[str] | None
    action_names: Sequence[str] | None
    #: How input with two meanings was read.
    input_notes: tuple[str, ...] = field(default=(), kw_only=True)

    def read_pairs(
        self,
        transitions: Any,
        costs: ArrayLike | None,
        rewards: ArrayLike | None,
        allowed: ArrayLike | None,
        states: ArrayLike | None,
        actions: ArrayLike | None,
        layout: Layout | None,
    ) -> Ints:
        """From any form of input. Gives each pair's position in the flattened costs."""
        is_grid = states is None and actions is None
        if layout is not None and not (isinstance(layout, str) and layout in get_args(Layout)):
            raise FieldError("layout", f'must be "by_state" or "by_action", not {brief(layout)}.')
        if layout is not None and not is_grid:
            raise FieldError("layout", "has no meaning beside `states` and `actions`. Remove it.")
        if (costs is None) == (rewards is None):
            raise FieldError("costs", "give either `costs` or `rewards`, and not both.")
        key, barred = ("costs", np.inf) if rewards is None else ("rewards", -np.inf)
        money = as_numbers(key, costs if rewards is None else rewards)
        if is_grid:
            matrix, state, action = _pairs_of_grid(transitions, key, money.shape, layout)
        else:
            matrix, state, action = _listed_pairs(transitions, states, actions, key, money.shape)
        keep = money.ravel() != barred
        if allowed is not None:
            if np.shape(allowed) != money.shape:
                raise FieldError("allowed", f"must have the shape of {key}, {money.shape}.")
            keep &= np.asarray(allowed, dtype=bool).ravel()
        rows = np.flatnonzero(keep)
        if (np.diff(state) < 0).any() or (np.diff(action)[np.diff(state) == 0] < 0).any():
            rows = rows[np.lexsort((action[rows], state[rows]))]
        money = money.ravel()[rows]
        self.__dict__.update(
            transitions=matrix[rows],
            costs=money if rewards is None else None,
            rewards=None if rewards is None else money,
            states=state[rows],
            actions=action[rows],
        )
        self._check_pairs(key, money)
        cure = "Make it sum to 1, or bar the action."
        normalise_rows("transitions", self.transitions, self.pair_name, cure)
        if is_grid and layout is None and _fits_by_action_too(transitions, matrix, keep):
            tell("transitions", _READ_BY_STATE)
            self.__dict__["input_notes"] = (f"transitions: {_READ_BY_STATE}",)
        for array in (money, self.states, self.actions):
            array.flags.writeable = False
        return rows

    def read_names(
        self, start: int | str, states: Sequence[str] | None, actions: Sequence[str] | None
    ) -> None:
        size = self.transitions.shape[1]
        states = None if states is None else tuple(map(str, states))
        actions = None if actions is None else tuple(map(str, actions))
        if states is not None and len(states) != size:
            raise FieldError("state_names", f"must name each of the {size} states.")
        if actions is not None and len(actions) <= self.actions.max():
            raise FieldError("action_names", f"must name actions 0 to {self.actions.max()}.")
        if doubt := two_meanings(start, states):
            self.__dict__["input_notes"] = (*self.input_notes, f"start: {doubt}")
        start = number_of("start", start, states, size)
        self.__dict__.update(start=start, state_names=states, action_names=actions)

    @property
    def money_key(self) -> str:
        return "costs" if self.rewards is None else "rewards"

    def pair_name(self, row: int) -> str:
        return f"state {self.states[row]}, action {self.actions[row]}"

    def as_mdp(self, **changes: Any) -> "MDP":
        """These pairs with some attributes changed, unchecked. By default, a long-run average."""
        own = {item.name: getattr(self, item.name) for item in fields(ListedPairs)}
        return MDP.unchecked(**own | changes)

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header = {key: getattr(self, key) for key in (*self.saved_keys, "start")}
        for key in ("state_names", "action_names"):
            header[key] = None if getattr(self, key) is None else list(getattr(self, key))
        by_pair = (self.money_key, *self.saved_arrays, "states", "actions")
        arrays = {key: getattr(self, key) for key in by_pair}
        arrays |= {key: getattr(self.transitions, key) for key in _SPARSE_KEYS}
        return header, arrays

    @classmethod
    def from_saved(cls, header: dict[str, Any], arrays: dict[str, Any]) -> Self:
        entries = tuple(arrays.pop(key) for key in _SPARSE_KEYS)
        matrix = sparse.csr_array(entries, (len(arrays["states"]), int(arrays["states"].max()) + 1))
        matrix.check_format()
        given = {"transitions": matrix, "start": Position(header["start"])}
        return cls(**arrays | header | given)

    def _check_pairs(self, key: str, money: Floats) -> None:
        size = self.transitions.shape[1]
        if (row := first_true(~(np.abs(money) <= MAX_MAGNITUDE))) is not None:
            shown = "NaN" if np.isnan(money[row]) else money[row]
            raise FieldError(key, f"{self.pair_name(row)} has {shown}. Give a finite number.")
        is_repeated = (np.diff(self.states) == 0) & (np.diff(self.actions) == 0)
        if (row := first_true(is_repeated)) is not None:
            raise FieldError("actions", f"{self.pair_name(row)} is listed twice. Keep one row.")
        if self.states.size and self.states[-1] >= size:
            raise FieldError("states", f"must be below {size}, the columns of `transitions`.")
        present = self.states[np.diff(self.states, prepend=-1) > 0]
        if len(present) < size:
            gaps = np.flatnonzero(present != np.arange(len(present)))
            state = gaps[0] if gaps.size else len(present)
            raise FieldError(key, f"state {state} has no allowed action. Allow at least one.")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class MDP(ListedPairs):
    """States and actions numbered from 0, with `costs` to minimise or `rewards` to maximise.

    `transitions` takes one of three forms:

    - a dense array [state, action, next state], with costs [state, action];
    - a list with one matrix [state, next state] for each action, with the same costs;
    - one matrix [pair, next state], dense or sparse, with a cost for each pair, where row k is
      action `actions[k]` in state `states[k]`. Pairs that are left out are not allowed.

    `layout` says which of the first two is meant: "by_state" or "by_action". That matters where
    there are as many actions as states, and for nested lists by action.

    In the first two, `allowed[state, action]` bars actions, and so does an infinite cost (or a
    reward of minus infinity). With `periods` the horizon is finite; with neither `periods` nor
    `discount` the aim is the long-run average per period. Results give the value of `start`,
    which is a state's number, or its name as text.

    Whatever the input, the attributes hold the third form, sparse and sorted by state.
    """

    kind_name: ClassVar[str] = "mdp"
    saved_keys = ("discount", "periods")

    discount: float | None = None
    periods: int | None = None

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
        start: int | str = FIRST_STATE,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        layout: Layout | None = None,
    ) -> None:
        if discount is not None:
            discount = checked("discount", positive, discount)
        if periods is not None and (periods := checked("periods", counting, periods)) > MAX_PERIODS:
            raise FieldError("periods", f"is past the limit of {MAX_PERIODS:,}.")
        if discount is not None and discount >= (1 + 1e-15 if periods else 1):
            raise FieldError(
                "discount",
                "must be below 1 (or at most 1 with `periods`). "
                "Leave it out for the long-run average.",
            )
        self.__dict__.update(discount=discount, periods=periods)
        self.read_pairs(transitions, costs, rewards, allowed, states, actions, layout)
        self.read_names(start, state_names, action_names)

    @classmethod
    def unchecked(cls, **attributes: Any) -> "MDP":
        """For arrays that are right by construction, and may be too large to copy."""
        mdp = object.__new__(cls)
        mdp.__dict__.update(attributes)
        return mdp

    def __repr__(self) -> str:
        pairs, size = self.transitions.shape
        horizon = f"discount={self.discount}, periods={self.periods}"
        return f"MDP({size:,} states, {pairs:,} pairs, {horizon})"


def first_true(flags: Any) -> int | None:
    return int(flags.argmax()) if flags.any() else None


def normalise_rows(
    key: str, matrix: sparse.csr_array, row_name: Callable[[int], str], cure: str
) -> None:
    """Check that each row is a distribution, scale it to sum to 1 exactly, and freeze it."""
    matrix.sum_duplicates()
    if (entry := first_true(~(matrix.data >= 0))) is not None:
        where = row_name(int(np.searchsorted(matrix.indptr, entry, side="right")) - 1)
        shown = "NaN" if np.isnan(matrix.data[entry]) else matrix.data[entry]
        raise FieldError(key, f"{where} has the probability {shown}. Mend it.")
    matrix.eliminate_zeros()
    totals = matrix @ np.ones(matrix.shape[1])
    if (row := first_true(np.abs(totals - 1) > ROW_SUM_SLACK)) is not None:
        raise FieldError(key, f"the row of {row_name(row)} sums to {totals[row]:.6g}. {cure}")
    matrix.data /= np.repeat(totals, np.diff(matrix.indptr))
    matrix.data.flags.writeable = False


def _pairs_of_grid(
    transitions: Any, key: str, shape: tuple[int, ...], layout: Layout | None
) -> tuple[Any, Ints, Ints]:
    if len(shape) != 2 or not all(shape):
        raise FieldError(key, "must be an array [state, action], or else give `states`, `actions`.")
    size, width = shape
    state, action = np.divmod(np.arange(size * width), width)
    if (layout or _usual_layout(transitions, size, width)) == "by_action":
        return _stacked(transitions, key, (width, size, size))[action * size + state], state, action
    return _stacked(transitions, key, (size, width, size)), state, action


def _stacked(transitions: Any, key: str, shape: tuple[int, int, int]) -> sparse.csr_array:
    """The rows of an array of this shape, which may also be a list of matrices or one matrix."""
    count, rows, columns = shape
    if _lists_sparse(transitions):
        if [np.shape(matrix) for matrix in transitions] != [(rows, columns)] * count:
            raise FieldError("transitions", f"must list {count} matrices of {rows} by {columns}.")
        return sparse.vstack([sparse.csr_array(m, dtype=float) for m in transitions], "csr")
    if not sparse.issparse(transitions):
        transitions = as_numbers("transitions", transitions)
    if transitions.shape not in (shape, (count * rows, columns)):
        raise FieldError(
            "transitions",
            f"has the shape {transitions.shape}; with these {key} it must be {shape}. The order "
            'is state, action, next state, or with layout="by_action" action, state, next state.',
        )
    return sparse.csr_array(transitions.reshape(count * rows, columns), dtype=float)


def _lists_sparse(transitions: Any) -> bool:
    return isinstance(transitions, list | tuple) and any(map(sparse.issparse, transitions))


def _usual_layout(transitions: Any, size: int, width: int) -> Layout:
    if _lists_sparse(transitions):
        return "by_action"
    is_list = isinstance(transitions, list | tuple)
    shapes = [getattr(matrix, "shape", None) for matrix in transitions] if is_list else []
    if shapes != [(size, size)] * width:
        return "by_state"
    if size == width > 1:
        raise FieldError(
            "transitions",
            "may list a matrix for each state or for each action. Say which, with "
            'layout="by_state" or layout="by_action".',
        )
    return "by_action"


def _fits_by_action_too(transitions: Any, matrix: Any, allowed: Any) -> bool:
    """Whether a cube that was read by state is also a model, and another one, if read by action.

    `matrix` holds its rows as they were read, and `allowed` says which of them count.
    """
    size = matrix.shape[1]
    is_cube = matrix.shape[0] == size * size and not _lists_sparse(transitions)
    if not is_cube or np.ndim(transitions) != 3:
        return False
    swapped = matrix[np.arange(size * size).reshape(size, size).T.ravel()][allowed]
    fits = (swapped.data >= 0).all() and (np.abs(swapped.sum(axis=1) - 1) <= ROW_SUM_SLACK).all()
    return bool(fits and (swapped != matrix[allowed]).nnz)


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
