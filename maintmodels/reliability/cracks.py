"""Cracks that grow from hidden flaws (Gröger, section 6.2).

Under a cyclic stress s, a crack of length a grows by Paris' law,

    da/dn = A (s sqrt(pi a))^m,

and the part fails when a crack reaches the critical length. The flaws of a new part form a Poisson
process: on average L(a) = intensity / (g - 1) a^(1 - g) of them are longer than a.

Growth keeps flaws in their order. So a part that passed an inspection at age n, and still runs at
age N, is known only to have had no flaw above the lesser of two lengths: the detectable one grown
back n cycles, and the critical one grown back N. With H(N, n) the mean number of such flaws, every
probability here is 1 - exp(-difference of two H). In a field of stresses, H sums over the volumes.
"""

import math
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainValidator, model_validator

from maintmodels.core.arrays import Floats
from maintmodels.core.validation import (
    Description,
    FieldError,
    Positive,
    as_list,
    brief,
    non_negative,
)

#: Pairs of a volume and an age that are held at once.
_CHUNK = 2**21

#: Ages at which a part ran, and at which it last passed an inspection; None if it never had one.
Passed = tuple[Floats, Floats | None]


def _one_or_many(value: Any) -> float | tuple[float, ...]:
    value = as_list(value)
    if not isinstance(value, list | tuple):
        return non_negative(value)
    entries = []
    for index, entry in enumerate(value):
        try:
            entries.append(non_negative(entry))
        except ValueError as error:
            raise ValueError(f"entry {index} {error}") from None
    return tuple(entries)


_Field = Annotated[float | tuple[float, ...], PlainValidator(_one_or_many)]


