"""Low-cycle fatigue (Gröger, sections 2.1 and 2.2).

The Coffin-Manson-Basquin equation ties a strain amplitude to the cycles N until a crack starts:

    strain amplitude = strength_coefficient / modulus (2 N)^strength_exponent
                       + ductility_coefficient (2 N)^ductility_exponent.

In the probabilistic model, each patch of a surface cracks independently, with the cumulative hazard
area (n / N)^shape after n cycles. Their sum is that of a Weibull life.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.core.validation import (
    MAX_MAGNITUDE,
    FieldError,
    brief,
    checked,
    in_unit_interval,
    positive,
)
from maintmodels.reliability.lives import Weibull

_Rule = tuple[Callable[[Floats], Any], str]
_ANY: _Rule = np.isfinite, "a finite number"
_POSITIVE: _Rule = lambda x: x > 0, "above 0"
_NOT_NEGATIVE: _Rule = lambda x: x >= 0, "0 or more"
_NEGATIVE: _Rule = lambda x: x < 0, "below 0"

CONSTANTS = {
    "modulus": _POSITIVE,
    "strength_coefficient": _POSITIVE,
    "strength_exponent": _NEGATIVE,
    "ductility_coefficient": _NOT_NEGATIVE,
    "ductility_exponent": _NEGATIVE,
}


class EntryError(FieldError):
    """A wrong entry of a list, which a reader can trace to its row."""

    def __init__(self, key: str, position: int, problem: str) -> None:
        super().__init__(f"{key}[{position}]", problem)
        self.key, self.position = key, position


@dataclass(frozen=True, kw_only=True, eq=False)
class Material:
    """The constants of the Coffin-Manson-Basquin equation.

    Each is a number or a list. With `temperature`, a list has an entry for each temperature, and
    is interpolated linearly. Without it, a list has an entry for each patch.
    """

    modulus: Any
    strength_coefficient: Any
    strength_exponent: Any
    ductility_coefficient: Any
    ductility_exponent: Any
    temperature: Any = None

    def __post_init__(self) -> None:
        _check_fields(self, CONSTANTS | ({} if self.temperature is None else {"temperature": _ANY}))
        if self.temperature is None:
            return
        if len(np.unique(self.temperature)) < np.size(self.temperature):
            raise FieldError("temperature", "lists a value twice. Give each temperature once.")
        if any(np.size(getattr(self, key)) > np.size(self.temperature) for key in CONSTANTS):
            raise FieldError("temperature", "must have an entry for each entry of the constants.")

    def strain_amplitude(self, cycles: ArrayLike, temperature: ArrayLike | None = None) -> Floats:
        """The amplitude at which a crack starts after so many cycles."""
        reversals = 2 * _array("cycles", cycles, _POSITIVE)
        elastic, b, plastic, c = self._terms(temperature, cycles=reversals)
        return elastic * reversals**b + plastic * reversals**c

    def cycles(self, strain_amplitude: ArrayLike, temperature: ArrayLike | None = None) -> Floats:
        """The cycles until a crack starts; infinite with no strain."""
        with np.errstate(over="ignore"):
            return np.exp(self._log_cycles(strain_amplitude, temperature))

    def damage(
        self, strain_amplitude: ArrayLike, cycles: ArrayLike, temperature: ArrayLike | None = None
    ) -> float:
        """Miner's sum for so many `cycles` at each amplitude. At 1, the life is used up."""
        counts = _array("cycles", cycles, _NOT_NEGATIVE)
        logs = self._log_cycles(strain_amplitude, temperature)
        _check_lengths(strain_amplitude=logs, cycles=counts)
        return float(np.sum(counts * np.exp(-logs)))

    def _log_cycles(self, strain_amplitude: ArrayLike, temperature: ArrayLike | None) -> Floats:
        """Newton's method on log strain against log 2N.

        That curve is convex and falls, so from the left the steps never overshoot. Each of its two
        terms alone gives a point on the left.
        """
        strain = _array("strain_amplitude", strain_amplitude, _NOT_NEGATIVE)
        elastic, b, plastic, c = self._terms(temperature, strain_amplitude=strain)
        target = np.log(np.where(strain > 0, strain, 1.0))
        with np.errstate(divide="ignore"):
            elastic, plastic = np.log(elastic) - target, np.log(plastic) - target
        x = np.maximum(-elastic / b, -plastic / c)
        for _ in range(100):
            excess = np.logaddexp(elastic + b * x, plastic + c * x)
            share = np.exp(elastic + b * x - excess)
            step = excess / (share * b + (1 - share) * c)
            x = x - step
            if (np.abs(step) <= 1e-9).all():
                break
        return np.where(strain > 0, x - math.log(2), np.inf)

    def _terms(self, temperature: ArrayLike | None, **given: Floats) -> tuple[Floats, ...]:
        """The factor and the exponent of the elastic term, and those of the plastic one."""
        constants = [getattr(self, key) for key in CONSTANTS]
        if temperature is not None:
            given["temperature"] = _array("temperature", temperature, _ANY)
        if self.temperature is None:
            given |= dict(zip(CONSTANTS, constants, strict=True))
        elif temperature is not None:
            constants = self._interpolated(given["temperature"])
        elif np.size(self.temperature) > 1:
            raise FieldError("temperature", "is missing, and the material's constants need it.")
        _check_lengths(**given)
        modulus, strength, b, ductility, c = constants
        return strength / modulus, b, ductility, c

    def _interpolated(self, temperature: Floats) -> list[Floats]:
        known = np.atleast_1d(self.temperature)
        low, high, order = known.min(), known.max(), np.argsort(known)
        covered = f"within the material's table, from {low:g} to {high:g}"
        _array("temperature", temperature, (lambda t: (low <= t) & (t <= high), covered))
        columns = (np.broadcast_to(getattr(self, key), known.shape) for key in CONSTANTS)
        return [np.interp(temperature, known[order], column[order]) for column in columns]


