"""Which part fails first, for lives whose hazard jumps or is infinite, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

import maintmodels as mm


def cost_of_one_period(first, second):
    """Only a failure of the first part costs anything, so this is its probability."""
    parts = [mm.Component("a", life=first, failure_cost=1), mm.Component("b", life=second)]
    return mm.solve(mm.Replacement(components=parts, failures="first", periods=2))


@pytest.mark.parametrize("shape", [0.1, 0.3, 0.5, 2])
def test_a_failure_free_period_that_ends_within_the_period(shape):
    life = stats.weibull_min(shape, loc=0.3, scale=2)
    # Over the probability u that the first part has failed, the integrand is smooth.
    truth, _ = integrate.quad(lambda u: np.exp(-life.ppf(u)), 0, life.cdf(1), epsabs=1e-13)
    result = cost_of_one_period(life, mm.Exponential(mean=1))
    assert result.value == pytest.approx(truth, rel=1e-9)


def test_two_hazards_that_are_infinite_at_the_same_age():
    """They are in the proportion 2 to 1."""
    first, second = (stats.weibull_min(0.5, loc=0.3, scale=scale) for scale in (1, 4))
    truth = 2 / 3 * (1 - first.sf(1) * second.sf(1))
    assert cost_of_one_period(first, second).value == pytest.approx(truth, rel=1e-9)


def test_a_density_that_jumps_inside_its_support():
    edges, heights = np.array([0, 0.37, 0.81, 2]), np.array([1, 5, 0.5])
    life = stats.rv_histogram((heights, edges), density=True)()
    within = np.minimum(edges, 1)
    truth = heights @ -np.diff(np.exp(-within)) / (heights @ np.diff(edges))
    assert cost_of_one_period(life, mm.Exponential(mean=1)).value == pytest.approx(truth, rel=1e-9)


def test_hazards_too_steep_to_tell_apart_are_refused():
    first, second = (stats.weibull_min(shape, loc=0.3) for shape in (0.05, 0.1))
    with pytest.raises(mm.InputError, match="first_approx"):
        cost_of_one_period(first, second)


@pytest.mark.parametrize("method", ["backward", "dual-lp", "adp"])
@pytest.mark.parametrize("failures", ["independent", "first", "first_approx"])
def test_a_failure_free_period_of_whole_periods_is_free_of_failures(failures, method):
    """Three periods of 0.1 are 0.30000000000000004, where the hazard is already infinite."""
    life = stats.weibull_min(0.1, loc=0.3, scale=5)
    parts = [
        mm.Component("a", life=life, replace_cost=1, failure_cost=1000),
        mm.Component("b", life=mm.Exponential(mean=1)),
    ]
    model = mm.Replacement(components=parts, failures=failures, step=0.1, periods=4)
    result = mm.solve(model, method)
    assert result.value == result.lower == 0