class Crack(Description):
    """How flaws are spread in a part, how they grow, and when they are found or break it.

    `stress` is a number, or a list with the `volumes` that bear each stress. `flaw_intensity` is
    for the whole part, so only the volumes' proportions count. Give either `critical_length` or
    `fracture_toughness`. Ages are in load cycles, and may be arrays.
    """

    paris_coefficient: Positive
    paris_exponent: Positive
    stress: _Field
    volumes: _Field | None = None
    flaw_exponent: Positive
    flaw_intensity: Positive
    detectable_length: Positive
    critical_length: Positive | None = None
    fracture_toughness: Positive | None = None

    def grown(self, length: ArrayLike, cycles: ArrayLike) -> Any:
        """The length after so many cycles; infinite once it has run away.

        For a field, the last axis of the result is that of `stress`.
        """
        return self._flow(length, _amounts("cycles", cycles))

    def grown_back(self, length: ArrayLike, cycles: ArrayLike) -> Any:
        """The inverse of `grown`: the length so many cycles earlier."""
        return self._flow(length, -_amounts("cycles", cycles))

    def failure_length(self) -> Any:
        """The length at which a crack breaks the part; for a field, at each stress."""
        return self._critical(np.array(self.stress))[()]

    def flaws_above(self, length: ArrayLike) -> Any:
        """The mean number of flaws above this length, before any inspection has sorted them."""
        return self._flaws_above(_amounts("length", length))[()]

    def failure_chance(self, age: ArrayLike, last_inspection: ArrayLike | None = 0.0) -> Any:
        """The probability of a failure by `age`, for a part that was clean at `last_inspection`.

        None stands for a part that was not even inspected when new.
        """
        age, last = _history(age, last_inspection)
        known = None if last is None else (last, last)
        return -np.expm1(-self.flaws_ruled_out(known, (age, last)))[()]

    def finding_chance(self, age: ArrayLike, last_inspection: ArrayLike | None = 0.0) -> Any:
        """The probability that an inspection at `age` finds a crack in a part that still runs."""
        age, last = _history(age, last_inspection)
        return -np.expm1(-self.flaws_ruled_out((age, last), (age, age)))[()]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.flaw_exponent <= 1:
            problem = f"must be above 1, not {self.flaw_exponent:g}: long flaws must be rare."
            raise FieldError("flaw_exponent", problem)
        if (self.critical_length is None) == (self.fracture_toughness is None):
            raise FieldError("critical_length", "give either this or `fracture_toughness`.")
        count = np.size(self.stress)
        if self.volumes is None and count > 1:
            raise FieldError("volumes", f"is missing. Give one for each of the {count} stresses.")
        if self.volumes is not None and np.size(self.volumes) != count:
            problem = f"has {np.size(self.volumes)} entries. Give one for each of {count} stresses."
            raise FieldError("volumes", problem)
        if not np.any(np.multiply(self.stress, 1 if self.volumes is None else self.volumes)):
            raise FieldError("stress", "must be above 0 in some volume, or no crack would grow.")
        return self

    @cached_property
    def _field(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The stresses that differ, and each one's share of the volume."""
        stresses, which = np.unique(np.atleast_1d(self.stress), return_inverse=True)
        volumes = np.bincount(which, None if self.volumes is None else np.atleast_1d(self.volumes))
        return tuple(stresses[volumes > 0]), tuple(volumes[volumes > 0] / volumes.sum())

    def _flow(self, length: ArrayLike, cycles: Floats) -> Any:
        lengths, stress = _amounts("length", length), np.array(self.stress)
        if stress.ndim:
            lengths, cycles = lengths[..., None], cycles[..., None]
        with np.errstate(all="ignore"):
            grown = lengths * np.exp(self._log_growth(lengths, cycles, stress))
        return np.where(np.isnan(grown), lengths, grown)[()]

    def _log_growth(self, length: Any, cycles: Floats, stress: Floats) -> Floats:
        power = 1 - self.paris_exponent / 2
        with np.errstate(all="ignore"):
            # In logarithms, as a stress in pascals to a high power would overflow.
            log_rate = self.paris_exponent * np.log(stress * math.sqrt(math.pi))
            log_rate += math.log(self.paris_coefficient)
            growth = np.sign(cycles) * np.exp(
                log_rate + np.log(np.abs(cycles)) - power * np.log(length)
            )
            if power:
                growth = np.log1p(np.maximum(power * growth, -1.0)) / power
        return np.where(np.isnan(growth), 0.0, growth)  # no length to grow, or no time to

    def _critical(self, stress: Floats) -> Floats:
        if self.fracture_toughness is None:
            return np.full(stress.shape, self.critical_length)
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray((self.fracture_toughness / stress) ** 2 / math.pi)

    def _flaws_above(self, length: Floats) -> Floats:
        excess = self.flaw_exponent - 1
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(self.flaw_intensity / excess * length**-excess)

    def flaws_ruled_out(self, known: Passed | None, passed: Passed) -> Floats:
        """The mean number of flaws that `passed` rules out, and `known` did not: a difference of H.

        It is taken stress by stress, from the logarithms of the lengths. One H less another would
        lose a small volume or a slow growth to rounding.
        """
        stresses, shares = map(np.array, self._field)
        shape, size = passed[0].shape, passed[0].size
        total, width = np.zeros(size), max(_CHUNK // max(size, 1), 1)
        for first in range(0, len(stresses), width):
            stress = stresses[first : first + width]
            unit = np.minimum(self._critical(stress), self.detectable_length)
            after = self._log_longest(passed, stress, unit)
            before = np.inf if known is None else self._log_longest(known, stress, unit)
            with np.errstate(all="ignore"):
                flaws = self._flaws_above(unit * np.exp(after))
                new = -np.expm1((self.flaw_exponent - 1) * np.fmin(after - before, 0.0))
                added = np.where(np.isinf(flaws), np.inf, flaws * new)
                total += added @ shares[first : first + width]
        return total.reshape(shape)

    def _log_longest(self, passed: Passed, stress: Floats, unit: Floats) -> Floats:
        """By age and stress: the longest flaw, in this unit, that the new part can have had."""

        def grown_back(length: Any, cycles: Floats) -> Floats:
            distinct, which = np.unique(cycles.ravel(), return_inverse=True)
            growth = self._log_growth(length, -distinct[:, None], stress)
            return np.asarray(np.log(length / unit) + growth)[which]

        age, last_inspection = passed
        longest = grown_back(self._critical(stress), age)
        if last_inspection is None:
            return longest
        return np.minimum(longest, grown_back(self.detectable_length, last_inspection))


def _amounts(key: str, values: Any) -> Floats:
    try:
        amounts = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise FieldError(key, f"must be a number or an array, not {brief(values)}.") from None
    if not (amounts >= 0).all():
        raise FieldError(key, "must be 0 or more.")
    return amounts


def _history(age: Any, last_inspection: Any) -> tuple[Floats, Floats | None]:
    if last_inspection is None:
        return _amounts("age", age), None
    given = _amounts("age", age), _amounts("last_inspection", last_inspection)
    try:
        ages, lasts = np.broadcast_arrays(*given)
    except ValueError:
        raise FieldError("last_inspection", "must be one number, or one for each age.") from None
    if (lasts > ages).any():
        raise FieldError("last_inspection", "is the age at that inspection, so at most `age`.")
    return ages, lasts
