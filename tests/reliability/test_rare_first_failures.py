"""A rare failure may be very costly, so its probability must be right relative to its own size."""

import math

import numpy as np
import pytest
from scipy import stats

import maintmodels as mm
from maintmodels.reliability import periods
from maintmodels.reliability.first_failure import AtRisk, first_failure
from maintmodels.reliability.scipy_life import ScipyLife


def with_pole(scale):
    """A life whose hazard is 0 up to the age 3, and infinite there."""
    return ScipyLife(distribution=stats.weibull_min(0.5, loc=3, scale=scale))


def probabilities(*lives):
    """In the period from the age 3 to 4."""
    parts = [AtRisk(life, np.array([3.0]), 1.0) for life in lives]
    logs = np.column_stack([periods.log_reliability(*part) for part in parts])
    return first_failure(parts, np.zeros((1, len(parts)), dtype=int), logs)[0]


@pytest.mark.parametrize("hazard", [1e-6, 1e-9, 1e-12, 1e-18])
def test_a_rare_failure_beside_a_pole(hazard):
    mean_survival = 2 - 4 / math.e  # the integral of exp(-sqrt(t)) from 0 to 1
    _, rare = probabilities(with_pole(1), mm.Discrete(hazard=[hazard]))
    assert rare / hazard == pytest.approx(mean_survival, rel=1e-9)


@pytest.mark.parametrize("size", [1e-6, 1e-9, 1e-12])
def test_a_rare_failure_with_a_pole_of_its_own(size):
    # Its density is size / (2 sqrt(t)), to within `size` of itself. The other survives by 1 - t/2.
    rare, _ = probabilities(with_pole(size**-2), mm.Discrete(hazard=[0.5]))
    assert rare / size == pytest.approx(5 / 6, rel=1e-9 + size)
