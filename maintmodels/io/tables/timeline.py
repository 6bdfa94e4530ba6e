"""When each row of a series holds: which columns have its date, and those dates in real time."""

import re
from dataclasses import dataclass
from datetime import time
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.io.tables.dates import DAY, HOUR, from_numbers, is_date, parse_stamps, stamp_text
from maintmodels.io.tables.sheet import Sheet, stem

_DATE_WORDS = {"date", "datetime", "time", "timestamp", "datum", "zeit", "zeitstempel", "mtu"}
_DATE_WORDS |= {"stamp", "unix", "epoch"}
_END_WORDS = {"end", "ending", "to", "until", "bis", "ende"}
_HOUR_NAMES = {"hour", "hours", "hr", "stunde", "delivery hour", "he", "hour ending"}
_TIME_OF_DAY = re.compile(r"\s*(\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?)(?: ?-.*)?\s*", re.IGNORECASE)
_HOUR_NUMBER = re.compile(r"\s*H?([01]?\d|2[0-4])(?:\.0)?(?:\s*-\s*\d\d?)?\s*")
#: A date and a time in a spelling that is not known must not pass for a mere label.
_LIKE_A_STAMP = re.compile(r"\d.*[ T_]\d\d?:\d\d|\d{8}[ T_]\d\d|\d\d?([-/.])\d\d?\1\d\d")
#: One zone for each common rule of when the clocks change.
_RULES = ("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney")
#: Months and days differ in length by less than this factor; a longer step holds a gap.
_UNEVEN = 1.2


@dataclass(frozen=True)
class Timeline:
    """The rows in order of time, in seconds."""

    #: Positions in the sheet.
    rows: Any
    starts: Floats
    ends: Floats
    #: The clock's lead at each start.
    offsets: Floats

    def instant(self, clock: Any) -> Any:
        """When the file's clock showed this."""
        shown = np.maximum.accumulate(self.starts + self.offsets)
        return clock - self.offsets[np.minimum(np.searchsorted(shown, clock), len(shown) - 1)]

    def lead(self, instant: float) -> float:
        """By how much the file's clock was ahead then."""
        return self.offsets[np.searchsorted(self.starts, instant, "right") - 1]


def is_date_name(name: str) -> bool:
    return not _DATE_WORDS.isdisjoint(stem(name).split())


def _is_end_name(name: str) -> bool:
    return stem(name) == "he" or not _END_WORDS.isdisjoint(stem(name).split())


def date_column(sheet: Sheet) -> int | None:
    """The column that says when each row starts, or else ends, if there is one."""

    def holds_dates(column: int) -> bool:
        sample = sheet.sample(column)[:20]
        return sum(map(is_date, sample)) > len(sample) / 2

    def may_hold_dates(column: int) -> bool:
        if _date_parts(sheet, column):
            return True
        if not sheet.holds_numbers(column):
            stamps = [_LIKE_A_STAMP.search(str(cell)) for cell in sheet.sample(column)[:20]]
            return is_date_name(sheet.names[column]) or (len(stamps) > 1 and all(stamps))
        if not is_date_name(sheet.names[column]):
            return False
        values = sheet.numbers(column)
        return from_numbers(values[~np.isnan(values)]) is not None

    found = [*filter(holds_dates, sheet.columns)] or [*filter(may_hold_dates, sheet.columns)]
    return _first_start(sheet, found)


def companions(sheet: Sheet, column: int) -> list[int]:
    """That column of dates, and those that hold its months, days or hours."""
    return [column, *_date_parts(sheet, column), *sheet.named(*_HOUR_NAMES)]


