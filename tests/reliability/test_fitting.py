"""Fits against closed forms, SciPy and published figures; records as users keep them."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import maintmodels as mm

PEERS = {"weibull": stats.weibull_min, "lognormal": stats.lognorm, "gamma": stats.gamma}
AGES, FAILED = [3, 5, 6, 8, 9, 12], [1, 0, 1, 1, 0, 1]


def draw(peer, size, seed=0):
    """Records that are censored and truncated."""
    rng = np.random.default_rng(seed)
    life, entry = peer.rvs(size, random_state=rng), peer.ppf(rng.uniform(0, 0.4, size))
    end = entry + peer.ppf(rng.uniform(0.1, 1, size))
    frame = pd.DataFrame({"age": np.minimum(life, end), "failed": life <= end, "entry": entry})
    return frame[life > entry]


def log_likelihood(family, frame, logs):
    peer, arguments = PEERS[family], (np.exp(logs[0]), 0, np.exp(logs[1]))
    age, failed, entry = (frame[key].to_numpy() for key in ("age", "failed", "entry"))
    ends = peer.logpdf(age[failed], *arguments).sum() + peer.logsf(age[~failed], *arguments).sum()
    return ends - peer.logsf(entry, *arguments).sum()


@pytest.mark.parametrize(
    ("name", "flags", "shape", "scale", "failures", "units"),
    [
        ("circuit_breaker", "", 3.726745, 81.14733, 204, 4204),
        ("shockabsorber", "", 3.160470, 27718.72, 11, 38),
        ("bearingcage", "", 2.035319, 11792.18, 6, 1703),
        ("channing", "--time exit --event cens --skip-bad-rows", 8.899570, 1044.814, 175, 457),
    ],
)
def test_public_records(corpus, command, name, flags, shape, scale, failures, units):
    status, out, _ = command("fit", corpus / "life" / f"{name}.csv", "--json", *flags.split())
    fit = json.loads(out)
    assert (status, fit["failures"], fit["units"]) == (0, failures, units)
    assert fit["life"].pop("type") == "weibull"
    assert fit["life"] == pytest.approx({"shape": shape, "scale": scale}, rel=1e-6)
    assert fit["aic"] == 4 - 2 * fit["log_likelihood"]
    assert fit["intervals"]["shape"][0] < shape < fit["intervals"]["shape"][1]


def test_from_records_to_a_replacement_age_in_two_commands(corpus, command):
    costs = ["--replace-cost", 1, "--failure-cost", 9]
    command("fit", corpus / "life" / "shockabsorber.csv", *costs, "--output", "shock.toml")
    result = json.loads(command("solve", "shock.toml", "--json")[1])
    peer, grid = stats.weibull_min(3.160470, scale=27718.72), np.arange(0.5, 30_000)
    rates = (1 + 9 * peer.cdf(grid + 0.5)) / np.cumsum(peer.sf(grid))
    assert result["value"] == pytest.approx(rates.min(), rel=1e-4)
    assert result["decision"]["next_stop"] == pytest.approx(grid[rates.argmin()], rel=1e-3)


@pytest.mark.parametrize("family", PEERS)
@pytest.mark.parametrize(("shape", "scale", "size"), [(0.7, 1e-7, 60), (2.5, 1e9, 9000)])
def test_the_fit_is_the_maximum_and_its_curvature_gives_the_intervals(family, shape, scale, size):
    frame = draw(PEERS[family](shape, scale=scale), size)
    fit = mm.fit(frame, family)
    logs = np.log([fit.life.shape, fit.life.scale])

    def at(step):
        return log_likelihood(family, frame, logs + step)

    steps = 1e-4 * np.eye(2)
    slope = np.array([at(h) - at(-h) for h in steps]) / 2e-4
    bend = [[at(g + h) - at(g - h) - at(h - g) + at(-g - h) for g in steps] for h in steps]
    covariance = np.linalg.inv(np.array(bend) / -4e-8)
    assert fit.log_likelihood == pytest.approx(at(0), rel=1e-12)
    assert np.abs(covariance @ slope).max() < 1e-6
    widths = [np.log(high / low) / 2 for low, high in fit.intervals.values()]
    assert widths == pytest.approx(1.959964 * np.sqrt(np.diag(covariance)), rel=1e-3)


def test_closed_forms():
    fit = mm.fit({"age": AGES, "event": FAILED, "entry": [0, 1, 0, 2, 0, 0]}, "exponential")
    assert fit.life.mean == pytest.approx((43 - 3) / 4)
    assert fit.log_likelihood == pytest.approx(-4 * np.log(10) - 4)
    assert fit.intervals["mean"] == pytest.approx(10 * np.exp([-0.979982, 0.979982]))
    life = mm.fit({"age": AGES}, "lognormal").life
    assert (life.shape, life.scale) == pytest.approx((np.log(AGES).std(), stats.gmean(AGES)))
    root = optimize.brentq(lambda x: x * np.tanh(x) - 1, 1, 2)  # for two ages
    assert mm.fit({"age": [1, 100]}).life.shape == pytest.approx(2 * root / np.log(100))


def test_a_count_stands_for_that_many_rows():
    frame = pd.DataFrame({"age": AGES, "event": FAILED, "count": [2, 5, 1, 0, 3, 4]})
    one, other = mm.fit(frame), mm.fit(frame.loc[frame.index.repeat(frame.pop("count"))])
    assert (one.life, one.units, one.tables) == (other.life, 15, other.tables)


def test_kaplan_meier_agrees_with_scipy():
    frame = draw(stats.gamma(3), 80).round(1)[["age", "failed"]]
    data = stats.CensoredData.right_censored(frame.age, ~frame.failed)
    theirs, ours = stats.ecdf(data).sf, mm.fit(frame).to_frame()[:-1]
    with pytest.warns(RuntimeWarning):
        limits = theirs.confidence_interval(method="log-log")
    for key, curve in (("survival", theirs), ("lower", limits.low), ("upper", limits.high)):
        assert ours[key].to_numpy() == pytest.approx(curve.evaluate(ours.age))


def test_a_unit_is_at_risk_only_after_its_entry():
    curve = mm.fit({"age": [2, 4, 5, 7], "entry": [0, 0, 2, 4.5]}).tables["kaplan_meier"]
    assert curve["at_risk"] == [2, 2, 2, 1]
    assert curve["survival"] == pytest.approx([1 / 2, 1 / 4, 1 / 8, 0])


def test_the_best_family_has_the_least_aic():
    frame = draw(stats.lognorm(1.0), 400)
    best = mm.fit(frame, "best")
    assert best.life == mm.fit(frame, "lognormal").life
    assert best.aic == best.to_frame("candidates").aic.min() < mm.fit(frame).aic


@pytest.mark.parametrize(
    ("name", "failed", "running", "options"),
    [
        ("Status", "TRUE", "false", {}),
        ("event", " Failed ", "SUSPENDED", {}),
        ("state", "F", "S", {}),
        ("failed", "T", "F", {}),
        ("failure", "yes", "No", {}),
        ("event", "1.0", "0.0", {}),
        ("censored", "0", "1", {"censored": "censored"}),
        ("cens", "1", "0", {"event": "CENS"}),
        ("status", "2", "1", {"failed": 2}),
        ("mode", "wear", "crack", {"event": "mode", "failed": ["Wear"]}),
        ("failed", "x", "", {"failed": "x"}),
        ("IsFailed", "1", "0", {}),
        ("status (1 = failed)", "1", "0", {}),
        ("status", "Failed", "Active", {}),
    ],
)
def test_ways_to_write_an_event(name, failed, running, options):
    fit = mm.fit({"Hours": AGES, name: [failed if f else running for f in FAILED]}, **options)
    assert fit.life == mm.fit({"age": AGES, "event": FAILED}).life
    assert f"{failed.strip()} = failed" in fit.columns["event"]


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ({"age": AGES, "censored": FAILED}, "--censored"),
        ({"age": AGES, "cens": FAILED}, "--event"),
        ({"age": AGES, "zustand": FAILED}, "events may be in the column 'zustand'"),
        ({"age": AGES, "zustand": ["kaputt", "läuft"] * 3}, "--event none"),
        ({"age": AGES, "event": FAILED, "status": FAILED}, "'event' or 'status'"),
        ({"age": AGES, "status": [2, 1, 2, 2, 1, 2]}, "as 1 and 2"),
        ({"age": AGES, "miles": AGES}, "'age' or 'miles'. Name it with --time"),
        ({"x": AGES, "event": FAILED}, "--time"),
        ({"age": AGES, "event": FAILED, "n": AGES}, "--count"),
        ({"age": AGES, "status (1=censored)": FAILED}, "--censored"),
        ({"age": AGES, "event [0: failed]": FAILED}, "--censored"),
        ({"age": AGES, "failure date": ["2020-01-01", ""] * 3}, "--event none"),
        ({"age": AGES, "reason": ["wear", "leak", "planned"] * 2}, "--failed"),
        ({"age": AGES, "kaputt": ["x", ""] * 3}, "--event none"),
        ({"repair time": AGES, "event": FAILED}, "--time"),
        ({"start_year": [1990, 1991], "end_year": [2010, 2015]}, "A date is no age"),
        ({"age": AGES, "t0": [2] * 6}, "--entry"),
        ({"age": AGES, "event": FAILED, "cases": AGES}, "--count"),
        ({"age": AGES, "event": [0] * 6}, "no failure among the 6 units"),
        ({"age": [4, 4, 4]}, "degenerate"),
        ({"age": [1, 2, 9], "event": [0, 0, 1]}, "degenerate"),
        ({"age": [1.01, 1.02, 900], "event": [1, 1, 0], "entry": [1, 1, 1]}, "degenerate"),
        ({"age": [1, -2, 3]}, "row 1: the column 'age' holds -2, which is negative"),
        ({"age": [1, 0, 3]}, "no age to fail at"),
        ({"age": [1, np.inf, 3]}, "not a number"),
        ({"age": [1, 2], "event": [1, None]}, "row 1: the column 'event' has no value"),
        ({"age": [1, 2], "count": [1, 1.5]}, "no count"),
        ({"age": [1, 2], "entry": [0, 2]}, "not above the age at entry"),
        ({"age": []}, "no rows"),
        (7, "must be a file or a DataFrame"),
    ],
)
def test_what_is_unclear_or_wrong_is_refused(records, message):
    for family in PEERS:
        with pytest.raises(mm.InputError, match=message):
            mm.fit(records, family)


def test_which_names_are_an_entry_or_a_count():
    def units_and_mean(name):
        fit = mm.fit({"age": AGES, "event": [1] * 6, name: [2] * 6}, "exponential")
        return fit.units, round(6 * fit.life.mean)

    assert {*map(units_and_mean, ["EntryAge", "tstart", "ltrunc"])} == {(6, 43 - 12)}
    assert {*map(units_and_mean, ["Number in State", "Anzahl"])} == {(12, 43)}
    assert {*map(units_and_mean, ["frequency (Hz)", "start count"])} == {(6, 43)}


def test_an_empty_event_is_a_gap_where_running_has_a_code():
    with pytest.raises(mm.InputError, match="row 2: the column 'event' has no value"):
        mm.fit({"age": [1, 2, 3], "event": [2, 1, None]}, failed=2)


def test_a_table_above_another_is_no_title(tmp_path):
    (path := tmp_path / "r.csv").write_text(
        "age,event\n3,1\n5,1\n\nage,event,count\n4,1,2\n6,1,2\n"
    )
    with pytest.raises(mm.InputError, match="two tables, with headers in rows 1 and 5"):
        mm.fit(path)


def test_bad_rows_are_left_out_only_on_request(command):
    Path("r.csv").write_text("age,event\n3,1\nn/a,1\n5,0\n6,1\n7,perhaps\n")
    status, out, err = command("fit", "r.csv")
    assert (status, out) == (2, "")
    assert all(words in err for words in ("r.csv", "row 3", "row 6", "--skip-bad-rows"))
    status, out, _ = command("fit", "r.csv", "--skip-bad-rows")
    assert status == 0
    assert all(words in out for words in ("2 among 3 units", "row 3", "row 6"))


def test_groups(command):
    sites = ["north"] * 5 + ["NORTH "] + ["$south$"] * 6
    frame = pd.DataFrame({"site": sites, "age": AGES + [10 * a for a in AGES], "event": FAILED * 2})
    frame.to_csv("r.csv", index=False)
    _, out, _ = command("fit", "r.csv", "--by=site", "--json", "--plot=r.png", "--output=f.csv")
    north, south = (json.loads(out)["groups"][name]["life"] for name in ("north", "$south$"))
    assert south == pytest.approx(north | {"scale": 10 * north["scale"]})
    assert pd.read_csv("f.csv").group.tolist() == ["north", "$south$"]
    assert Path("r.png").stat().st_size
    with pytest.raises(mm.InputError, match=r"in the group 'north', there is no failure"):
        mm.fit(frame.assign(event=[0] * 6 + FAILED), by="site")


@pytest.mark.parametrize("family", [*PEERS, "exponential"])
def test_a_fit_goes_into_a_component(family):
    fit = mm.fit({"age": AGES, "event": FAILED}, family)
    assert mm.Component("a", life=fit).life == fit.life
    written = mm.Component("a", **tomllib.loads(fit.to_toml())).life
    assert written.survival(AGES) == pytest.approx(fit.life.survival(AGES), rel=1e-8)


def test_the_pictures_show_the_records():
    fit = mm.fit({"age": AGES, "event": FAILED})
    steps, curve = fit.plot(ax=Figure().add_subplot()).lines
    assert steps.get_ydata()[1:-1] == pytest.approx(fit.tables["kaplan_meier"]["survival"])
    assert curve.get_ydata() == pytest.approx(fit.life.survival(curve.get_xdata()))
    assert list(fit.plot("probability", Figure().add_subplot()).lines[0].get_xdata()) == [
        3,
        6,
        8,
        12,
    ]
