"""Life distributions, in the user's life units.

A life gives log S(a), the logarithm of the probability to outlive age a, so that the probability
of failing between two great ages stays exact where S itself has underflowed.
"""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, model_validator

from maintmodels.core.arrays import Floats, partial_sums
from maintmodels.core.validation import (
    ROUNDING,
    Description,
    FieldError,
    Positive,
    Probability,
    as_list,
    checked,
    finite,
)

#: A life is narrow if it spreads by less than about this share of its length.
_NARROW = 0.08


class Life(Description):
    """The distribution of the age at which a part fails.

    A family defines the two formulas. They take arrays, and their callers silence NumPy's warnings.
    """

    def log_survival_formula(self, age: Floats) -> Floats:
        raise NotImplementedError

    def hazard_rate_formula(self, age: Floats) -> Floats:
        raise NotImplementedError

    def log_survival(self, age: ArrayLike) -> Floats:
        """The logarithm of the probability to outlive `age`."""
        with np.errstate(all="ignore"):
            return self.log_survival_formula(np.asarray(age, dtype=float))

    def survival(self, age: ArrayLike) -> Floats:
        """The probability to outlive `age`."""
        return np.exp(self.log_survival(age))

    def hazard_rate(self, age: ArrayLike) -> Floats:
        """Failures per life unit among parts of this age."""
        with np.errstate(all="ignore"):
            return self.hazard_rate_formula(np.asarray(age, dtype=float))

    def log_reliability(self, age: Floats, usage: float | Floats) -> Floats:
        """log S(age + usage) / S(age)."""
        return self.log_survival_between(age, age + usage)

    def log_survival_between(self, age: Floats, later: Floats) -> Floats:
        """log S(later) / S(age). A part past its longest life fails for sure."""
        with np.errstate(all="ignore"):
            change = self.log_survival_formula(later) - self.log_survival_formula(age)
        return np.minimum(np.where(np.isnan(change), -np.inf, change), 0.0)

    def steady_from(self) -> float:
        """The age from which the hazard no longer changes."""
        return math.inf

    def is_smooth(self) -> bool:
        """Whether the hazard is known to have no jump past age 0, and no narrow peak."""
        return False

    def density_breaks(self) -> tuple[float, ...]:
        """Ages at which the density jumps, so that quadrature can step round them."""
        return ()

    def survival_jumps(self) -> tuple[float, ...]:
        """Ages at which the survival itself may jump, which no hazard rate shows."""
        return ()

    def on_grid(self, usage: float) -> "Life":
        """This life in life units, given what one period uses."""
        return self


class Weibull(Life):
    """S(a) = exp(-(a / scale) ** shape)."""

    type: Literal["weibull"] = "weibull"
    shape: Positive
    scale: Positive

    def log_survival_formula(self, age: Floats) -> Floats:
        return -((age / self.scale) ** self.shape)

    def hazard_rate_formula(self, age: Floats) -> Floats:
        return self.shape / self.scale * (age / self.scale) ** (self.shape - 1)

    def is_smooth(self) -> bool:
        return 1 / self.shape >= _NARROW

    def steady_from(self) -> float:
        return 0.0 if self.shape == 1 else math.inf


class Exponential(Life):
    """A constant hazard: S(a) = exp(-a / mean)."""

    type: Literal["exponential"] = "exponential"
    mean: Positive

    def log_survival_formula(self, age: Floats) -> Floats:
        return -age / self.mean

    def hazard_rate_formula(self, age: Floats) -> Floats:
        return np.full_like(age, 1 / self.mean)

    def is_smooth(self) -> bool:
        return True

    def steady_from(self) -> float:
        return 0.0


class Fixed(Life):
    """Fails on reaching `length`, and never before."""

    type: Literal["fixed"] = "fixed"
    length: Positive

    def log_survival_formula(self, age: Floats) -> Floats:
        return np.where(age < self.length * (1 - ROUNDING), 0.0, -np.inf)

    def hazard_rate_formula(self, age: Floats) -> Floats:
        return np.zeros_like(age)

    def steady_from(self) -> float:
        return self.length

    def density_breaks(self) -> tuple[float, ...]:
        return (self.length,)

    def survival_jumps(self) -> tuple[float, ...]:
        return (self.length,)


