"""When each row of a series holds: its dates, put in order and freed of summer time."""

from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.io.tables.date_columns import is_end_name, read_stamps
from maintmodels.io.tables.dates import DAY, HOUR, stamp_text
from maintmodels.io.tables.sheet import Sheet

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


def read_timeline(
    sheet: Sheet, column: int, values: Floats, zone: str | None, day_first: bool | None
) -> Timeline:
    clock, offsets = read_stamps(sheet, column, day_first)
    rows = np.arange(len(clock))[:: -1 if clock[0] > clock[-1] else 1]
    if offsets is None and (empty := np.isnan(values[rows])).any():
        # Some sources keep an empty row for the hour that the clock skips.
        leads = [_offsets_in(_zone(name), clock[rows]) for name in ([zone] if zone else _RULES)]
        rows = rows[~(empty & np.isnan(leads).any(axis=0))]
    clock, offsets = clock[rows], None if offsets is None else offsets[rows]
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
    if is_end_name(sheet.names[column]) and (length := np.median(np.diff(starts))) < DAY / _UNEVEN:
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
        for i in np.flatnonzero(np.isnan(offsets)):
            raise InputError(
                f"has the time {stamp_text(clock[i])}, which clocks in {zone} skip. "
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
        sheet.notes.append(
            f"As the clocks change, {' and '.join(changes[:2])}{', and so on' * (len(changes) > 2)}"
            ". Each hour that really passed counts once."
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
