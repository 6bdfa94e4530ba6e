"""Lives against SciPy, and the first failure against adaptive quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

import maintmodels as mm
from maintmodels.reliability.first_failure import AtRisk, first_failure, first_failure_approx

PEERS = [
    (mm.Weibull(shape=2.5, scale=7), stats.weibull_min(2.5, scale=7)),
    (mm.Weibull(shape=0.6, scale=3), stats.weibull_min(0.6, scale=3)),
    (mm.Exponential(mean=4), stats.expon(scale=4)),
    (mm.Lognormal(shape=0.4, scale=5), stats.lognorm(0.4, scale=5)),
    (mm.Lognormal(mu=1.5, sigma=0.3), stats.lognorm(0.3, scale=np.exp(1.5))),
    (mm.Gamma(shape=3, scale=2), stats.gamma(3, scale=2)),
]


def one_part(life, **options):
    part = mm.Component("part", life=life, replace_cost=1, failure_cost=6, max_age=30)
    return mm.Replacement(components=[part], **options)


@pytest.mark.parametrize(("life", "peer"), PEERS)
def test_lives_agree_with_scipy(life, peer):
    ages = np.array([1e-3, 0.5, 3, 12, 25])
    assert life.log_survival(ages) == pytest.approx(peer.logsf(ages), rel=1e-10)
    assert life.hazard_rate(ages) == pytest.approx(peer.pdf(ages) / peer.sf(ages), rel=1e-9)
    own, theirs = (mm.solve(one_part(one, periods=20)).value for one in (life, peer))
    assert own == pytest.approx(theirs, rel=1e-9)


def test_a_random_variable_of_scipy_is_a_life():
    variable = stats.make_distribution(stats.weibull_min)(c=2.5) * 7
    own, theirs = (mm.solve(one_part(one, periods=9)).value for one in (PEERS[0][0], variable))
    assert own == pytest.approx(theirs, rel=1e-9)


def test_the_gamma_tail_does_not_underflow():
    assert mm.Gamma(shape=2, scale=1).log_survival(5000) == pytest.approx(np.log(5001) - 5000)


@pytest.mark.parametrize("step", [1, 0.25])
def test_age_replacement_matches_the_renewal_reward_formula(step):
    survival = stats.weibull_min(2.5, scale=7).sf(step * np.arange(int(30 / step) + 1))
    rates = (1 + 6 * (1 - survival[1:])) / (step * np.cumsum(survival[:-1]))
    result = mm.solve(one_part(mm.Weibull(shape=2.5, scale=7), step=step))
    best_age = step * (1 + rates.argmin())
    assert result.value == pytest.approx(rates.min(), rel=1e-7)
    assert result.policy.decide({"part": best_age}) == ("part",)
    assert result.policy.decide({"part": best_age - step}) == ()


@pytest.mark.parametrize("ages", [(0, 0, 0, 0), (6, 2, 4, 1), (20, 0, 9, 2)])
def test_the_first_failure_matches_quadrature(ages):
    lives, peers = zip(*(PEERS[i] for i in (0, 1, 3, 5)), strict=True)
    usage = [1.0, 2.0, 0.5, 1.5]
    parts = [
        AtRisk(life, np.array([float(a)]), u) for life, a, u in zip(lives, ages, usage, strict=True)
    ]
    logs = np.array([[p.life.log_reliability(p.ages, p.usage)[0] for p in parts]])

    def density(t, i):
        terms = [
            (p.pdf if j == i else p.sf)(ages[j] + usage[j] * t) / p.sf(ages[j])
            for j, p in enumerate(peers)
        ]
        return usage[i] * np.prod(terms)

    truth = [integrate.quad(density, 0, 1, (i,), epsabs=1e-13)[0] for i in range(4)]
    assert first_failure(parts, np.zeros((1, 4), int), logs)[0] == pytest.approx(truth, abs=1e-10)


def test_the_approximate_first_failure_is_equation_6():
    lasts = np.array([0.9, 0.7, 0.95])
    alone = (1 - lasts) * lasts.prod() / lasts
    several = 1 - alone.sum() - lasts.prod()
    assert first_failure_approx(np.log(lasts)[None])[0] == pytest.approx(
        alone + alone / alone.sum() * several
    )


def test_huge_odds_are_not_a_certainty():
    logs = np.array([[-np.inf, -5000.0], [-4000.0, -5000.0], [0.0, 0.0]])
    assert first_failure_approx(logs).tolist() == [[1, 0], [0, 1], [0, 0]]


@pytest.mark.parametrize("age", [730, 1e3, 1e5])
def test_a_scipy_life_keeps_its_digits_where_the_survival_underflows(age):
    life = mm.Component("part", life=stats.gamma(3)).life
    polynomial = 1 + age + age**2 / 2
    assert life.log_survival(age) == pytest.approx(np.log(polynomial) - age, abs=1e-7)
    assert life.hazard_rate(age) == pytest.approx(age**2 / 2 / polynomial, rel=1e-7)


def test_a_scipy_hazard_is_right_where_the_logarithms_cancel():
    life = mm.Component("part", life=stats.weibull_min(3, loc=1)).life
    assert life.hazard_rate([3, 1e6 + 1]) == pytest.approx([12, 3e12], rel=1e-8)


def test_an_infinite_hazard_of_a_redundant_member():
    pair = mm.Parallel([stats.weibull_min(0.5, loc=100, scale=50)], count=2)
    assert pair.hazard_rate([99, 100]) == pytest.approx([0, 1 / 50])  # F is (age - 100) / 50


def test_the_jumps_of_a_density_are_known():
    histogram = stats.rv_histogram(([1, 0, 3], [1, 2, 3, 5]), density=False)
    assert mm.Component("part", life=histogram).life.density_breaks() == (1, 2, 3, 5)
    assert mm.Component("part", life=histogram(loc=1, scale=2)).life.density_breaks() == (
        3,
        5,
        7,
        11,
    )
