"""The life of an assembly whose members fail independently (Gröger, section 4.3.2).

All members start new, age together, and are replaced together. The assembly works while at least
k of its n members do: k = n in series, and k = 1 in parallel.

A member may be any life, also another structure, so this is where a life is read from its table.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, model_validator

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import suggest
from maintmodels.core.validation import Counting, FieldError, as_list, brief
from maintmodels.reliability.lives import (
    Discrete,
    Exponential,
    Fixed,
    Gamma,
    Life,
    Lognormal,
    Weibull,
)
from maintmodels.reliability.scipy_life import from_scipy, named_in_scipy

#: Structures within structures.
MAX_DEPTH = 16
#: Lives at all depths, with each `count` written out.
MAX_MEMBERS = 500

#: Stands for age 0, where an infinite hazard may meet a probability of 0.
_JUST_NEW = 1e-200
_CELLS_AT_ONCE = 2**20


def as_life(value: Any) -> Life:
    """A life from itself, from a table with a `type`, a SciPy distribution, a fit or a surface."""
    if isinstance(value, Life):
        return value
    if isinstance(getattr(value, "life", None), Life):
        return value.life
    if hasattr(value, "logsf") or hasattr(value, "logccdf"):
        return from_scipy(value)
    if not isinstance(value, Mapping):
        example = '{ type = "weibull", shape = 2, scale = 10 }'
        raise ValueError(f"must be a life such as {example}, not {brief(value)}.")
    fields = dict(value)
    if "type" not in fields:
        raise FieldError("type", f"is missing. {suggest('', _TYPES)}")
    name = fields.pop("type")
    if not isinstance(name, str) or name not in _TYPES:
        raise FieldError("type", f"{brief(name)} is unknown. {suggest(str(name), _TYPES)}")
    return _TYPES[name](**fields)


AnyLife = Annotated[Life, PlainValidator(as_life)]


class Structure(Life):
    lives: Annotated[tuple[AnyLife, ...], BeforeValidator(as_list)]
    #: How many there are of each of the `lives`.
    count: Counting = 1

    def __init__(self, lives: Any = None, *unnamed: Any, **fields: Any) -> None:
        if unnamed:
            raise FieldError("lives", "must be one list, as in [first, second].")
        _check_nesting(lives)
        super().__init__(**fields if lives is None else {"lives": lives, **fields})

    @property
    def _size(self) -> int:
        return len(self.lives) * self.count

    @property
    def _needed(self) -> int:
        raise NotImplementedError

    @property
    def _member_count(self) -> int:
        return self.count * sum(getattr(life, "_member_count", 1) for life in self.lives)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.lives:
            raise FieldError("lives", "is empty. Give at least one life.")
        if any(isinstance(life, Discrete) for life in self.lives):
            raise FieldError("lives", "can't hold a discrete life, which goes by whole periods.")
        if self._member_count > MAX_MEMBERS:
            raise _too_many()
        if self._needed > self._size:
            raise FieldError("k", f"is {self._needed}, but there are only {self._size} members.")
        return self

    def log_survival_formula(self, age: Floats) -> Floats:
        if self._needed == self._size:
            return self.count * np.sum(
                [life.log_survival_formula(age) for life in self.lives], axis=0
            )
        return self._combined(age, with_density=False)[0]

    def hazard_rate_formula(self, age: Floats) -> Floats:
        if self._needed == self._size:
            return self.count * np.sum(
                [life.hazard_rate_formula(age) for life in self.lives], axis=0
            )
        # From the right, as a member's hazard may be infinite while no other can have failed.
        age = np.maximum(np.nextafter(age, np.inf), _JUST_NEW)
        log_survival, log_density = self._combined(age, with_density=True)
        return np.where(log_survival > -np.inf, np.exp(log_density - log_survival), 0.0)

    def steady_from(self) -> float:
        if self._needed < self._size:
            return math.inf
        return max(life.steady_from() for life in self.lives)

    def density_breaks(self) -> tuple[float, ...]:
        return tuple(sorted({age for life in self.lives for age in life.density_breaks()}))

    def survival_jumps(self) -> tuple[float, ...]:
        return tuple(sorted({age for life in self.lives for age in life.survival_jumps()}))

    def _combined(self, age: Floats, with_density: bool) -> Floats:
        """The log survival and the log density."""
        pieces = np.array_split(np.ravel(age), 1 + np.size(age) * self._size // _CELLS_AT_ONCE)
        found = np.hstack([self._for_piece(piece, with_density) for piece in pieces])
        return found.reshape(2, *np.shape(age))

    def _for_piece(self, age: Floats, with_density: bool) -> Floats:
        works = [life.log_survival_formula(age) for life in self.lives]
        failed = [_log_complement(logs) for logs in works]
        densities = [
            np.where(logs > -np.inf, np.log(life.hazard_rate_formula(age)) + logs, -np.inf)
            for life, logs in zip(self.lives, works, strict=True)
            if with_density
        ]
        # These are lists, so this repeats each member `count` times.
        works, failed, densities = (self.count * logs for logs in (works, failed, densities))
        # Count whichever takes fewer to decide it: members that work, or members that have failed.
        if (fatal := self._size - self._needed + 1) < self._needed:
            down, up, density = _at_least(fatal, failed, works, densities)
        else:
            up, down, density = _at_least(self._needed, works, failed, densities)
        return np.stack([np.where(down < up, _log_complement(down), up), density])


class Series(Structure):
    """Fails with the first of its `lives`."""

    type: Literal["series"] = "series"

    @property
    def _needed(self) -> int:
        return self._size


class Parallel(Structure):
    """Fails with the last of its `lives`."""

    type: Literal["parallel"] = "parallel"

    @property
    def _needed(self) -> int:
        return 1


class KOutOfN(Structure):
    """Works while at least `k` of its `lives` do."""

    type: Literal["k_out_of_n"] = "k_out_of_n"
    k: Counting

    def __init__(self, k: Any = None, lives: Any = None, *unnamed: Any, **fields: Any) -> None:
        super().__init__(lives, *unnamed, **fields if k is None else {"k": k, **fields})

    @property
    def _needed(self) -> int:
        return self.k


_TYPES: dict[str, Any] = {
    "weibull": Weibull,
    "exponential": Exponential,
    "fixed": Fixed,
    "discrete": Discrete,
    "lognormal": Lognormal,
    "gamma": Gamma,
    "scipy": named_in_scipy,
    "series": Series,
    "parallel": Parallel,
    "k_out_of_n": KOutOfN,
}


def _log_complement(logs: Floats) -> Floats:
    """log(1 - p) from log(p), to full precision at both ends."""
    return np.where(logs > -math.log(2), np.log(-np.expm1(logs)), np.log1p(-np.exp(logs)))


def _at_least(
    k: int, yes: Sequence[Floats], no: Sequence[Floats], densities: Sequence[Floats]
) -> tuple[Floats, Floats, Floats]:
    """For independent events: the probabilities of at least k and of fewer, and the crossing rate.

    All in logarithms. The rate sums, over the members, each one's density times the probability of
    exactly k - 1 events among the others. No step subtracts, so small ones keep their digits.
    """
    never = np.full((1, len(yes[0])), -np.inf)
    enough, crossing = never[0], np.repeat(never, k, axis=0)
    exactly = np.vstack([np.zeros_like(never), crossing[1:]])

    def with_member(by_count: Floats, i: int) -> Floats:
        return np.logaddexp(by_count + no[i], np.vstack([never, by_count[:-1]]) + yes[i])

    for i in range(len(yes)):
        if densities:
            crossing = np.logaddexp(with_member(crossing, i), exactly + densities[i])
        enough = np.logaddexp(enough, exactly[-1] + yes[i])
        exactly = with_member(exactly, i)
    return enough, np.logaddexp.reduce(exactly), crossing[-1]


def _check_nesting(lives: Any) -> None:
    """Level by level, before anything recurses into it."""
    level = [lives]
    for _ in range(MAX_DEPTH):
        members = [member for lives in level if isinstance(lives, list | tuple) for member in lives]
        if len(members) > MAX_MEMBERS:
            raise _too_many()
        inner = (
            m.get("lives") if isinstance(m, Mapping) else getattr(m, "lives", None) for m in members
        )
        if not (level := [lives for lives in inner if lives is not None]):
            return
    raise FieldError("lives", f"is nested past the limit of {MAX_DEPTH} structures deep.")


def _too_many() -> FieldError:
    return FieldError("lives", f"has more members than the limit of {MAX_MEMBERS}, at all depths.")
