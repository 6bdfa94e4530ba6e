"""Money from files: means over periods, dates, clock changes and gaps."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import maintmodels as mm
from maintmodels.io.model_file import example_texts

pytestmark = pytest.mark.filterwarnings("ignore::maintmodels.errors.InputNote")

HOURS = pd.date_range("2024-03-01", periods=48, freq="h")
PRICES = np.arange(48.0) - 10


def table(times, prices=PRICES):
    return pd.DataFrame({"time": times, "price": prices})


@pytest.mark.parametrize(
    ("name", "column", "hours", "mean"),
    [
        ("smard-2024", "Deutschland/Luxemburg", 8784, 78.5120),
        ("energy-charts-nl-2025", "Day Ahead Auction (NL)", 96, 111.1461),
    ],
)
def test_public_prices(corpus, name, column, hours, mean):
    prices = mm.read_series(corpus / "prices" / f"{name}.csv", column, unit="hour")
    assert (len(prices), prices.mean()) == (hours, pytest.approx(mean, abs=1e-4))


def test_an_outage_plan_on_real_prices(corpus, command):
    shutil.copy(corpus / "prices" / "smard-2024.csv", "smard.csv")
    theirs = pd.read_csv("smard.csv", sep=";", decimal=",", thousands=".").iloc[:, 2]
    rates = 3e-5 * np.resize(theirs, (144, 730)).mean(axis=1)
    money = '{file="smard.csv", column="Deutschland/Luxemburg", scale=3e-5, repeat=true}'
    flags = ["--set=time.unit=hour", f"--set=system.revenue_rate={money}", "--json"]
    status, out, err = command("solve", "outage-3", "--method=backward", *flags)
    expected = mm.solve(mm.load_model("outage-3").updated(revenue_rate=rates), "backward")
    assert (status, json.loads(out)["decision"]) == (0, expected.decision)
    assert json.loads(out)["value"] == pytest.approx(expected.value, rel=1e-9)
    assert "2024-10-27 02:00 is doubled" in err


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M+05:30", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M"),
        *("%d.%m.%y %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M"),
        *("%B %d, %Y %H:%M", "%d-%b-%y %H:%M", "%d.%m.%Y %H:%M - %d.%m.%Y %H:59"),
        *("%Y%m%d%H", "%Y%m%d%H%M", "%Y-%m-%d %H:%M EST"),
    ],
)
def test_spellings_of_dates(form):
    means = mm.read_series(table(HOURS.strftime(form)), unit="day")
    assert means == pytest.approx([1.5, 25.5])


@pytest.mark.parametrize(
    "source",
    [
        table(45352 + np.arange(48) / 24),
        table(1709251200 + 3600 * np.arange(48)),
        table(HOURS.strftime("%H:%M")).assign(Datum=HOURS.strftime("%d.%m.%Y")),
        table(HOURS)[::-1],
        table(HOURS).sample(frac=1, random_state=0),
        pd.concat([table(HOURS), table(HOURS)[5:9]]),
        pd.Series(PRICES, HOURS.tz_localize("Asia/Tokyo")),
    ],
    ids=["serial", "unix", "two columns", "reversed", "shuffled", "overlap", "index"],
)
def test_layouts_of_a_series(source):
    assert mm.read_series(source, unit="day") == pytest.approx([1.5, 25.5])


@pytest.mark.parametrize(("step", "periods"), [(1, 48), (0.25, 9), (5, 30), (7.5, 20), (100, 3)])
def test_each_period_gets_its_mean(step, periods):
    quarters = np.resize(np.repeat(PRICES, 4), (periods, int(4 * step)))
    options = {"step": step, "periods": periods, "repeat": True, "scale": 2, "offset": -1}
    means = mm.read_series(table(HOURS), unit="hours", **options)
    assert means == pytest.approx(2 * quarters.mean(axis=1) - 1, abs=1e-11)


def test_a_repeated_series_with_no_horizon_is_a_cycle():
    cycle = mm.read_series(table(HOURS), unit="hour", step=36, repeat=True).cycle
    assert cycle == pytest.approx(np.resize(PRICES, (4, 36)).mean(axis=1))


def test_months_go_by_the_calendar():
    days = pd.Series(np.arange(366.0), pd.date_range("2024-01-01", periods=366))
    months = days.resample("MS").mean()
    assert mm.read_series(days, unit="month") == pytest.approx(months)
    assert mm.read_series(months, unit="month", start="2024-03-01").tolist() == months[2:].tolist()
    assert mm.read_series(months, unit="year") == pytest.approx([days.mean()])


def test_rows_may_change_their_length():
    times = HOURS[:24].append(pd.date_range(HOURS[24], periods=24, freq="15min"))
    means = mm.read_series(table(times), unit="hour", gaps="error")
    assert means == pytest.approx([*PRICES[:24], *PRICES[24:].reshape(6, 4).mean(axis=1)])


@pytest.mark.parametrize(
    ("zone", "start", "word"),
    [
        ("Europe/Berlin", "2024-03-30", "02:00 is missing"),
        ("Europe/Berlin", "2024-10-26", "02:00 is doubled"),
        ("America/Chicago", "2024-11-02", "01:00 is doubled"),
    ],
)
def test_each_hour_that_passed_counts_once(zone, start, word):
    aware = pd.date_range(start, periods=48, freq="h", tz=zone)
    clock = aware.tz_localize(None)
    with pytest.warns(UserWarning, match=word):
        assert mm.read_series(table(clock), unit="hour").tolist() == PRICES.tolist()
    for source, options in ((table(clock), {"timezone": zone}), (table(aware), {})):
        assert mm.read_series(source, unit="hour", **options).tolist() == PRICES.tolist()


def test_an_empty_row_for_the_missing_hour_is_no_gap():
    source = table(pd.date_range("2024-03-31", periods=5, freq="h"), [1, 2, None, 3, 4])
    assert mm.read_series(source, unit="hour", gaps="error").tolist() == [1, 2, 3, 4]


def test_a_profile_of_one_day():
    source = table(["00:00", "12:00"], [1, 4])
    means = mm.read_series(source, unit="hour", step=8, periods=4, repeat=True)
    assert means.tolist() == [1, 2.5, 4, 1]


def test_gaps():
    source = table(HOURS[:8], [1, "-", 3, 5, 7, 9, 2, 4]).drop(4)
    with pytest.warns(UserWarning, match="no value for 2 of 8 hours, first at 2024-03-01 01:00"):
        assert mm.read_series(source, unit="hour", step=2).tolist() == [1, 4, 9, 3]
    assert mm.read_series(source, unit="hour", step=2, gaps="hold").tolist() == [1, 4, 7, 3]
    with pytest.raises(mm.InputError, match="no value in all of period 1"):
        mm.read_series(source, unit="hour")
    with pytest.raises(mm.InputError, match="2 of 8 hours"):
        mm.read_series(source, unit="hour", step=2, gaps="error")


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (table(HOURS), {"periods": 49}, "covers 48 of the 49 periods. Set `repeat`"),
        (table(HOURS), {"unit": None}, "Give `unit`"),
        (table(HOURS), {"unit": "cycle"}, "is no time"),
        (table(HOURS), {"column": "prise"}, "Did you mean 'price'"),
        (table(HOURS), {"timezone": "Europe/Atlantis"}, "no time zone"),
        (table(HOURS), {"start": "2023-01-01"}, "Choose a `start`"),
        (table(HOURS), {"step": np.pi, "repeat": True}, "don't repeat"),
        (table(HOURS).assign(load=1), {}, "'price' or 'load'"),
        (table(HOURS.strftime("%Y-%m-%d")), {}, "row 0 too, with another value"),
        (table(["01/02/2024", "01/03/2024"], [1, 2]), {}, "`day_first`"),
        (table(["2024-02-28", "2024-02-30"], [1, 2]), {}, "row 1.*no date"),
        (table(["2024-02-28", "9999-12-31"], [1, 2]), {}, "row 1.*no date"),
        (table(["spring", "summer"], [1, 2]), {}, "not a date"),
        (table(HOURS[:3], [1, "2 EUR", 3]), {}, "row 1.*not a number"),
    ],
)
def test_a_wrong_series(source, options, message):
    with pytest.raises(mm.InputError, match=message):
        mm.read_series(source, **{"unit": "hour"} | options)


@pytest.mark.parametrize(
    ("example", "key"),
    [
        ("t1", "system.setup_cost"),
        ("t1", "components.a.failure_cost"),
        ("transport", "operations.0.cost"),
        ("one-machine", "components.machine.condition.operating_cost.2"),
        ("outage-3", "components.rotor.after.open rotor"),
        ("inspection-601", "components.0.finding_cost"),
    ],
)
def test_any_amount_may_come_from_a_file(tmp_path, example, key):
    (tmp_path / "plant.toml").write_text(example_texts()[example])
    (tmp_path / "money.csv").write_text("period,cost\n0,1.5\n1,2\n2,4\n")
    changes = {key: {"file": "money.csv"}, "time.periods": 2}
    listed = mm.load_model(example, changes | {key: [1.5, 2, 4]})
    assert mm.load_model(tmp_path / "plant.toml", changes) == listed


@pytest.mark.parametrize(
    ("example", "key"),
    [("interval-1", "revenue_rate"), ("group-3", "setup_cost"), ("interval-1", "loss_cost")],
)
def test_an_amount_that_cannot_vary_takes_the_mean(tmp_path, example, key):
    table(HOURS).to_csv(path := tmp_path / "money.csv", index=False)
    with pytest.warns(UserWarning, match="the mean, 13.5"):
        assert getattr(mm.load_model(example, {f"system.{key}": {"file": path}}), key) == 13.5


def test_a_saved_result_needs_no_file(command):
    Path("money.csv").write_text("cost\n5\n50\n")
    assert (
        "`repeat`" in command("solve", "seasonal", '--set=system.setup_cost={file="money.csv"}')[2]
    )
    flag = '--set=system.setup_cost={file="money.csv", repeat=true}'
    assert command("solve", "seasonal", flag, "--output=result.zip")[0] == 0
    Path("money.csv").unlink()
    assert mm.load_result("result.zip").model.setup_cost == mm.Cycle([5, 50])


def test_in_python_the_error_shows_the_call():
    with pytest.raises(mm.InputError, match=r"mm.read_series\('p.csv', column='DE', periods="):
        mm.load_model("t1").updated(setup_cost={"file": "p.csv", "column": "DE"})


def test_a_model_with_no_tables_is_read_without_pandas():
    code = "import sys, maintmodels.cli as c; c.commands.mm.load_model('t1'); print(*sys.modules)"
    assert "pandas" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()


@pytest.mark.parametrize(
    "columns",
    [
        {"date": HOURS.date, "hour": HOURS.hour},
        {"date": HOURS.date, "hour": HOURS.hour + 1},
        {"date": HOURS.date, "hours": HOURS.strftime("%H - ") + HOURS.shift(1).strftime("%H")},
        {"date": HOURS.date, "Hour Ending": [f"{hour + 1:02}:00" for hour in HOURS.hour]},
        {"year": HOURS.year, "month": HOURS.month, "day": HOURS.day, "hour": HOURS.hour},
        {"Interval End": HOURS.shift(1)},
        {"unix_seconds": HOURS.as_unit("s").asi8},
    ],
)
def test_other_ways_to_say_when(columns):
    frame = pd.DataFrame(columns | {"price": PRICES})
    assert mm.read_series(frame, unit="hour", start="2024-03-02").tolist() == list(PRICES[24:])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"when": HOURS.strftime("%Y%m%dT%H%MZ")}, "is not a date"),
        ({"period": range(47, -1, -1)}, "does not follow the row above"),
    ],
)
def test_rows_are_periods_only_if_no_column_says_otherwise(columns, message):
    frame = pd.DataFrame(columns | {"price": PRICES})
    with pytest.raises(mm.InputError, match=message):
        mm.read_series(frame, unit="day")
    assert mm.read_series(frame, time="none").tolist() == list(PRICES)


def test_several_rows_of_totals(tmp_path):
    (path := tmp_path / "p.csv").write_text("period,price\n0,1\n1,2\nSum,3\nMax,2\nMean,1.5\n")
    assert mm.read_series(path).tolist() == [1, 2]
    path.write_text("tariff,price\nbase,1\nmax,2\n")
    assert mm.read_series(path).tolist() == [1, 2]
