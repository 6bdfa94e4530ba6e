"""A lower and an upper bound on one number."""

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
