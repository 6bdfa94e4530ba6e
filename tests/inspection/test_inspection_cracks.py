"""Cracks, against Paris' law integrated numerically and a Monte Carlo of flaws that grow."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import maintmodels as mm

KEYS = {
    "paris_coefficient": 3.86e-10,
    "paris_exponent": 2.25,
    "stress": 600,
    "flaw_exponent": 1.6,
    "flaw_intensity": 0.004,
    "detectable_length": 0.0081,
    "critical_length": 0.0406,
}
FIELD = {
    "stress": [600, 750, 0],
    "volumes": [3, 1, 1],
    "critical_length": None,
    "fracture_toughness": 200,
}


@pytest.mark.parametrize("exponent", [1.8, 2, 2.25])
def test_paris_law_and_its_inverse(exponent):
    crack = mm.Crack(**KEYS | {"paris_exponent": exponent})

    def rate(_, length):
        return 3.86e-10 * (600 * np.sqrt(np.pi * length)) ** exponent

    grown = solve_ivp(rate, (0, 2000), [0.001], rtol=1e-10, atol=0).y[0, -1]
    assert crack.grown(0.001, 2000) == pytest.approx(grown, rel=1e-8)
    assert crack.grown_back(grown, 2000) == pytest.approx(0.001, rel=1e-8)


def test_the_ends_of_growth():
    assert mm.Crack(**KEYS).grown([0, 0.01], 1e9).tolist() == [0, np.inf]
    slow = mm.Crack(**KEYS | {"paris_exponent": 1.5})
    assert (slow.grown_back(0.01, 1e9), slow.failure_chance(1e9)) == (0, 1)


def test_the_critical_length_from_toughness():
    lengths = mm.Crack(**KEYS | FIELD).failure_length()
    assert 600 * np.sqrt(np.pi * lengths[0]) == pytest.approx(200)
    assert lengths[2] == np.inf


@pytest.mark.parametrize("more", [{}, FIELD], ids=["one stress", "a field"])
def test_chances_against_flaws_that_grow(more):
    crack, rng, parts, shortest = mm.Crack(**KEYS | more), np.random.default_rng(0), 50_000, 2e-4
    owners = np.repeat(np.arange(parts), rng.poisson(0.004 / 0.6 * shortest**-0.6, parts))
    lengths = shortest * rng.random(len(owners)) ** (-1 / 0.6)
    stress = rng.choice([600.0, 750.0, 0.0], len(owners), p=[0.6, 0.2, 0.2]) if more else 600.0
    seen, broken = {}, {}
    for age in range(0, 2001, 20):
        if age % 500 == 0:
            is_critical = stress * np.sqrt(np.pi * lengths) >= 200 if more else lengths >= 0.0406
            broken[age] = np.bincount(owners, is_critical, parts) > 0
            seen[age] = np.bincount(owners, lengths >= 0.0081, parts) > 0
        lengths = halfway = np.minimum(lengths, 1.0)
        for share in (0.5, 1.0):  # the midpoint rule
            halfway = lengths + share * 20 * 3.86e-10 * (stress * np.sqrt(np.pi * halfway)) ** 2.25
        lengths = halfway

    def assert_chance(chance, events):
        assert 0.01 < chance < 0.99
        assert events.mean() == pytest.approx(chance, abs=4 * np.sqrt(chance / len(events)))

    assert_chance(crack.failure_chance(2000, None), broken[2000])
    assert_chance(crack.finding_chance(500, None), seen[500][~broken[500]])
    assert_chance(crack.failure_chance(2000), broken[2000][~seen[0]])
    assert_chance(crack.finding_chance(2000), seen[2000][~seen[0] & ~broken[2000]])
    assert_chance(crack.finding_chance(2000, 500), seen[2000][~seen[500] & ~broken[2000]])
    assert_chance(crack.failure_chance(2000, 500), broken[2000][~seen[500]])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"flaw_exponent": 1}, "must be above 1"),
        ({"fracture_toughness": 200}, "either this or"),
        ({"stress": [600, 700]}, "volumes: is missing"),
        ({"stress": [600, 700], "volumes": [1]}, "has 1 entries"),
        ({"stress": [600, -1], "volumes": [1, 1]}, "entry 1 must not be negative"),
        ({"stress": 0}, "no crack would grow"),
        ({"stress": []}, "no crack would grow"),
    ],
)
def test_bad_cracks(change, words):
    with pytest.raises(mm.InputError, match=words):
        mm.Crack(**KEYS | change)
