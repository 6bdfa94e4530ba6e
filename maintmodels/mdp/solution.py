"""What an exact method answers for one process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from maintmodels.core.bounds import Bounds
from maintmodels.mdp.process import Record


@dataclass(frozen=True)
class Solution:
    """A solved process, in its own terms: a cost from its start state, per period if an average."""

    value: float
    bounds: Bounds
    records: Sequence[Record]
    iterations: int
    #: How far apart the values of two states can be.
    spread: float
    proven: bool = True
    stopped_early: bool = False
    #: The policy may break a constraint, so it is not optimal even if the bounds meet.
    is_doubtful: bool = False
    #: What ran, if that is not the method that was asked for by name.
    method: str | None = None
    solver: str | None = None
    notes: tuple[str, ...] = ()
    #: For the result's `details`: the settings in force, and the work that shortcuts did.
    details: Mapping[str, Any] = field(default_factory=dict)
    #: The bounds after some or all of the rounds, by their numbers.
    history: Mapping[int, Bounds] = field(default_factory=dict)
