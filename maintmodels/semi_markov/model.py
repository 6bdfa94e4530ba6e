"""A finite semi-Markov decision process: an MDP whose stages last for different times."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.names import FIRST_STATE
from maintmodels.core.validation import (
    MAX_MAGNITUDE,
    FieldError,
    as_numbers,
    brief,
    checked,
    positive,
)
from maintmodels.mdp.model import MDP, Layout, ListedPairs, first_true

#: The longest stage may last so many times the shortest. Past that, rounding decides.
MAX_DURATION_RATIO = 1e9
#: A period of the uniform form lasts this share of the shortest stage. Being below 1, it lets
#: every state stay put, so that no cycle among the states keeps an iteration from converging.
_PERIOD_SHARE = 0.8
_HOLDINGS = ("fixed", "exponential")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class SemiMarkov(ListedPairs):
    """The arrays of an `MDP`, in any of its forms, and the `durations` of the stages.

    `durations` has the shape of the costs, or is one number. A cost is paid as its stage begins.
    Without `discount_rate`, the aim is the long-run average per unit of time, for which only the
    mean durations matter. With it, `holding` says whether a stage lasts exactly its duration
    ("fixed"), or an exponential time with that mean.

    Whatever the input, the attributes list the allowed pairs of a state and an action.
    """

    kind_name: ClassVar[str] = "semi-markov"
    periods: ClassVar[None] = None
    saved_keys = ("discount_rate", "holding")
    saved_arrays = ("durations",)

    durations: Floats
    discount_rate: float | None
    holding: str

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
        rows = self.read_pairs(transitions, costs, rewards, allowed, states, actions, layout)
        self.read_names(start, state_names, action_names)
        if not isinstance(holding, str) or holding not in _HOLDINGS:
            raise FieldError("holding", f"must be 'fixed' or 'exponential', not {brief(holding)}.")
        if discount_rate is not None:
            discount_rate = checked("discount_rate", positive, discount_rate)
        shape = np.shape(costs if rewards is None else rewards)  # type: ignore[arg-type]
        durations = self._read_durations(durations, shape, rows)
        self.__dict__.update(durations=durations, discount_rate=discount_rate, holding=holding)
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
    def jumps(self) -> MDP:
        """The embedded process: an MDP that moves once for each stage, whatever its duration."""
        return self.as_mdp()

    @cached_property
    def stage_weights(self) -> Floats:
        """Each stage's duration; if discounted, 1 less its expected discount factor."""
        if not self.discount_rate:
            return self.durations
        exponent = self.discount_rate * self.durations
        return -np.expm1(-exponent) if self.holding == "fixed" else exponent / (1 + exponent)

    @property
    def uniform_period(self) -> float:
        """The weight of a period of the uniform form, as a discount factor can hold it."""
        weight = _PERIOD_SHARE * float(self.stage_weights.min())
        return 1 - (1 - weight) if self.discount_rate else weight

    @cached_property
    def uniform_form(self) -> MDP:
        """An MDP in which every policy has the same value: Schweitzer's data transformation.

        A stage ends within a period with the probability period / weight, or else stays put.
        """
        pairs, size = self.transitions.shape
        ending = self.uniform_period / self.stage_weights
        discount = 1 - self.uniform_period if self.discount_rate else None
        moving = ending * (1 - self.stage_weights) if discount else ending
        staying = sparse.csr_array((1 - ending, self.states, np.arange(pairs + 1)), (pairs, size))
        matrix = sparse.csr_array(sparse.diags_array(moving) @ self.transitions + staying)
        matrix.eliminate_zeros()
        money = getattr(self, self.money_key) * (ending if discount else 1 / self.durations)
        matrix = matrix / (discount or 1.0)
        return self.as_mdp(transitions=matrix, discount=discount, **{self.money_key: money})

    def _read_durations(self, given: Any, shape: tuple[int, ...], rows: Ints) -> Floats:
        """By pair, from the `rows` of an array that has the `shape` of the costs."""
        durations = as_numbers("durations", given)
        if durations.shape not in ((), shape):
            raise FieldError("durations", f"must be one number, or have the costs' shape, {shape}.")
        durations = np.broadcast_to(durations, shape).ravel()[rows]
        if (row := first_true(~((durations > 0) & (durations <= MAX_MAGNITUDE)))) is not None:
            raise FieldError(
                "durations",
                f"{self.pair_name(row)} has {durations[row]:g}, but a stage takes a finite time "
                "above 0. Join an action that takes no time to the stage that follows it.",
            )
        if durations.max() > MAX_DURATION_RATIO * durations.min():
            raise FieldError(
                "durations",
                f"the longest is more than {MAX_DURATION_RATIO:g} times the shortest. "
                "Join the shortest stages to those that follow them.",
            )
        durations.flags.writeable = False
        return durations
