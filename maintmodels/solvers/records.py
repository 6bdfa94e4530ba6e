"""What `run` and `survey` give."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Outcome:
    """How a solve that found a solution ended. `bound` is the best that the optimum can be."""

    status: Literal["optimal", "feasible", "limit"]
    solver: str
    objective: float | None
    bound: float | None
    raw_status: str
    notes: tuple[str, ...] = ()
    #: Whether the limit was Ctrl-C.
    interrupted: bool = False


@dataclass(frozen=True)
class Backend:
    """Whether a solver can be used here; `detail` tells of its licence or how to install it."""

    name: str
    usable: bool
    version: str | None
    solves: tuple[str, ...]
    detail: str
