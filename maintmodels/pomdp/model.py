"""A partially observed Markov decision process, given as dense or sparse arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError, suggest
from maintmodels.core.names import number_of, two_meanings
from maintmodels.core.validation import (
    MAX_MAGNITUDE,
    ROW_SUM_SLACK,
    FieldError,
    as_numbers,
    checked,
    counting,
    in_unit_interval,
)

#: Each period keeps vectors of its own.
MAX_POMDP_PERIODS = 10_000

_NAMES = ("state_names", "action_names", "observation_names")


class Sizes(NamedTuple):
    states: int
    actions: int
    observations: int


@dataclass(frozen=True, init=False, repr=False, eq=False)
class POMDP:
    """Hidden states, actions and observations numbered from 0, with `costs` or `rewards`.

    Args:
        transitions: For each action a matrix [state, next state], dense or sparse.
        observations: For each action a matrix [state arrived in, observation].
        costs: An array [state, action] to minimise; or give `rewards` to maximise.
        discount: The factor for one period. Without `periods`, solving needs one below 1.
        start: The belief at period 0, in any form that `belief` takes. By default uniform.
    """

    kind_name: ClassVar[str] = "pomdp"

    transitions: tuple[sparse.csr_array, ...]
    observations: tuple[sparse.csr_array, ...]
    costs: Floats | None
    rewards: Floats | None
    discount: float
    periods: int | None
    start: Floats
    state_names: tuple[str, ...] | None
    action_names: tuple[str, ...] | None
    observation_names: tuple[str, ...] | None

    def __init__(
        self,
        transitions: Any,
        observations: Any,
        *,
        costs: ArrayLike | None = None,
        rewards: ArrayLike | None = None,
        discount: float = 1.0,
        periods: int | None = None,
        start: Any = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        observation_names: Sequence[str] | None = None,
    ) -> None:
        if (costs is None) == (rewards is None):
            raise FieldError("costs", "give either `costs` or `rewards`, and not both.")
        money = _money("rewards", rewards) if costs is None else _money("costs", costs)
        states, actions = money.shape
        signals = _matrices("observations", observations, actions, states, None)
        self.__dict__.update(
            transitions=_matrices("transitions", transitions, actions, states, states),
            observations=signals,
            costs=None if costs is None else money,
            rewards=money if costs is None else None,
            discount=checked("discount", in_unit_interval, 1.0 if discount is None else discount),
            periods=None if periods is None else checked("periods", counting, periods),
            state_names=_names("state_names", state_names, states),
            action_names=_names("action_names", action_names, actions),
            observation_names=_names("observation_names", observation_names, signals[0].shape[1]),
        )
        if (self.periods or 0) > MAX_POMDP_PERIODS:
            raise FieldError("periods", f"is past the limit of {MAX_POMDP_PERIODS:,} for a POMDP.")
        uniform = np.full(states, 1 / states)
        self.__dict__["start"] = uniform if start is None else self._read_belief("start", start)
        states_given = list(start) if isinstance(start, Mapping) else [start]
        doubts = (two_meanings(state, self.state_names) for state in states_given)
        self.__dict__["input_notes"] = tuple(f"start: {doubt}" for doubt in doubts if doubt)
        for array in (money, self.start):
            array.flags.writeable = False

    def __repr__(self) -> str:
        states, actions, observations = self.sizes
        sizes = f"{states:,} states, {actions:,} actions, {observations:,} observations"
        return f"POMDP({sizes}, discount={self.discount}, periods={self.periods})"

    def updated(self, **changes: Any) -> "POMDP":
        """A copy with some arguments changed, such as `periods`."""
        own = {key: getattr(self, key) for key in self.__dataclass_fields__ if key != "kind_name"}
        if unknown := sorted(changes.keys() - own.keys()):
            raise FieldError(unknown[0], f"unknown key. {suggest(unknown[0], own)}")
        copy = POMDP(**own | changes)
        if "start" not in changes:
            copy.__dict__["input_notes"] = self.__dict__["input_notes"]
        return copy

    def belief(self, given: Any = None) -> Floats:
        """Probabilities by state, from a list, a dict by state, one certain state, or None."""
        return self.start if given is None else self._read_belief("belief", given)

    def update(self, belief: Any, action: int | str, observation: int | str) -> Floats:
        """The belief after taking `action` and then seeing `observation`, by Bayes' rule."""
        _, actions, observations = self.sizes
        taken = number_of("action", action, self.action_names, actions)
        seen = number_of("observation", observation, self.observation_names, observations)
        likelihood = self.observations[taken][:, [seen]].toarray().ravel()
        joint: Floats = (self.belief(belief) @ self.transitions[taken]) * likelihood
        if not joint.any():
            raise InputError(
                f"The observation {observation!r} can't follow the action {action!r} from this "
                "belief. Check the two, or start from a belief that rules out fewer states."
            )
        return joint / joint.sum()

    @property
    def sizes(self) -> Sizes:
        states, observations = self.observations[0].shape
        return Sizes(states, len(self.observations), observations)

    @property
    def signed_rewards(self) -> Floats:
        """What is maximised, by state and action."""
        return np.asarray(self.rewards if self.costs is None else -self.costs)

    def as_figure(self, reward: Any) -> Any:
        """A reward as the user's own figure, and back."""
        return reward + 0.0 if self.costs is None else 0.0 - reward

    def _read_belief(self, key: str, given: Any) -> Floats:
        size = self.sizes.states
        if isinstance(given, str | int | np.integer):
            given = {given: 1.0}
        if isinstance(given, Mapping):
            belief = np.zeros(size)
            for state, value in given.items():
                number = number_of("state", state, self.state_names, size)
                belief[number] = checked(f"{key}[{state!r}]", in_unit_interval, value)
        else:
            belief = as_numbers(key, given)
        if belief.shape != (size,) or not (belief >= 0).all():
            raise FieldError(key, f"must give each of {size} states a probability of 0 or more.")
        if abs(belief.sum() - 1) > ROW_SUM_SLACK:
            raise FieldError(key, f"sums to {belief.sum():.6g}. The probabilities must sum to 1.")
        return belief / belief.sum()

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header = {key: getattr(self, key) for key in ("discount", "periods", *_NAMES)}
        arrays = {"start": self.start, "money": self.as_figure(self.signed_rewards)}
        for key in ("transitions", "observations"):
            stacked = sparse.vstack(getattr(self, key), "csr")
            arrays |= {f"{key}/{n}": getattr(stacked, n) for n in ("data", "indices", "indptr")}
        sense = "rewards" if self.costs is None else "costs"
        return {"keys": header, "sense": sense, "observations": self.sizes.observations}, arrays

    @classmethod
    def from_saved(cls, header: dict[str, Any], arrays: dict[str, Any]) -> "POMDP":
        states, actions = arrays["money"].shape
        fields = {header["sense"]: arrays["money"], "start": arrays["start"]}
        for key, width in (("transitions", states), ("observations", header["observations"])):
            parts = tuple(arrays[f"{key}/{n}"] for n in ("data", "indices", "indptr"))
            stacked = sparse.csr_array(parts, (actions * states, width))
            stacked.check_format()
            fields[key] = [stacked[a * states : (a + 1) * states] for a in range(actions)]
        return cls(**fields, **header["keys"])