class Discrete(Life):
    """`hazard[k]` is the probability to fail within the period at an age of k periods.

    The last entry repeats. Within a period, a failure is equally likely at any moment.
    """

    type: Literal["discrete"] = "discrete"
    hazard: Annotated[tuple[Probability, ...], BeforeValidator(as_list)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.hazard:
            raise FieldError(
                "hazard", "is empty. Give a probability of failure for age 0 at least."
            )
        return self

    def _period_length(self) -> float:
        return 1.0

    def _locate(self, age: Floats) -> tuple[Floats, Floats, Floats]:
        """Whole periods lived, the fraction of the next, and that period's hazard."""
        periods = age / self._period_length()
        whole = np.floor(periods * (1 + 1e-14))
        entry = np.minimum(whole, len(self.hazard) - 1).astype(int)
        return whole, np.maximum(periods - whole, 0.0), np.array(self.hazard)[entry]

    def log_survival_formula(self, age: Floats) -> Floats:
        whole, fraction, hazard = self._locate(age)
        logs = np.log1p(-np.array(self.hazard))
        listed = np.minimum(whole, len(logs))
        repeats = np.where(whole > listed, (whole - listed) * logs[-1], 0.0)
        before = partial_sums(logs)[listed.astype(int)]
        return before + repeats + np.log1p(-fraction * hazard)

    def hazard_rate_formula(self, age: Floats) -> Floats:
        _, fraction, hazard = self._locate(age)
        return hazard / (1 - fraction * hazard) / self._period_length()

    def log_reliability(self, age: Floats, usage: float | Floats) -> Floats:
        """From the start of a period to a moment within it, even after a hazard of 1."""
        fraction = np.minimum(np.divide(usage, self._period_length()), 1.0)
        with np.errstate(divide="ignore"):
            return np.log1p(-fraction * self._locate(age)[2])

    def steady_from(self) -> float:
        changes = np.flatnonzero(np.diff(self.hazard))
        return float(changes[-1] + 1) * self._period_length() if changes.size else 0.0

    def on_grid(self, usage: float) -> Life:
        return _DiscreteOnGrid(hazard=self.hazard, period_length=usage)


class _DiscreteOnGrid(Discrete):
    period_length: Positive

    def _period_length(self) -> float:
        return self.period_length


class Lognormal(Life):
    """log(life) is normal, with standard deviation `shape` and mean log(`scale`).

    `sigma` and `mu` are accepted in place of `shape` and log(`scale`).
    """

    type: Literal["lognormal"] = "lognormal"
    shape: Positive
    scale: Positive

    def __init__(self, /, *unnamed: Any, **fields: Any) -> None:
        if "sigma" in fields and "shape" not in fields:
            fields["shape"] = fields.pop("sigma")
        if "mu" in fields and "scale" not in fields:
            if abs(mu := checked("mu", finite, fields.pop("mu"))) > 200:
                raise FieldError("mu", "is the mean of log(life) and must lie within 200 of 0.")
            fields["scale"] = math.exp(mu)
        super().__init__(*unnamed, **fields)

    def log_survival_formula(self, age: Floats) -> Floats:
        from scipy.special import log_ndtr

        return log_ndtr(-np.log(age / self.scale) / self.shape)

    def hazard_rate_formula(self, age: Floats) -> Floats:
        z = np.log(age / self.scale) / self.shape
        rate = np.exp(-z * z / 2 - self.log_survival_formula(age)) / (age * self.shape)
        return np.where(age > 0, rate / math.sqrt(2 * math.pi), 0.0)

    def is_smooth(self) -> bool:
        return self.shape >= _NARROW


class Gamma(Life):
    """The gamma distribution with mean `shape` x `scale`."""

    type: Literal["gamma"] = "gamma"
    shape: Positive
    scale: Positive

    def log_survival_formula(self, age: Floats) -> Floats:
        from scipy.special import gammainc, gammaincc, gammaln, hyperu

        x, k = np.atleast_1d(age / self.scale), self.shape
        failed = gammainc(k, x)
        result = np.where(failed < 0.5, np.log1p(-failed), np.log(gammaincc(k, x)))
        if (far := (result < -600) & (x < np.inf)).any():  # where the tail underflows
            x = x[far]
            result[far] = k * np.log(x) - x + np.log(hyperu(1, 1 + k, x)) - gammaln(k)
        return result.reshape(np.shape(age))

    def hazard_rate_formula(self, age: Floats) -> Floats:
        from scipy.special import gammaln, xlogy

        x = age / self.scale
        log_density = xlogy(self.shape - 1, x) - x - gammaln(self.shape)
        return np.exp(log_density - self.log_survival_formula(age)) / self.scale

    def is_smooth(self) -> bool:
        return self.shape**-0.5 >= _NARROW

    def steady_from(self) -> float:
        return 0.0 if self.shape == 1 else math.inf
