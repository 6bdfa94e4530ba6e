"""A lower and an upper bound on one number."""

import math
from collections.abc import Callable
from typing import NamedTuple


class Bounds(NamedTuple):
    lower: float
    upper: float

    @classmethod
    def around(cls, number: float, error: float) -> "Bounds":
        return cls(number - error, number + error)

    def widened(self, error: float) -> "Bounds":
        return Bounds(self.lower - error, self.upper + error)

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2

    def are_within(self, tolerance: float) -> bool:
        """Whether the ends differ by at most this share of their size."""
        return self.upper - self.lower <= tolerance * max(abs(self.lower), abs(self.upper))

    def narrowed(self, other: "Bounds") -> "Bounds":
        """By other bounds on the same number."""
        return Bounds(max(self.lower, other.lower), min(self.upper, other.upper))

    @property
    def are_finite(self) -> bool:
        return math.isfinite(self.lower) and math.isfinite(self.upper)

    def converted(self, convert: Callable[[float], float]) -> "Bounds":
        """By an affine map. One that falls, as from a cost to a profit, swaps the ends."""
        lower, upper = convert(self.lower) + 0.0, convert(self.upper) + 0.0  # never -0.0
        return Bounds(upper, lower) if convert(math.inf) < 0 else Bounds(lower, upper)


UNKNOWN = Bounds(-math.inf, math.inf)
