"""What the simulators of all kinds share: runs come in blocks, each with its own random numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InfeasibleError

#: Fixed, so that the numbers don't depend on how many workers share the blocks.
BLOCK_RUNS = 1000


class DeadEndError(InfeasibleError):
    """A policy has led to a state in which it finds no action that is allowed."""


@dataclass(frozen=True)
class Batch:
    """The runs `first` to `first + count - 1`.

    Runs of the same number must draw the same numbers under every policy: common random numbers.
    """

    seed: int
    first: int
    count: int

    def rng(self, stream: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.first, stream])


@dataclass(frozen=True)
class Draws:
    #: The outcome of each run, in the sense and the units of a result's value.
    values: Floats
    #: What happened, summed over the runs: failures by period and part, for one.
    counts: dict[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    #: Where runs stand for an infinite horizon: how much their sum changes if they end elsewhere.
    cutoff_changes: Floats = field(default_factory=lambda: np.zeros(1))


def cutoff_error(changes: Floats, runs: int) -> float:
    """An estimate of how far the cut-off moves the mean, from the summed `cutoff_changes`."""
    return 2 * float(np.abs(changes).max()) / runs


def total_stderr(stderr: float, by_cutoff: float) -> float:
    """For a value that comes with no interval: twice this covers the cut-off's error as well."""
    return math.hypot(stderr, by_cutoff / 2)


#: It may be sent to another process, so it is no lambda or local function.
Simulator = Callable[[Batch], Draws]


def batches(runs: int, seed: int) -> list[Batch]:
    return [Batch(seed, i, min(BLOCK_RUNS, runs - i)) for i in range(0, runs, BLOCK_RUNS)]
