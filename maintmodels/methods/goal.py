"""What every method is asked for, and what an exact one answers for a single process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from maintmodels.processes.process import Bounds, Record
from maintmodels.solvers import Settings
from maintmodels.watch import Watch

DEFAULT_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Goal:
    #: Stop when the bounds are this close, relative to their size, or `absolute` apart.
    tolerance: float = DEFAULT_TOLERANCE
    absolute: float = 0.0
    watch: Watch = field(default_factory=Watch)
    threads: int = 1
    seed: int = 0
    #: For the methods that call a back end.
    solver: str | None = None
    settings: Settings = field(default_factory=Settings)

    def allowance(self, bounds: Bounds) -> float:
        return max(self.tolerance * min(map(abs, bounds)), self.absolute)

    def is_met(self, bounds: Bounds) -> bool:
        return bounds.upper - bounds.lower <= self.allowance(bounds)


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
    #: The bounds after some or all of the rounds, by their numbers.
    history: Mapping[int, Bounds] = field(default_factory=dict)