def _read_stamps(sheet: Sheet, column: int, day_first: bool | None) -> tuple[Floats, Floats | None]:
    """What the clock showed, in seconds from 1970, and its lead over UTC if that is given."""
    if parts := _date_parts(sheet, column):
        dates = np.column_stack([sheet.checked_numbers(part) for part in parts])
        texts = ["-".join(f"{number:02g}" for number in row) for row in dates.tolist()]
    elif sheet.holds_numbers(column):
        if (found := from_numbers(sheet.checked_numbers(column))) is None:
            raise InputError(f"the column {sheet.names[column]!r} holds numbers, not dates.")
        sheet.notes.append(f"The column {sheet.names[column]!r} was read as {found[1]}.")
        return found[0], None
    else:
        texts = [str(cell) for cell in sheet.cells(column)]
    days = [text.strip().removesuffix(" 00:00:00") for text in texts]
    hours = [c for c in sheet.columns if _holds_times_of_day(sheet, c)]
    if column in hours:  # the profile of one day, which may be any
        days, hours = ["2000-01-01"] * len(days), [column]
    complain = partial(sheet.complaint, column)
    if len(set(days)) < len(days):
        hours = hours or sheet.named(*_HOUR_NAMES)
    if (hour := _first_start(sheet, hours)) is None or any(":" in day for day in days):
        return parse_stamps(texts, day_first, complain)
    times, are_ends = _times_of_day(sheet, hour)
    texts = [f"{day} {own}" for day, own in zip(days, times, strict=True)]
    clock, offsets = parse_stamps(texts, day_first, complain)
    if are_ends and hour != column:
        sheet.notes.append(f"The column {sheet.names[hour]!r} was read as the end of each row.")
        clock = clock - np.diff(np.unique(clock)).min(initial=HOUR)
    return clock, offsets


def _date_parts(sheet: Sheet, column: int) -> list[int]:
    """The columns with the numbers of year, month and perhaps day, if this is the first of them."""
    parts = [c for name in ("year", "month", "day") for c in sheet.named(name)[:1]]
    if [stem(sheet.names[c]) for c in parts[:2]] != ["year", "month"] or parts[0] != column:
        return []
    has_years = all(map(sheet.holds_numbers, parts)) and sheet.numbers(column)[0] > 1800
    return parts if has_years else []


def _first_start(sheet: Sheet, columns: list[int]) -> int | None:
    return min(columns, key=lambda column: _is_end_name(sheet.names[column]), default=None)


def _holds_times_of_day(sheet: Sheet, column: int) -> bool:
    sample = sheet.sample(column)[:5]
    return bool(sample) and all(
        isinstance(cell, time) or _TIME_OF_DAY.fullmatch(str(cell)) for cell in sample
    )


def _times_of_day(sheet: Sheet, column: int) -> tuple[list[str], bool]:
    """As hours and minutes, and whether they mark the rows' ends, as hours from 1 to 24 do."""
    times = []
    for i, cell in enumerate(map(str, sheet.cells(column))):
        if not (found := _TIME_OF_DAY.fullmatch(cell) or _HOUR_NUMBER.fullmatch(cell)):
            raise InputError(f"{sheet.complaint(column, i, 'is no time of day')}. Mend it.")
        times.append(found[1] if ":" in found[1] else f"{found[1]}:00")
    ends_at_24 = "24:00" in times and {"0:00", "00:00"}.isdisjoint(times)
    return times, ends_at_24 or _is_end_name(sheet.names[column])


def read_timeline(
    sheet: Sheet, column: int, values: Floats, zone: str | None, day_first: bool | None
) -> Timeline:
    clock, offsets = _read_stamps(sheet, column, day_first)
    rows = np.arange(len(clock))[:: -1 if clock[0] > clock[-1] else 1]
    if offsets is None and (empty := np.isnan(values[rows])).any():
        # Some sources keep an empty row for the hour that the clock skips.
        leads = [_offsets_in(_zone(name), clock[rows]) for name in ([zone] if zone else _RULES)]
        rows = rows[~(empty & np.isnan(leads).any(axis=0))]
    clock = clock[rows]
    if offsets is not None:
        offsets = offsets[rows]
    if len(distinct := np.unique(clock)) < 2:
        raise InputError("has only one date, so the length of a row is not known. Add rows.")
    if zone is not None and offsets is not None:
        local = pd.to_datetime(clock - offsets, unit="s", utc=True).tz_convert(_zone(zone))
        clock, offsets = _seconds(local), _seconds(local) - (clock - offsets)
    if np.median(np.diff(distinct)) > DAY / _UNEVEN:  # whole days: summer time changes nothing
        offsets = np.zeros(len(clock))
    elif offsets is None:
        offsets = _summer_time(sheet, clock, zone)
    if (np.diff(clock - offsets) < 0).any():
        sheet.notes.append("The rows were not in order of time, and were sorted.")
    order = np.argsort(clock - offsets, kind="stable")
    rows, starts, offsets = rows[order], (clock - offsets)[order], offsets[order]
    single = _without_repeats(sheet, column, rows, starts, values)
    rows, starts, offsets = rows[single], starts[single], offsets[single]
    if _is_end_name(sheet.names[column]) and (length := np.median(np.diff(starts))) < DAY / _UNEVEN:
        sheet.notes.append(f"The column {sheet.names[column]!r} was read as the end of each row.")
        starts = starts - length
    return Timeline(rows, starts, _ends(starts), offsets)


