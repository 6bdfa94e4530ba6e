"""What a SciPy distribution leaves out: its far tail, and the ages at which its density jumps."""

from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats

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


def log_survival(distribution: Any, age: Floats) -> Floats:
    """SciPy's own, or the integral of the density where that has underflowed."""
    own = getattr(distribution, "logsf", None) or distribution.logccdf
    logs = np.array(np.minimum(own(age), 0.0), dtype=float)
    is_lost = ~np.isfinite(logs) | ((_SUBNORMAL[0] < logs) & (logs < _SUBNORMAL[1]))
    is_lost &= (age > 0) & (age < np.inf)
    if is_lost.any():
        if distribution.support()[1] == np.inf:
            logs[is_lost] = _log_tail(distribution, np.asarray(age)[is_lost])
        logs[is_lost & np.isnan(logs)] = -np.inf
    return logs


def hazard_rate(distribution: Any, age: Floats) -> Floats:
    """0 past the longest life."""
    logs = log_survival(distribution, age)
    rate = np.exp(distribution.logpdf(age) - logs)
    if (is_far := (logs < _CANCELS) & (logs > -np.inf)).any():
        before, after = (log_survival(distribution, age * (1 + step)) for step in (-_STEP, _STEP))
        rate = np.where(is_far, (before - after) / (2 * _STEP * age), rate)
    return np.nan_to_num(rate, posinf=np.inf)


def edges(distribution: Any) -> set[float]:
    """The ends of the support, of a mixture's components, and of a histogram's bins."""
    start, end = map(float, distribution.support())
    found = {start, end}
    for component in getattr(distribution, "components", ()):
        found |= edges(component)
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
