"""A SciPy distribution as a life, with what SciPy leaves out: its far tail and its jumps."""

import math
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.validation import FieldError, brief
from maintmodels.reliability.lives import Life

#: The logarithms of the subnormal numbers, in which a survival probability has lost digits.
_SUBNORMAL = (-746.0, -708.0)
#: The exp-sinh rule for an integral from 0 to infinity.
_LEVELS = np.arange(-4, 4.01, 1 / 12)
_NODES = np.exp(np.pi / 2 * np.sinh(_LEVELS))
_WEIGHTS = _NODES * np.pi / 2 * np.cosh(_LEVELS) / 12
#: The relative step of a difference quotient.
_STEP = 1e-6
#: Below this, the log density and the log survival agree in too many digits to be subtracted.
_CANCELS = -1e6


class ScipyLife(Life):
    """A frozen distribution of `scipy.stats`, or one of its random variables."""

    distribution: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ScipyLife) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> Any:
        """SciPy compares by identity, though the same family and parameters are the same life."""
        if (table := self.as_table()) is None:
            return id(self.distribution)
        return frozenset(({"loc": 0.0, "scale": 1.0} | table).items())

    def log_survival_formula(self, age: Floats) -> Floats:
        """SciPy's own, or the integral of the density where that has underflowed."""
        distribution = self.distribution
        own = getattr(distribution, "logsf", None) or distribution.logccdf
        logs = np.array(np.minimum(own(age), 0.0), dtype=float)
        is_lost = ~np.isfinite(logs) | ((_SUBNORMAL[0] < logs) & (logs < _SUBNORMAL[1]))
        is_lost &= (age > 0) & (age < np.inf)
        if is_lost.any():
            if distribution.support()[1] == np.inf:
                logs[is_lost] = _log_tail(distribution, np.asarray(age)[is_lost])
            logs[is_lost & np.isnan(logs)] = -np.inf
        return logs

    def hazard_rate_formula(self, age: Floats) -> Floats:
        """0 past the longest life."""
        logs = self.log_survival_formula(age)
        rate = np.exp(self.distribution.logpdf(age) - logs)
        if (is_far := (logs < _CANCELS) & (logs > -np.inf)).any():
            before, after = (self.log_survival_formula(age * (1 + h)) for h in (-_STEP, _STEP))
            rate = np.where(is_far, (before - after) / (2 * _STEP * age), rate)
        return np.nan_to_num(rate, posinf=np.inf)

    def steady_from(self) -> float:
        start, end = self.distribution.support()
        family = getattr(getattr(self.distribution, "dist", None), "name", None)
        return max(float(start if family == "expon" else end), 0.0)

    def density_breaks(self) -> tuple[float, ...]:
        return tuple(sorted(edge for edge in _edges(self.distribution) if 0 < edge < math.inf))

    def as_table(self) -> dict[str, Any] | None:
        """The form that `as_life` reads, if `scipy.stats` knows the family by name."""
        import scipy.stats

        if not hasattr(self.distribution, "dist"):
            return None
        family = self.distribution.dist
        namesake: Any = vars(scipy.stats).get(family.name)
        if type(namesake) is not type(family):
            return None
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, self.distribution.args, strict=False)) | self.distribution.kwds
        return {"type": "scipy", "family": family.name} | {k: float(v) for k, v in given.items()}


def from_scipy(distribution: Any) -> Life:
    import scipy.stats

    is_histogram = isinstance(distribution, scipy.stats.rv_histogram)
    lacks_parameters = hasattr(distribution, "freeze") and not is_histogram
    if not hasattr(distribution, "logpdf") or lacks_parameters:
        raise ValueError(
            "must be a continuous SciPy distribution with its parameters set, "
            "such as scipy.stats.gamma(2, scale=5)."
        )
    life = ScipyLife(distribution=distribution)
    at_zero = life.log_survival(0.0)
    if at_zero.shape or not at_zero > -np.inf:
        raise ValueError("must be one SciPy distribution, with valid parameters and lives above 0.")
    return life


def named_in_scipy(family: Any = None, **parameters: Any) -> Life:
    import scipy.stats

    known = getattr(scipy.stats, str(family), None)
    if not isinstance(known, scipy.stats.rv_continuous):
        raise FieldError("family", f"{brief(family)} is no continuous family of scipy.stats.")
    try:
        return from_scipy(known(**parameters))
    except TypeError:
        names = ", ".join(filter(None, [known.shapes, "loc, scale"]))
        raise ValueError(f"the parameters of {family} are these numbers: {names}.") from None


def _edges(distribution: Any) -> set[float]:
    """The ends of the support, of a mixture's components, and of a histogram's bins."""
    start, end = map(float, distribution.support())
    found = {start, end}
    for component in getattr(distribution, "components", ()):
        found |= _edges(component)
    bins = getattr(getattr(distribution, "dist", distribution), "_hbins", None)
    if bins is not None:
        scale = (end - start) / (bins[-1] - bins[0])
        found |= set((start - scale * bins[0] + scale * bins[1:-1]).tolist())
    return found


def _log_tail(distribution: Any, age: Floats) -> Floats:
    """In units of the time in which the density falls by a factor of e."""
    here = distribution.logpdf(age)
    fall = here - distribution.logpdf(age * (1 + _STEP))
    unit = np.where(fall > 0, _STEP * age / fall, age)
    later = distribution.logpdf(age[:, None] + unit[:, None] * _NODES)
    ratios = np.nan_to_num(np.exp(later - here[:, None]), posinf=0.0)
    return here + np.log(unit * (ratios @ _WEIGHTS))
