"""A model as the exact methods see it: processes to solve apart, and a way back to a result.

A kind of model that uses these methods supplies a subclass of `Problem`; see `driver`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from maintmodels.core.errors import TooLargeError
from maintmodels.core.limits import MAX_LP_CHOICES, count_text, require_memory
from maintmodels.core.options import SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.result import Sense
from maintmodels.mdp.process import Process
from maintmodels.mdp.solution import Solution

if TYPE_CHECKING:
    from maintmodels.formulations.tallies import Tallies
    from maintmodels.mdp.sparse_stage import SparseStage

#: As a share of the smallest cost, paid in every period.
NEAR_ZERO = 1e-4


@dataclass(frozen=True)
class Piece:
    """One process; for a plant, with the parts of each copy of its group."""

    process: Process
    copies: Sequence[Sequence[int]] = ((),)


class Labels(Protocol):
    """What a program that is handed out says about a process, in its model's terms."""

    @property
    def start_offset(self) -> float:
        """What the start state costs beyond its value in the process."""

    def state_names(self, t: int, stage: "SparseStage") -> Sequence[Any]: ...

    def action_name(self, code: int) -> Any: ...

    def tallies(self, stages: Sequence["SparseStage"]) -> "Tallies": ...


class Problem(ABC):
    """The user's figure is `sign` x (the pieces' costs x `rate` + `offset`)."""

    model: Any
    pieces: list[Piece]
    sense: Sense
    rate = 1.0
    offset = 0.0
    #: No policy costs less than this.
    least_cost = -math.inf

    @property
    def sign(self) -> float:
        return 1.0 if self.sense == "min" else -1.0

    def weighted(self, amounts: Sequence[float]) -> float:
        """An amount for each piece, summed over all copies in the units of the result."""
        pairs = zip(amounts, self.pieces, strict=True)
        return self.rate * math.fsum(amount * len(piece.copies) for amount, piece in pairs)

    def total(self, costs: Sequence[float]) -> float:
        """The whole cost, less revenue, from the cost of each piece."""
        return self.weighted(costs) + self.offset

    def tail_errors(self, spreads: Sequence[float], goal: SolveOptions) -> list[float]:
        """How far each piece's value may be from the model's, as its states are truncated."""
        return [0.0] * len(self.pieces)

    def refined(self, factor: float) -> "Problem":
        """The same problem, truncated so that its tail mass is `factor` times as large."""
        return self

    def whole(self) -> "Problem":
        """The same problem as one piece, with the states that `process(model)` lists."""
        return self

    def rounding_error(self, cost: float) -> float:
        """Of `total`, where the pieces' costs sum to `cost`."""
        return 0.0

    @abstractmethod
    def near_zero(self) -> float:
        """For a value smaller than this, such as 0, the tolerance is relative to this instead."""

    @abstractmethod
    def states(self) -> int: ...

    @abstractmethod
    def policy(
        self, solutions: Sequence[Solution], goal: SolveOptions, optimum: float | None
    ) -> Policy[Any]:
        """`optimum` is the user's figure, if the policy is known to attain it."""

    def notes(self) -> list[str]:
        return []

    def labels(self, piece: int) -> Labels | None:
        """With None, a program's states and actions go by their numbers."""
        return None

    @abstractmethod
    def money_notes(self, method: str) -> list[str]:
        """How the money of a method's program differs from the result's."""


def check_lp_size(choices: int, at_least: bool = False) -> None:
    """Refuse a Pyomo model with this many pairs of a state and a choice, if it is too large."""
    count = f"at least {count_text(choices)}" if at_least else count_text(choices)
    subject = f"The linear program has {count} pairs of a state and a choice"
    advice = "The other exact methods need no such list: leave the method at auto."
    if choices > MAX_LP_CHOICES:
        raise TooLargeError(f"{subject}; the limit is {MAX_LP_CHOICES:,}. {advice}")
    require_memory(2000 * choices, subject, advice)