@dataclass(frozen=True, kw_only=True, eq=False)
class Surface:
    """Patches under a cyclic load. It may stand wherever a life does, counted in cycles.

    `area` is in the unit of area for which the material's constants were calibrated, and `shape`
    is the Weibull shape, which says how widely lives scatter.
    """

    area: Any
    strain_amplitude: Any
    material: Material
    shape: float
    temperature: Any = None
    life: Weibull = field(init=False)
    #: For each patch, the probability that the first crack starts there.
    shares: Floats = field(init=False, repr=False)

    def __post_init__(self) -> None:
        from scipy.special import logsumexp

        if not isinstance(self.material, Material):
            raise FieldError("material", f"must be a Material, not {brief(self.material)}.")
        if (shape := checked("shape", positive, self.shape)) < 1:
            raise FieldError("shape", f"must be 1 or more, as fatigue wears out; not {shape:g}.")
        _check_fields(self, {"area": _NOT_NEGATIVE, "strain_amplitude": _NOT_NEGATIVE})
        log_cycles = self.material._log_cycles(self.strain_amplitude, self.temperature)
        _check_lengths(area=self.area, strain_amplitude=log_cycles)
        with np.errstate(divide="ignore"):
            hazards = np.atleast_1d(np.log(self.area) - shape * log_cycles)
            total = logsumexp(hazards)
        if not abs(total / shape) < math.log(MAX_MAGNITUDE):
            raise InputError("No patch has both an area and a strain that gives a life to count.")
        object.__setattr__(self, "life", Weibull(shape=shape, scale=math.exp(-total / shape)))
        object.__setattr__(self, "shares", np.exp(hazards - total))

    def allowed_cycles(self, risk: float) -> float:
        """The most cycles after which the probability of a crack is at most `risk`."""
        if (risk := checked("risk", in_unit_interval, risk)) == 1:
            return math.inf
        return self.life.scale * (-math.log1p(-risk)) ** (1 / self.life.shape)


def _array(key: str, value: Any, rule: _Rule) -> Floats:
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not array.size:
        raise FieldError(key, f"must be a number or a list of numbers, not {brief(value)}.")
    holds, words = rule
    if (wrong := np.flatnonzero(~(np.isfinite(array) & holds(array)))).size:
        i = int(wrong[0])
        problem = f"must be {words}, not {array.flat[i]:g}."
        raise EntryError(key, i, problem) if array.ndim else FieldError(key, problem)
    return array.astype(float)


def _check_lengths(**arrays: Floats) -> None:
    lists = {key: len(array) for key, array in arrays.items() if np.ndim(array)}
    if len(set(lists.values())) > 1:
        lengths = ", ".join(f"{key} has {length:,}" for key, length in lists.items())
        raise InputError(f"The lists must have as many entries each, but {lengths}.")


def _check_fields(holder: Any, rules: dict[str, _Rule]) -> None:
    """Put checked copies, which can't be changed, in place of what was given."""
    arrays = {key: _array(key, getattr(holder, key), rule) for key, rule in rules.items()}
    _check_lengths(**arrays)
    for key, array in arrays.items():
        array.flags.writeable = False
        object.__setattr__(holder, key, array if array.ndim else float(array))
