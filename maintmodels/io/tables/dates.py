"""Dates and times of day, as people and programs write them."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError

HOUR, DAY = 3600, 86_400
_EPOCH = datetime(1970, 1, 1)
_YEARS = range(1800, 2250)

_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2}
_ZONE_HOURS |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_ZONE_HOURS |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7}

_WORD = r"[^\W\d_]{3,9}\.?"
_STAMP = re.compile(
    r"(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? )?"
    r"(?P<day>\d{1,4}([-/.])\d\d?\2\d{1,4}|\d{4}[-/]\d\d|\d\d?/\d{4}"
    rf"|(?:\d\d?\.?[ /-])?{_WORD}[ /-](?:\d\d?,? )?\d\d(?:\d\d)?)"
    r"(?:(?:T|,? +)(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    rf" ?(?P<half>[AP]M)? ?\(?(?P<zone>{'|'.join(_ZONE_HOURS)})?"
    r"(?P<offset>[+-]\d\d?(?::?\d\d)?)?\)?)?"
    r"(?: [-\u2013] .*)?",  # the end of a range
    re.IGNORECASE,
)
#: Once all marks between the parts of a date have become spaces.
_CLEAR_FORMS = (
    *("%Y %m %d", "%Y %m", "%m %Y"),
    *(f"{start} {year}" for start in ("%d %b", "%d %B", "%b %d", "%B %d") for year in ("%Y", "%y")),
    *("%b %Y", "%B %Y", "%b %y"),
)
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
#: By the number of digits.
_RUN_TOGETHER = {
    8: ("%Y%m%d", "year, month and day"),
    10: ("%Y%m%d%H", "year, month, day and hour"),
    12: ("%Y%m%d%H%M", "year, month, day, hour and minute"),
    14: ("%Y%m%d%H%M%S", "year, month, day, hour, minute and second"),
}


def is_date(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, date)
    found = _STAMP.fullmatch(cell.strip())
    return found is not None and not all(
        math.isnan(_midnight(found["day"], forms)) for forms in (_DAY_FIRST, _MONTH_FIRST)
    )


def parse_stamps(
    texts: Sequence[str], day_first: bool | None, complain: Callable[[int, str], str]
) -> tuple[Floats, Floats | None]:
    """What the clock showed, in seconds from 1970, and its lead over UTC if the texts give that.

    `complain(position, problem)` words the error for one text.
    """
    days: dict[str, int] = {}
    which, seconds, offsets = np.empty(len(texts), int), np.empty(len(texts)), np.empty(len(texts))
    for i, text in enumerate(texts):
        if (found := _STAMP.fullmatch(text.strip())) is None:
            raise InputError(f"{complain(i, 'is not a date')}. Write it as 2024-01-31 13:00.")
        which[i] = days.setdefault(found["day"], len(days))
        seconds[i], offsets[i] = _time_of_day(found), _offset(found)
    clock = _clock(list(days), which, seconds, day_first, complain)
    if (has_no_zone := np.isnan(offsets)).all():
        return clock, None
    if has_no_zone.any():
        i = int(has_no_zone.argmax())
        raise InputError(f"{complain(i, 'has no time zone')}, unlike other rows. Add it.")
    return clock, offsets


def from_numbers(values: Floats) -> tuple[Floats, str] | None:
    """Clock times from numbers that can only be dates, and what kind of number they are."""
    low, high = values.min(), values.max()
    if low > 20_000 and high < 80_000:
        return np.round((values - 25_569) * DAY / 60) * 60, "a spreadsheet's day numbers"
    for digits, (form, words) in _RUN_TOGETHER.items():
        if low > 19 * 10 ** (digits - 2) and high < 22 * 10 ** (digits - 2):
            stamps = pd.to_datetime([f"{v:.0f}" for v in values], format=form, errors="coerce")
            if not stamps.hasnans:
                return stamps.as_unit("s").asi8.astype(float), words
    for per_second in (1, 1000):
        if low > 3e8 * per_second and high < 5e9 * per_second:
            return values / per_second, "Unix times"
    return None


def stamp_text(clock: float) -> str:
    return str(np.datetime64(round(clock), "s"))[:16].replace("T", " ")


def _time_of_day(found: re.Match[str]) -> float:
    hour = int(found["hour"] or 0)
    if found["half"]:
        hour = hour % 12 + (12 if found["half"].upper() == "PM" else 0)
    return hour * HOUR + int(found["minute"] or 0) * 60 + round(float(found["second"] or 0))


def _offset(found: re.Match[str]) -> float:
    if not found["offset"]:
        return _ZONE_HOURS[found["zone"].upper()] * HOUR if found["zone"] else math.nan
    digits = found["offset"][1:].replace(":", "")
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
    return (hours * HOUR + minutes * 60) * (-1 if found["offset"][0] == "-" else 1)


def _midnight(day: str, forms: Sequence[str]) -> float:
    words = re.sub(r"[-/.,\s]+", " ", day)
    for form in (*forms, *_CLEAR_FORMS):
        with suppress(ValueError):
            if (moment := datetime.strptime(words, form)).year in _YEARS:
                return (moment - _EPOCH).total_seconds()
    return math.nan


def _clock(
    days: Sequence[str],
    which: Any,
    seconds: Floats,
    day_first: bool | None,
    complain: Callable[[int, str], str],
) -> Floats:
    """All dates are read in one order of day and month, which they must settle between them."""
    if day_first is None and ("." in days[0] or re.match(r"\d{4}", days[0])):
        day_first = True  # nobody writes the month first with dots
    orders = {True: [_DAY_FIRST], False: [_MONTH_FIRST], None: [_DAY_FIRST, _MONTH_FIRST]}
    readings = [
        np.array([_midnight(day, forms) for day in days])[which] + seconds
        for forms in orders[day_first]
    ]
    if not (whole := [clock for clock in readings if not np.isnan(clock).any()]):
        i = int(np.isnan(min(readings, key=lambda clock: np.isnan(clock).sum())).argmax())
        raise InputError(f"{complain(i, 'is no date in the form of the others')}. Mend it.")
    if np.array_equal(whole[0], whole[-1]):
        return whole[0]
    # Hours that run on through midnight do so in only one of the two readings.
    unbroken = [clock for clock in whole if np.abs(np.diff(clock)).max(initial=0) < DAY / 2]
    if len(unbroken) == 1:
        return unbroken[0]
    i = int((whole[0] != whole[1]).argmax())
    raise InputError(
        f"{complain(i, 'may have the day or the month first')}. "
        "Set the option `day_first` to true or false."
    )
