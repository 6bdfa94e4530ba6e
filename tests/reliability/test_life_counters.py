"""Life counters, and the usage rates that they give."""

import pytest

import maintmodels as mm

LIFE = mm.Weibull(shape=2.4, scale=5)
REGIME = {
    "hours": {"base": 7000, "peak": 1000},
    "starts": {"normal": 28, "trip": 2},
    "factors": {"peak": 3, "trip": 8},
    "hours_per_start": 10,
}


def test_the_counters_of_a_regime():
    regime = mm.Regime(**REGIME)
    assert (regime.equivalent_baseload_hours(), regime.equivalent_starts()) == (10_000, 44)
    assert regime.equivalent_operating_hours() == 10_440
    assert regime.time_to_limit(eoh=52_200, starts=1800) == pytest.approx(5 * 8760)
    assert regime.time_to_limit(ebh=50_000, es=88) == pytest.approx(2 * 8760)


def test_a_regime_is_a_usage_rate():
    for given, count in [(mm.Regime(**REGIME), 10_440), (REGIME | {"counter": "es"}, 44)]:
        assert mm.Component("a", life=LIFE, usage_rate=given).usage_rate == count / 8760
    for wrong, message in [({"factors": {"paek": 3}}, "'peak'"), ({"duration": 24}, "duration")]:
        with pytest.raises(mm.InputError, match=message):
            mm.Component("a", life=LIFE, usage_rate=REGIME | wrong)
