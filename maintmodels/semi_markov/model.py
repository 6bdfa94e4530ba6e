"""A finite semi-Markov decision process: an MDP whose stages last for different times."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.names import FIRST_STATE, Position
from maintmodels.core.validation import (
    MAX_MAGNITUDE,
    FieldError,
    as_numbers,
    brief,
    checked,
    positive,
)
from maintmodels.mdp.model import MDP, Layout

#: The longest stage may last so many times the shortest. Past that, rounding decides.
MAX_DURATION_RATIO = 1e9
#: A period of the uniform form lasts this share of the shortest stage. Being below 1, it lets
#: every state stay put, so that no cycle among the states keeps an iteration from settling.
_PERIOD_SHARE = 0.8
_HOLDINGS = ("fixed", "exponential")
_FROM_MDP = (
    *("transitions", "costs", "rewards", "states", "actions"),
    *("start", "state_names", "action_names"),
)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class SemiMarkov:
    """The arrays of an `MDP`, in any of its forms, and the `durations` of the stages.

    `durations` has the shape of the costs, or is one number. A cost is paid as its stage begins.
    Without `discount_rate`, the aim is the long-run average per unit of time, for which only the
    mean durations matter. With it, `holding` says whether a stage lasts exactly its duration
    ("fixed"), or an exponential time with that mean.

    Whatever the input, the attributes list the allowed pairs of a state and an action.
    """

    kind_name: ClassVar[str] = "semi-markov"
    periods: ClassVar[None] = None

    transitions: sparse.csr_array
    costs: Floats | None
    rewards: Floats | None
    durations: Floats
    states: Ints
    actions: Ints
    discount_rate: float | None
    holding: str
    start: int
    state_names: Sequence[str] | None
    action_names: Sequence[str] | None
    #: The embedded process: an MDP that moves once for each stage, whatever its duration.
    jumps: MDP

    def __init__(
        self,
        transitions: Any,
        *,
        durations: ArrayLike,
        costs: ArrayLike | None = None,
        rewards: ArrayLike | None = None,
        allowed: ArrayLike | None = None,
        states: ArrayLike | None = None,
        actions: ArrayLike | None = None,
        discount_rate: float | None = None,
        holding: Literal["fixed", "exponential"] = "fixed",
        start: int | str = FIRST_STATE,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        layout: Layout | None = None,
    ) -> None:
        jumps = MDP(
            transitions,
            costs=costs,
            rewards=rewards,
            allowed=allowed,
            states=states,
            actions=actions,
            start=start,
            state_names=state_names,
            action_names=action_names,
            layout=layout,
        )
        if not isinstance(holding, str) or holding not in _HOLDINGS:
            raise FieldError("holding", f"must be 'fixed' or 'exponential', not {brief(holding)}.")
        if discount_rate is not None:
            discount_rate = checked("discount_rate", positive, discount_rate)
        shape = np.shape(as_numbers("costs", costs if rewards is None else rewards))
        self.__dict__.update(
            {key: getattr(jumps, key) for key in _FROM_MDP},
            durations=_by_pair(durations, shape, jumps, states, actions),
            discount_rate=discount_rate,
            holding=holding,
            jumps=jumps,
        )
        if discount_rate and discount_rate * self.durations.min() < 1e-14:
            raise FieldError(
                "discount_rate",
                "discounts the shortest stage by less than rounding. Leave it out for the "
                "long-run average.",
            )

    def __repr__(self) -> str:
        pairs, size = self.transitions.shape
        return f"SemiMarkov({size:,} states, {pairs:,} pairs, discount_rate={self.discount_rate})"

    @cached_property
    def _weights(self) -> Floats:
        """Each stage's duration; if discounted, 1 less its expected discount factor."""
        if not self.discount_rate:
            return self.durations
        exponent = self.discount_rate * self.durations
        return -np.expm1(-exponent) if self.holding == "fixed" else exponent / (1 + exponent)

    @property
    def _period(self) -> float:
        """The weight of a period of the uniform form, as a discount factor can hold it."""
        weight = _PERIOD_SHARE * float(self._weights.min())
        return 1 - (1 - weight) if self.discount_rate else weight

    @cached_property
    def _uniform(self) -> MDP:
        """An MDP in which every policy has the same value: Schweitzer's data transformation.

        A stage ends within a period with the chance period / weight, and else its state stays put.
        """
        pairs, size = self.transitions.shape
        ending = self._period / self._weights
        discount = 1 - self._period if self.discount_rate else None
        moving = ending * (1 - self._weights) if discount else ending
        staying = sparse.csr_array((1 - ending, self.states, np.arange(pairs + 1)), (pairs, size))
        matrix = sparse.csr_array(sparse.diags_array(moving) @ self.transitions + staying)
        matrix.eliminate_zeros()
        attributes = {key: getattr(self, key) for key in _FROM_MDP}
        key = "costs" if self.rewards is None else "rewards"
        attributes[key] = attributes[key] * (ending if discount else 1 / self.durations)
        attributes["transitions"] = matrix / (discount or 1.0)
        return MDP._unchecked(**attributes, discount=discount, periods=None)

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        keys = ("discount_rate", "holding", "start", "state_names", "action_names")
        money = "costs" if self.rewards is None else "rewards"
        arrays = {key: getattr(self, key) for key in (money, "durations", "states", "actions")}
        arrays |= {key: getattr(self.transitions, key) for key in ("data", "indices", "indptr")}
        return {key: getattr(self, key) for key in keys}, arrays

    @classmethod
    def from_saved(cls, header: dict[str, Any], arrays: dict[str, Any]) -> "SemiMarkov":
        entries = tuple(arrays.pop(key) for key in ("data", "indices", "indptr"))
        matrix = sparse.csr_array(entries, (len(arrays["states"]), arrays["states"].max() + 1))
        matrix.check_format()
        header["start"] = Position(header["start"])
        return cls(matrix, **arrays, **header)


def _by_pair(given: Any, shape: tuple[int, ...], jumps: MDP, states: Any, actions: Any) -> Floats:
    """The durations of the allowed pairs, in the order in which `jumps` lists them."""
    durations = as_numbers("durations", given)
    if durations.shape not in ((), shape):
        raise FieldError("durations", f"must be one number, or have the costs' shape, {shape}.")
    durations = np.broadcast_to(durations, shape)
    if states is None:
        durations = durations[jumps.states, jumps.actions]
    else:
        width = int(np.max(actions)) + 1
        keys = np.asarray(states, dtype=np.int64) * width + actions
        order = np.argsort(keys)
        durations = durations[order[np.searchsorted(keys[order], jumps._keys(width))]]
    for row in np.flatnonzero(~((durations > 0) & (durations <= MAX_MAGNITUDE)))[:1]:
        raise FieldError(
            "durations",
            f"{jumps._pair(row)} has {durations[row]:g}, but a stage takes a finite time above 0. "
            "Join an action that takes no time to the stage that follows it.",
        )
    if durations.max() > MAX_DURATION_RATIO * durations.min():
        raise FieldError(
            "durations",
            f"the longest is more than {MAX_DURATION_RATIO:g} times the shortest. "
            "Join the shortest stages to those that follow them.",
        )
    durations.flags.writeable = False
    return durations
