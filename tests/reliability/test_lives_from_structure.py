"""Structures against enumeration, and fatigue against its equations solved another way."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import maintmodels as mm

LIVES = [mm.Weibull(shape=0.7, scale=9), stats.gamma(3, scale=2), mm.Exponential(mean=5)]
PEERS = [stats.weibull_min(0.7, scale=9), stats.gamma(3, scale=2), stats.expon(scale=5)]
AGES = np.array([[0.01, 1.0], [6.0, 40.0]])

STEEL = {
    "modulus": 200e3,
    "strength_coefficient": 1000,
    "strength_exponent": -0.09,
    "ductility_coefficient": 0.4,
    "ductility_exponent": -0.6,
}
BY_HEAT = STEEL | {"modulus": [150e3, 200e3], "temperature": [820, 20]}
PATCHES = {
    "area": [2.0, 30, 5],
    "strain_amplitude": [0.006, 0.004, 0],
    "temperature": [20, 420, 820],
}


def enumerated(k, peers, ages):
    def chance(works):
        return np.prod([(p.sf if w else p.cdf)(ages) for p, w in zip(peers, works, strict=True)], 0)

    return sum(chance(works) for works in product([0, 1], repeat=len(peers)) if sum(works) >= k)


@pytest.mark.parametrize("k", range(1, 7))
def test_k_out_of_n_agrees_with_enumeration(k):
    life = mm.KOutOfN(k, LIVES, count=2)
    assert life.survival(AGES) == pytest.approx(enumerated(k, PEERS * 2, AGES), rel=1e-12)
    slope = (life.log_survival(AGES * 0.99999) - life.log_survival(AGES * 1.00001)) / (2e-5 * AGES)
    assert life.hazard_rate(AGES) == pytest.approx(slope, rel=1e-7)


def test_a_nested_structure():
    life = mm.Series([mm.Parallel(LIVES[:2]), mm.Parallel(LIVES[2:], count=2)])
    a, b, c = (peer.cdf(AGES) for peer in PEERS)
    assert life.survival(AGES) == pytest.approx((1 - a * b) * (1 - c * c))
    assert (life.survival(0), life.hazard_rate(0)) == (1, pytest.approx(0))


def test_both_tails_keep_their_digits():
    pair = mm.Parallel([mm.Exponential(mean=1)], count=2)
    assert pair.log_survival([1e-12, 5000]) == pytest.approx([-1e-24, np.log(2) - 5000], 1e-9, 0)
    assert pair.hazard_rate([1e-12, 5000]) == pytest.approx([2e-12, 1], 1e-9, 0)


@pytest.mark.parametrize(
    ("example", "changes"),
    [
        ("t1", {}),
        ("t1", {"system.failures": "first", "time.periods": 5}),
        ("seasonal", {}),
        ("interval-1", {}),
        ("age-replacement", {}),
    ],
)
def test_a_structure_is_a_life_like_any_other(example, changes, tmp_path):
    plain = mm.load_model(example, changes)
    shape, scale = plain.parts[0].life.shape, plain.parts[0].life.scale
    member = {"type": "weibull", "shape": shape, "scale": scale * 3 ** (1 / shape)}
    life = {
        "type": "series",
        "lives": [member, {"type": "k_out_of_n", "k": 2, "lives": [member] * 2}],
    }
    result = mm.solve(mm.load_model(example, changes | {"components.0.life": life}))
    assert result.value == pytest.approx(mm.solve(plain).value, rel=1e-6)
    mm.save_result(result, tmp_path / "result.zip")
    assert mm.load_result(tmp_path / "result.zip").model == result.model


def test_fixed_lives_in_a_structure():
    lives = mm.KOutOfN(2, [mm.Fixed(length=n) for n in (2, 3, 9)]), mm.Fixed(length=3)
    values = [mm.solve(mm.load_model("t1", {"components.a.life": life})).value for life in lives]
    assert values[0] == pytest.approx(values[1])


def nested(depth):
    life = {"type": "exponential", "mean": 1}
    for _ in range(depth):
        life = {"type": "parallel", "lives": [life]}
    return life


@pytest.mark.parametrize(
    ("life", "message"),
    [
        (nested(17), "limit of 16"),
        (nested(900), "limit of 16"),
        (nested(1) | {"count": 10**9}, "limit of 500"),
        (nested(1) | {"type": "k_out_of_n", "k": 2}, "life.k: is 2, but there are only 1"),
        (nested(1) | {"lives": []}, "is empty"),
        (nested(1) | {"lives": [mm.Discrete(hazard=[0.1])]}, "discrete"),
        (nested(1) | {"lives": [{"type": "weibull"}]}, r"life.lives\[0\].shape: is missing"),
    ],
)
def test_a_wrong_structure(life, message):
    with pytest.raises(mm.InputError, match=message):
        mm.Component("a", life=life)


def cycles(strain, modulus):
    def excess(log):
        return 1000 / modulus * np.exp(-0.09 * log) + 0.4 * np.exp(-0.6 * log) - strain

    return np.exp(optimize.brentq(excess, -10, 100, xtol=1e-14)) / 2


def test_the_strain_life_curve_and_its_inverse():
    steel, counts = mm.Material(**STEEL), np.geomspace(1e-2, 1e30, 30)
    assert steel.strain_amplitude(0.5) == pytest.approx(0.005 + 0.4)
    assert steel.cycles(steel.strain_amplitude(counts)) == pytest.approx(counts, rel=1e-11)
    assert steel.cycles([0.004, 0]).tolist() == [pytest.approx(cycles(0.004, 200e3)), np.inf]


def test_miners_rule():
    counts = [0.25 * cycles(0.004, 175e3), 0.5 * cycles(0.01, 175e3)]
    assert mm.Material(**BY_HEAT).damage([0.004, 0.01], counts, 420) == pytest.approx(0.75)


def test_a_surface_is_its_patches_in_series():
    surface = mm.Surface(**PATCHES, material=mm.Material(**BY_HEAT), shape=2.5)
    lives = np.array([cycles(0.006, 200e3), cycles(0.004, 175e3)])
    hazards = np.array([2, 30]) * (surface.allowed_cycles(0.01) / lives) ** 2.5
    assert np.exp(-hazards.sum()) == pytest.approx(0.99, rel=1e-12)
    assert surface.shares == pytest.approx([*hazards / hazards.sum(), 0])
    assert mm.Component("blade", life=surface).life == surface.life


def test_a_surface_from_tables(tmp_path):
    scale = pytest.approx(
        mm.Surface(**PATCHES, material=mm.Material(**BY_HEAT), shape=2).life.scale
    )
    path = tmp_path / "patches.csv"
    path.write_text("Area;Strain;T\nmm²;%;°C\n2;0,6;20\n30;0,4;420\n5;0;820\n")
    material = pd.DataFrame(BY_HEAT)
    with pytest.warns(UserWarning, match="as units"):
        assert mm.read_surface(path, shape=2, material=material).life.scale == scale
    with pytest.raises(mm.InputError, match="temperatures in °C, the material in K"):
        mm.read_surface(path, shape=2, material=material.rename(columns={"temperature": "T [K]"}))
    whole = pd.DataFrame(PATCHES | STEEL | {"modulus": [200, 175, 150]})
    with pytest.raises(mm.InputError, match="one unit"):
        mm.read_surface(whole, shape=2)
    units = {"modulus": "E (GPa)", "strength_coefficient": "strength coefficient (MPa)"}
    assert mm.read_surface(whole.rename(columns=units), shape=2).life.scale == scale


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"area": [1, -2, 3]}, "row 1: area must be 0 or more"),
        ({"temperature": [20, 20, 900]}, "row 2: temperature must be within"),
        ({"strain_amplitude": [0.6, 0.4, 0]}, "per cent"),
        ({"strain_amplitude": [0, 0, 0]}, "No patch"),
    ],
)
def test_a_wrong_surface(changes, message):
    with pytest.raises(mm.InputError, match=message):
        mm.read_surface(PATCHES | changes, shape=2, material=mm.Material(**BY_HEAT))