def _money(key: str, values: Any) -> Floats:
    money = np.copy(as_numbers(key, values))
    if money.ndim != 2 or not money.size:
        raise FieldError(key, f"must be an array [state, action], not of the shape {money.shape}.")
    if len(wrong := np.argwhere(~(np.abs(money) <= MAX_MAGNITUDE))):
        state, action = wrong[0]
        problem = f"state {state}, action {action} has {money[state, action]}."
        raise FieldError(key, f"{problem} Give a finite number below {MAX_MAGNITUDE:g} in size.")
    return money


def _matrices(
    key: str, given: Any, actions: int, states: int, width: int | None
) -> tuple[sparse.csr_array, ...]:
    if not isinstance(given, list | tuple) and getattr(given, "ndim", 0) != 3:
        raise FieldError(key, "must be a list with one matrix for each action.")
    if len(given := list(given)) != actions:
        raise FieldError(
            key,
            f"must list {actions} matrices, one for each action, not {len(given)}. "
            f"The money is read as {states} states by {actions} actions.",
        )
    matrices = []
    for action, entry in enumerate(given):
        entry = entry if sparse.issparse(entry) else as_numbers(key, entry)
        width = width or (entry.shape[-1] if entry.ndim else 1) or 1
        if entry.shape != (states, width):
            problem = f"action {action} has the shape {entry.shape}, not {(states, width)}."
            raise FieldError(key, problem)
        matrices.append(_stochastic(key, action, sparse.csr_array(entry, dtype=float, copy=True)))
    return tuple(matrices)


def _stochastic(key: str, action: int, matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    if not (matrix.data >= 0).all():
        entry = (matrix.data >= 0).argmin()
        problem = f"action {action}, state {rows[entry]} has the probability {matrix.data[entry]}."
        raise FieldError(key, f"{problem} Mend it.")
    totals = matrix.sum(axis=1)
    if (is_wrong := np.abs(totals - 1) > ROW_SUM_SLACK).any():
        state = is_wrong.argmax()
        problem = f"the row of action {action}, state {state} sums to {totals[state]:.6g}."
        raise FieldError(key, f"{problem} Make it sum to 1.")
    matrix.data /= totals[rows]
    matrix.data.flags.writeable = False
    return matrix


def _names(key: str, given: Any, count: int) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = tuple(map(str, given)) if np.iterable(given) and not isinstance(given, str) else ()
    if len(names) != count or len(set(names)) != count:
        raise FieldError(key, f"must be a list of {count} names that all differ.")
    return names
