"""Which columns of a series say when each row holds, and what their clock showed."""

import re
from datetime import time
from functools import partial

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.io.tables.dates import HOUR, from_numbers, is_date, parse_stamps
from maintmodels.io.tables.sheet import Sheet, stem

_DATE_WORDS = {"date", "datetime", "time", "timestamp", "datum", "zeit", "zeitstempel", "mtu"}
_DATE_WORDS |= {"stamp", "unix", "epoch"}
_END_WORDS = {"end", "ending", "to", "until", "bis", "ende"}
_HOUR_NAMES = {"hour", "hours", "hr", "stunde", "delivery hour", "he", "hour ending"}
_TIME_OF_DAY = re.compile(r"\s*(\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?)(?: ?-.*)?\s*", re.IGNORECASE)
_HOUR_NUMBER = re.compile(r"\s*H?([01]?\d|2[0-4])(?:\.0)?(?:\s*-\s*\d\d?)?\s*")
#: A date and a time in a spelling that is not known must not pass for a mere label.
_LIKE_A_STAMP = re.compile(r"\d.*[ T_]\d\d?:\d\d|\d{8}[ T_]\d\d|\d\d?([-/.])\d\d?\1\d\d")


def is_date_name(name: str) -> bool:
    return not _DATE_WORDS.isdisjoint(stem(name).split())


def is_end_name(name: str) -> bool:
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
    return [column, *_date_parts(sheet, column), *_named(sheet, _HOUR_NAMES)]


def read_stamps(sheet: Sheet, column: int, day_first: bool | None) -> tuple[Floats, Floats | None]:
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
        hours = hours or _named(sheet, _HOUR_NAMES)
    if (hour := _first_start(sheet, hours)) is None or any(":" in day for day in days):
        return parse_stamps(texts, day_first, complain)
    times, are_ends = _times_of_day(sheet, hour)
    texts = [f"{day} {own}" for day, own in zip(days, times, strict=True)]
    clock, offsets = parse_stamps(texts, day_first, complain)
    if are_ends and hour != column:
        sheet.notes.append(f"The column {sheet.names[hour]!r} was read as the end of each row.")
        clock = clock - np.diff(np.unique(clock)).min(initial=HOUR)
    return clock, offsets


def _named(sheet: Sheet, names: set[str]) -> list[int]:
    return [column for column in sheet.columns if stem(sheet.names[column]) in names]


def _date_parts(sheet: Sheet, column: int) -> list[int]:
    """The columns with the numbers of year, month and perhaps day, if this is the first of them."""
    parts = [c for name in ("year", "month", "day") for c in _named(sheet, {name})[:1]]
    is_date = [stem(sheet.names[c]) for c in parts[:2]] == ["year", "month"] and parts[0] == column
    has_years = is_date and all(map(sheet.holds_numbers, parts)) and sheet.numbers(column)[0] > 1800
    return parts if has_years else []


def _first_start(sheet: Sheet, columns: list[int]) -> int | None:
    return min(columns, key=lambda column: is_end_name(sheet.names[column]), default=None)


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
    return times, ends_at_24 or is_end_name(sheet.names[column])
