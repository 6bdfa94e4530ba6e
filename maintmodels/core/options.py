"""What every method is asked for."""

from dataclasses import dataclass, field

from maintmodels.core.bounds import Bounds
from maintmodels.core.timer import Timer
from maintmodels.solvers import Settings

DEFAULT_TOLERANCE = 1e-7


@dataclass(frozen=True)
class SolveOptions:
    #: Stop when the bounds are this close, relative to their size, or `absolute` apart.
    tolerance: float = DEFAULT_TOLERANCE
    absolute: float = 0.0
    timer: Timer = field(default_factory=Timer)
    threads: int = 1
    seed: int = 0
    #: For the methods that call a back end.
    solver: str | None = None
    settings: Settings = field(default_factory=Settings)

    def allowance(self, bounds: Bounds) -> float:
        return max(self.tolerance * min(map(abs, bounds)), self.absolute)

    def is_met(self, bounds: Bounds) -> bool:
        return bounds.upper - bounds.lower <= self.allowance(bounds)
