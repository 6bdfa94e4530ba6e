"""The life that makes a set of records most likely.

A unit that was observed from age e to age t adds log S(t) - log S(e) to the log-likelihood, and
also log h(t) if it failed then; h is the hazard rate.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.core.validation import MAX_MAGNITUDE
from maintmodels.reliability.lives import Exponential, Gamma, Life, Lognormal, Weibull
from maintmodels.reliability.records import Records

FAMILIES = ("weibull", "exponential", "lognormal", "gamma")

#: A Weibull shape outside this range is taken to run off to 0 or to infinity.
_SHAPES = 1e-3, 1e7
#: For differences, in coordinates in which the curvature is about 1 for each failure.
_STEP = 1e-3
#: At a maximum, Newton's method would move by less than this.
_CONVERGED = 1e-4

#: A life from two coordinates.
Chart = Callable[[Floats], Life]


class DegenerateError(InputError):
    """The likelihood has no maximum."""


class Estimate(NamedTuple):
    life: Life
    #: The standard error of the logarithm of each parameter.
    errors: dict[str, float]


def log_likelihood(life: Life, records: Records) -> float:
    failed, censored, entered = records.failed, records.censored, records.entered
    with np.errstate(all="ignore"):
        return float(
            failed.counts @ _log_density(life, failed.ages)
            + censored.counts @ life.log_survival_formula(censored.ages)
            - entered.counts @ life.log_survival_formula(entered.ages)
        )


def estimate(records: Records, family: str) -> Estimate:
    if not records.failures:
        raise InputError(
            f"there is no failure among the {records.units:,} units, and no life can be fitted "
            "without one. Check which column holds the events, and how it is read."
        )
    if family == "exponential":
        mean = _power_sum(records)(1.0)[0] * records.oldest / records.failures
        return Estimate(Exponential(mean=mean), {"mean": records.failures**-0.5})
    if records.failed.ages[0] == records.oldest:
        raise DegenerateError(
            f"every failure is at the age {records.oldest:g}, and no unit is older, so the "
            "likelihood is degenerate: it grows without end as the scatter shrinks. "
            "Add records, or fit an exponential life."
        )
    few = records.condensed()
    if family == "weibull":
        return _maximum(few, _weibull_chart(records), family, search=False)
    return _maximum(few, _chart(few, family), family, search=True)


def _log_density(life: Life, ages: Floats) -> Floats:
    if isinstance(life, Exponential):
        return -ages / life.mean - math.log(life.mean)
    assert isinstance(life, Weibull | Lognormal | Gamma)
    logs, shape = np.log(ages / life.scale), life.shape
    if isinstance(life, Weibull):
        of_log = np.log(shape) + shape * logs - np.exp(shape * logs)
    elif isinstance(life, Lognormal):
        of_log = -((logs / shape) ** 2) / 2 - np.log(shape * math.sqrt(2 * math.pi))
    else:
        of_log = shape * logs - ages / life.scale - special.gammaln(shape)
    return of_log - np.log(ages)


def _power_sum(records: Records) -> Callable[[float], tuple[float, float]]:
    """The sum of t^k - e^k over the units, and its derivative in k; the oldest age counts as 1."""
    tallies = records.failed, records.censored, records.entered
    logs = np.log(np.concatenate([tally.ages for tally in tallies]) / records.oldest)
    counts = np.concatenate([tallies[0].counts, tallies[1].counts, -tallies[2].counts])

    def at(shape: float) -> tuple[float, float]:
        terms = counts * np.exp(shape * logs)
        return float(terms.sum()), float(terms @ logs)

    return at


def _weibull_chart(records: Records) -> Chart:
    """Coordinates with the maximum at 0.

    For a given shape the best scale has a closed form. What remains is concave in the shape, also
    under truncation, so its slope has at most one root.
    """
    power_sum = _power_sum(records)
    mean_log = np.log(records.failed.ages / records.oldest) @ records.failed.counts
    mean_log /= records.failures

    def slope(log_shape: float) -> float:
        total, change = power_sum(math.exp(log_shape))
        return float(math.exp(-log_shape) + mean_log - change / total) if total > 0 else math.nan

    low, high = np.log(_SHAPES)
    if not slope(low) > 0 > slope(high):
        raise _no_maximum("weibull")
    shape = math.exp(optimize.brentq(slope, low, high, xtol=1e-12))
    log_scale = math.log(records.oldest) + math.log(power_sum(shape)[0] / records.failures) / shape
    # Turning about the failures' mean log age keeps the two coordinates nearly independent.
    pivot = mean_log + math.log(records.oldest)

    def life(x: Floats) -> Life:
        own = shape * np.exp(x[0])
        scale = np.exp(pivot + (shape * (log_scale - pivot) + x[1]) / own)
        return Weibull.model_construct(shape=own, scale=scale)

    return life


def _chart(records: Records, family: str) -> Chart:
    """Coordinates with a fair first guess at 0, from the scatter of the log ages."""
    ages, counts = map(np.concatenate, zip(records.failed, records.censored, strict=True))
    failures = np.log(records.failed.ages)
    centre = np.average(failures, weights=records.failed.counts)
    logs = np.maximum(np.log(ages), failures.min())  # a unit that was hardly used says nothing
    spread = math.sqrt(np.average((logs - centre) ** 2, weights=counts))

    def lognormal(x: Floats) -> Life:
        shape = spread * np.exp(x[0])
        return Lognormal.model_construct(shape=shape, scale=np.exp(centre + x[1] * shape))

    def gamma(x: Floats) -> Life:
        shape = np.exp(x[0]) / min(spread, 1) ** 2
        mean = np.exp(centre + x[1] * (shape**-0.5 + 1 / shape))
        return Gamma.model_construct(shape=shape, scale=mean / shape)

    return lognormal if family == "lognormal" else gamma


def _maximum(records: Records, chart: Chart, family: str, search: bool) -> Estimate:
    """Check that there is a maximum, at 0 or after a search, and read its curvature."""

    def loss(x: Floats) -> float:
        value = -log_likelihood(chart(x), records) / records.failures
        return value if math.isfinite(value) else math.inf

    def logs(x: Floats) -> Floats:
        life = chart(x)
        return np.log([life.shape, life.scale])  # type: ignore[attr-defined]

    x = np.zeros(2)
    with np.errstate(all="ignore"):
        if search:
            options = {"initial_simplex": np.eye(3, 2) / 2, "xatol": 1e-6, "maxfev": 1000}
            x = optimize.minimize(loss, x, method="Nelder-Mead", options=options).x
        gradient, curvature = _derivatives(loss, x)
        if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] < 1e-6:
            raise _no_maximum(family)
        step = -np.linalg.solve(curvature, gradient)
        if search:
            x += step
        is_in_range = np.abs(logs(x)).max() < math.log(MAX_MAGNITUDE)
        if not (np.abs(step).max() < _CONVERGED and is_in_range):
            raise _no_maximum(family)
    change = np.column_stack([logs(x + h) - logs(x - h) for h in _STEP * np.eye(2)]) / (2 * _STEP)
    errors = np.sqrt(np.diag(change @ np.linalg.solve(curvature * records.failures, change.T)))
    shape, scale = np.exp(logs(x))
    life = chart(x).updated(shape=shape, scale=scale)
    return Estimate(life, {"shape": float(errors[0]), "scale": float(errors[1])})


def _derivatives(f: Callable[[Floats], float], x: Floats) -> tuple[Floats, Floats]:
    """The gradient to fourth order, as it places the maximum, and the Hessian to second."""
    axes, here = _STEP * np.eye(2), f(x)
    far_back, back, on, far_on = (np.array([f(x + n * h) for h in axes]) for n in (-2, -1, 1, 2))
    gradient = (8 * (on - back) - (far_on - far_back)) / (12 * _STEP)
    second = on + back - 2 * here
    mixed = (f(x + _STEP) + f(x - _STEP) - 2 * here - second.sum()) / 2
    return gradient, np.array([[second[0], mixed], [mixed, second[1]]]) / _STEP**2


def _no_maximum(family: str) -> DegenerateError:
    return DegenerateError(
        f"the likelihood of a {family} life is degenerate: it has no maximum that the records pin "
        "down, as happens with few failures or with none observed from new. "
        "Add records, or fit an exponential life."
    )