def add_months(clock: float, months: int) -> float:
    return (pd.Timestamp(clock, unit="s") + pd.DateOffset(months=months)).timestamp()


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{name!r} is no time zone. Write one like 'Europe/Berlin'.") from None


def _seconds(stamps: pd.DatetimeIndex) -> Floats:
    """What their clock shows; NaN for a time that is none."""
    return ((stamps.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(seconds=1)).to_numpy()


def _offsets_in(zone: ZoneInfo, clock: Floats) -> Floats:
    """NaN in the hour that the clock skips. Of a doubled hour, the first is summer time."""
    stamps = pd.to_datetime(clock, unit="s")
    local = stamps.tz_localize(zone, ambiguous=~stamps.duplicated(), nonexistent="NaT")
    return clock - _seconds(local.tz_convert("UTC"))


def _summer_time(sheet: Sheet, clock: Floats, zone: str | None) -> Floats:
    """The clock's lead by the zone given, or else by the rule that makes the rows most even."""

    def flaws(offsets: Floats) -> float:
        if np.isnan(offsets).any():
            return np.inf
        return int(np.count_nonzero(np.diff(np.sort(clock - offsets), 2)))

    offsets = np.zeros(len(clock))
    if zone is not None:
        offsets = _offsets_in(_zone(zone), clock)
        if (skipped := clock[np.isnan(offsets)]).size:
            raise InputError(
                f"has the time {stamp_text(skipped[0])}, which clocks in {zone} skip. "
                "Check `timezone`; for a clock without summer time, leave it out."
            )
    elif flaws(offsets):
        offsets = min([offsets, *(_offsets_in(_zone(name), clock) for name in _RULES)], key=flaws)
    order = np.argsort(clock - offsets, kind="stable")
    clock, jumps = clock[order], np.diff(offsets[order])
    changes = [
        f"the hour from {stamp_text(clock[i + 1] - HOUR)} is missing"
        if jumps[i] > 0
        else f"the hour from {stamp_text(clock[i + 1])} is doubled"
        for i in np.flatnonzero(jumps)
    ]
    if changes:
        listed = " and ".join(changes[:2]) + (", and so on" if len(changes) > 2 else "")
        sheet.notes.append(
            f"As the clocks change, {listed}. Each hour that really passed counts once."
        )
    return offsets


def _without_repeats(sheet: Sheet, column: int, rows: Any, starts: Floats, values: Floats) -> Any:
    """Which rows to keep. Two values for one time are an error."""
    is_new = np.diff(starts, prepend=-np.inf) > 0
    for i in np.flatnonzero(~is_new):
        if not np.array_equal(values[rows[i]], values[rows[i - 1]], equal_nan=True):
            problem = f"stands in row {sheet.rows[rows[i - 1]]} too, with another value"
            raise InputError(
                f"{sheet.complaint(column, rows[i], problem)}. Give each row a time of its own; "
                "if another column has that, name it with `time`; if the clocks changed then, "
                "set the option `timezone`."
            )
    if not is_new.all():
        first = sheet.rows[rows[is_new.argmin()]]
        sheet.notes.append(f"Rows that repeat another count once; the first is row {first}.")
    return is_new


def _ends(starts: Floats) -> Floats:
    """A row lasts until the next, unless that is much longer than the rows around it do."""
    steps = np.diff(starts)
    around = pd.Series(steps).rolling(9, center=True, min_periods=1)
    usual = around.quantile(0.5, interpolation="lower").to_numpy()
    months = round(usual[-1] / (30.4 * DAY))
    is_monthly = months > 0 and abs(usual[-1] / (30.4 * DAY) - months) < 0.1
    last = add_months(starts[-1], months) if is_monthly else starts[-1] + usual[-1]
    return np.append(starts[:-1] + np.where(steps > _UNEVEN * usual, usual, steps), last)
