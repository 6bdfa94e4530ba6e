"""Random lives with jumps, poles, peaks and atoms, and quadrature that shares no code with ours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import maintmodels as mm

NODES, WEIGHTS = np.polynomial.legendre.leggauss(10)


class Known(NamedTuple):
    life: Any
    survival: Callable
    #: Ages round which the survival is not smooth.
    marks: tuple[float, ...] = ()


def mixture(share, first, second):
    """As a user would write it, with no word of where its density is not smooth."""

    class Mixed(stats.rv_continuous):
        def _pdf(self, age):
            return share * first.pdf(age) + (1 - share) * second.pdf(age)

        def _cdf(self, age):
            return share * first.cdf(age) + (1 - share) * second.cdf(age)

        def _sf(self, age):
            return share * first.sf(age) + (1 - share) * second.sf(age)

    return Mixed(a=0)()


def _of_scipy(life, *marks):
    return Known(life, life.sf, (*marks, *(end for end in life.support() if 0 < end < np.inf)))


def _failure_free(rng):
    shape = rng.choice([0.3, 0.5, 0.8, 1, 1.5, 3])
    return _of_scipy(stats.weibull_min(shape, rng.uniform(1, 15), rng.uniform(1, 10)))


def _uniform(rng):
    return _of_scipy(stats.uniform(rng.choice([0, rng.uniform(1, 10)]), rng.uniform(1, 10)))


def _beta(rng):
    return _of_scipy(stats.beta(*rng.uniform(0.4, 3, 2), rng.uniform(0, 5), rng.uniform(3, 10)))


def _histogram(rng):
    edges = np.cumsum(rng.uniform(0.5, 4, 6))
    counts = [1, *rng.integers(0, 9, 3), 2]
    return _of_scipy(stats.rv_histogram((counts, edges), density=False)(), *edges)


def _lognormal(rng):
    shape = rng.choice([0.02, 0.3, 0.7, 1.2, 2.5])
    return Known(mm.Lognormal(shape=shape, scale=10), stats.lognorm(shape, scale=10).sf, (10,))


def _bathtub(rng):
    early, late = rng.uniform(0.3, 0.9), rng.uniform(2, 6)
    life = mm.Series([mm.Weibull(shape=early, scale=200), mm.Weibull(shape=late, scale=10)])
    return Known(life, lambda age: np.exp(-((age / 200) ** early) - (age / 10) ** late))


def _narrow_peak(rng):
    place, rest = rng.uniform(2, 9), stats.weibull_min(rng.choice([1, 2.5]), scale=15)
    peak = stats.norm(place, 10 ** rng.uniform(-5, -1))
    return _of_scipy(mixture(rng.uniform(0.02, 0.6), peak, rest), place)


def _hidden_jump(rng):
    start, rest = rng.uniform(2, 6), stats.gamma(2, loc=8, scale=3)
    life = mixture(rng.uniform(0.05, 0.6), stats.uniform(start, 1), rest)
    return _of_scipy(life, start, start + 1, 8)


def _fixed(rng):
    length, scale = rng.uniform(3, 12), rng.choice([12, 1e9])
    life = mm.Series([mm.Fixed(length=length), mm.Weibull(shape=2, scale=scale)])
    end = length * (1 - 1e-9)  # a fixed life allows for rounding
    return Known(life, lambda age: (age < end) * np.exp(-((age / scale) ** 2)), (end,))


def _pareto(rng):
    return _of_scipy(stats.pareto(rng.uniform(1.3, 4), scale=rng.uniform(2, 8)))


FAMILIES = (
    *(_failure_free, _uniform, _beta, _histogram, _lognormal),
    *(_bathtub, _narrow_peak, _hidden_jump, _fixed, _pareto),
)


def random_life(seed, rng):
    return FAMILIES[seed % len(FAMILIES)](rng)


def edges_for(marks, end, even=2000):
    """Times from 0 to `end`, crowded on both sides of each mark."""
    near = np.geomspace(1e-13, 0.5, even // 8)
    around = np.outer(marks, np.r_[1 - near, 1, 1 + near]).ravel()
    wide = np.geomspace(1e-20, end, even)
    edges = np.r_[np.linspace(0, min(end, 40), even), wide, around]
    return np.unique(edges[(edges >= 0) & (edges <= end)])


def integrals(function, edges):
    """From the first edge to each."""
    halves = np.diff(edges)[:, None] / 2
    pieces = (function(edges[:-1, None] + halves * (1 + NODES)) * halves) @ WEIGHTS
    return np.r_[0, np.cumsum(pieces)]


def cycles(known, planned, failure, rate, age=0.0, parts=1, also=()):
    """Times to stop parts of one age, with the discounted cost and running time up to each."""
    edges = edges_for([mark - age for mark in known.marks], 1e60 if not rate else 200 / rate)
    edges = np.union1d(edges, [time for time in also if time is not None])

    def alive(time):
        with np.errstate(over="ignore"):
            return (known.survival(age + time) / known.survival(age)) ** parts * np.exp(
                -rate * time
            )

    running = integrals(alive, edges)
    ends = 1 - rate * running
    return edges[1:], (planned * ends + failure * (ends - alive(edges)))[1:], running[1:]
