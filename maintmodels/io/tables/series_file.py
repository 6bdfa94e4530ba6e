"""An amount from a file, as its mean over each period.

That is equation 4.47 of Gröger, "Models and Methods for reliability based Maintenance Scheduling",
for an amount that keeps a row's value for as long as that row lasts.
"""

import math
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from maintmodels.core.arrays import Floats, partial_sums
from maintmodels.core.errors import InputError, TooLargeError, suggest
from maintmodels.core.limits import MAX_CYCLE, MAX_PERIODS
from maintmodels.core.validation import (
    ROUNDING,
    Counting,
    Description,
    Finite,
    Flag,
    Name,
    Positive,
)
from maintmodels.io.tables.cells import Layout
from maintmodels.io.tables.dates import DAY, HOUR, parse_stamps, stamp_text
from maintmodels.io.tables.sheet import NONE, Sheet, key, reading, stem
from maintmodels.io.tables.timeline import (
    Timeline,
    add_months,
    companions,
    date_column,
    is_date_name,
    read_timeline,
)
from maintmodels.system.amounts import Cycle

_SECONDS = {"second": 1, "minute": 60, "hour": HOUR, "day": DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_SHORT_UNITS = {"s": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day"}
_COUNTERS = {"period", "index", "row", "step", "t", "time", *_SECONDS, *_MONTHS}


class SeriesOptions(Layout):
    column: Name | None = None
    scale: Finite = 1.0
    offset: Finite = 0.0
    repeat: Flag = False
    gaps: Literal["skip", "hold", "error"] = "skip"
    time: Name | None = None
    start: Name | date | None = None
    timezone: Name | None = None
    day_first: Flag | None = None


class Calendar(Description):
    """The keys of `[time]` that say what the periods are."""

    step: Positive = 1.0
    periods: Counting | None = None
    unit: Name | None = None


@dataclass(frozen=True)
class _Steps:
    """The amount over time, counted from the first row: in seconds, or else in rows."""

    #: Of the rows that have a value.
    starts: Floats
    ends: Floats
    values: Floats
    #: When the last row ends.
    length: float

    def integrals(self, laps: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Between each time and the next: the integral, and the time that has a value."""
        knots = np.column_stack([self.starts, self.ends]).ravel()

        def of(heights: Any) -> Floats:
            sums = partial_sums(heights * (self.ends - self.starts))
            within = np.interp(times, knots, np.repeat(sums, 2)[1:-1])
            return np.diff(within) + np.diff(laps) * sums[-1]

        return of(self.values), of(1.0)


def read_periods(source: Any, options: SeriesOptions, calendar: Calendar) -> Floats | Cycle:
    """With no `periods`: a cycle if the series repeats, and else every whole period in it."""
    if (calendar.periods or 0) > MAX_PERIODS:
        raise TooLargeError(f"periods: is past the limit of {MAX_PERIODS:,}. Use a longer step.")
    with reading(source, options, _wanted(options)) as sheet:
        steps, timeline = _read_steps(sheet, options)
        if timeline is None:
            marks = times = np.array([0.0, steps.length])
        else:
            marks, times = _period_marks(timeline, options, calendar)
        first, last = np.interp([0.0, steps.length], times, marks)
        reach = last
        if timeline and not options.repeat and _SECONDS.get(_unit(calendar), 0) >= DAY:
            # A last day that is an hour short because the clocks went forward is still a whole day.
            slack = max(timeline.offsets[-1] - timeline.offsets[0], 0)
            reach += slack * (last - first) / steps.length
        count = _count(first, reach, options, calendar)
        has_labels = calendar.unit is not None and len(sheet.columns) > 1
        if timeline is None and (count != steps.length or calendar.step != 1 or has_labels):
            rows = f"{steps.length:,.0f} rows"
            sheet.notes.insert(0, f"There are no dates, so each of the {rows} is one period.")
        edges, laps = np.arange(count + 1.0), np.zeros(count + 1)
        if options.repeat:
            laps = np.floor((edges - first) / (last - first))
        moments = np.interp(edges - laps * (last - first), marks, times)
        means = _means(sheet, steps, laps, moments, options)
        return Cycle(means) if options.repeat and calendar.periods is None else means


def read_mean(source: Any, options: SeriesOptions) -> float:
    """For an amount that can't vary by period: the mean over the whole series."""
    with reading(source, options, _wanted(options)) as sheet:
        steps, timeline = _read_steps(sheet, options)
        start = _start(timeline, options) - timeline.starts[0] if timeline else 0.0
        (mean,) = _means(sheet, steps, np.zeros(2), np.array([start, steps.length]), options)
        sheet.notes.append(f"The amount can't vary by period here, so it is the mean, {mean:.7g}.")
        return float(mean)


def _wanted(options: SeriesOptions) -> Any:
    given = {key(name) for name in (options.column, options.time) if name}
    return lambda name: bool(given & {key(name), stem(name)}) or is_date_name(name)


def _read_steps(sheet: Sheet, options: SeriesOptions) -> tuple[_Steps, Timeline | None]:
    column = sheet.find(options.column) if options.column else None
    if options.time is None:
        dates = date_column(sheet)
    else:
        dates = None if key(options.time) == NONE else sheet.find(options.time)
    column = _only_amounts(sheet, dates) if column is None else column
    values = sheet.checked_numbers(column, may_be_empty=True)
    if dates is None:
        if given := options.model_fields_set & {"start", "timezone", "day_first"}:
            raise InputError(f"has no dates, so `{min(given)}` has no meaning. Leave it out.")
        if options.time is None:
            _check_numbering(sheet)
        if sheet.had_empty_rows:
            sheet.notes.append("Empty rows were skipped, and not counted as periods.")
        timeline = None
        starts = np.arange(float(len(values)))
        ends = starts + 1
    else:
        timeline = read_timeline(sheet, dates, values, options.timezone, options.day_first)
        values = values[timeline.rows]
        starts, ends = timeline.starts - timeline.starts[0], timeline.ends - timeline.starts[0]
    if not (known := ~np.isnan(values)).any():
        raise InputError(f"the column {sheet.names[column]!r} has no values. Choose another.")
    steps = _Steps(starts[known], ends[known], values[known], ends[-1])
    nexts = np.append(steps.starts[1:], steps.length)
    holes = np.flatnonzero(np.append(steps.starts[0], nexts - steps.ends) > 0)
    if holes.size:
        moment = np.append(0.0, steps.ends)[holes[0]]
        _name_gaps(sheet, column, timeline, steps, moment, options)
    if options.gaps == "hold":
        steps = _Steps(steps.starts, nexts, steps.values, steps.length)
    return steps, timeline


def _check_numbering(sheet: Sheet) -> None:
    """With no dates, the rows are the periods. A column of periods must not say otherwise."""
    cure = f"Give each period one row, in order, or set `time` to {NONE!r} to go by the rows."
    for column in sheet.named("period"):
        steps = np.diff(sheet.numbers(column), prepend=np.nan)
        sheet.refuse(column, np.abs(steps - 1) > 0, "does not follow the row above", cure)


def _only_amounts(sheet: Sheet, dates: int | None) -> int:
    timing = [] if dates is None else companions(sheet, dates)
    found = [c for c in sheet.columns if c not in timing and sheet.holds_numbers(c)]
    found = [c for c in found if stem(sheet.names[c]) not in _COUNTERS] or found
    if len(found) != 1:
        choices = sheet.listed(found or sheet.columns)
        raise InputError(f"say with `column` which column holds the amounts: {choices}.")
    return found[0]


def _name_gaps(
    sheet: Sheet,
    column: int,
    timeline: Timeline | None,
    steps: _Steps,
    first: float,
    options: SeriesOptions,
) -> None:
    missing = steps.length - (steps.ends - steps.starts).sum()
    if timeline is None:
        where = f"{missing:,.0f} of {steps.length:,.0f} rows, first in row {sheet.rows[int(first)]}"
    else:
        instant = first + timeline.starts[0]
        where = (
            f"{missing / HOUR:,g} of {steps.length / HOUR:,g} hours, "
            f"first at {stamp_text(instant + timeline.lead(instant))}"
        )
    problem = f"The column {sheet.names[column]!r} has no value for {where}."
    if options.gaps == "error":
        raise InputError(f'{problem} Fill the gaps, or set `gaps` to "skip" or "hold".')
    held = "The value before each gap is held through it."
    skipped = "A mean is taken over the time that has a value."
    sheet.notes.append(f"{problem} {held if options.gaps == 'hold' else skipped}")


def _unit(calendar: Calendar) -> str:
    units = [*_SECONDS, *_MONTHS]
    if calendar.unit is None:
        raise InputError(
            'has dates, so the length of a period must be known. Give `unit`, such as "hour" or '
            '"day"; in a model file it stands under [time].'
        )
    word = key(calendar.unit)
    if (unit := _SHORT_UNITS.get(word, word.removesuffix("s"))) not in units:
        raise InputError(f"has dates, but the unit {word!r} is no time. {suggest(word, units)}")
    return unit


def _start(timeline: Timeline, options: SeriesOptions) -> float:
    """When period 0 begins."""
    if options.start is None:
        return timeline.starts[0]
    text = str(options.start)
    clock, lead = parse_stamps([text], options.day_first, lambda _, what: f"start: {text!r} {what}")
    start = timeline.instant(clock[0]) if lead is None else clock[0] - lead[0]
    if not timeline.starts[0] <= start < timeline.ends[-1]:
        first, last = (stamp_text(timeline.starts[i] + timeline.offsets[i]) for i in (0, -1))
        raise InputError(f"runs from {first} to {last}. Choose a `start` between them.")
    return start


def _period_marks(
    timeline: Timeline, options: SeriesOptions, calendar: Calendar
) -> tuple[Floats, Floats]:
    """Marks in periods from the start, and their times. Between two marks, time runs evenly."""
    unit, start = _unit(calendar), _start(timeline, options)
    times = np.array([timeline.starts[0], timeline.ends[-1]])
    if unit in _SECONDS:
        return (times - start) / (_SECONDS[unit] * calendar.step), times - times[0]
    clock = start + timeline.lead(start)
    before, after = (times - start) / (28 * DAY * _MONTHS[unit])
    units = np.arange(math.floor(before), math.ceil(after) + 1)
    marks = np.array([add_months(clock, int(n) * _MONTHS[unit]) for n in units])
    return units / calendar.step, timeline.instant(marks) - times[0]


def _count(first: float, last: float, options: SeriesOptions, calendar: Calendar) -> int:
    """The periods to fill, for a series that runs between these two positions among them."""
    whole = math.floor(min(last * (1 + ROUNDING), MAX_PERIODS + 1))
    if not options.repeat:
        if whole < (needed := calendar.periods or 1):
            raise InputError(
                f"covers {last:,.6g} of the {needed:,} periods. "
                "Set `repeat` to true to start it over, or use fewer periods."
            )
        if (calendar.periods or whole) > MAX_PERIODS:
            raise TooLargeError(f"covers more than {MAX_PERIODS:,} periods. Use a longer step.")
        return calendar.periods or whole
    if calendar.periods is not None:
        return calendar.periods
    length = last - first
    ratio = Fraction(min(length, MAX_CYCLE + 1)).limit_denominator(MAX_CYCLE)
    if not 0 < ratio.numerator <= MAX_CYCLE or abs(ratio - length) > 1e-12 * length:
        raise TooLargeError(
            f"is {length:,.6g} periods long, so the means don't repeat within {MAX_CYCLE:,} "
            "periods. Choose a `step` that divides its length, or give `periods`."
        )
    return ratio.numerator


def _means(
    sheet: Sheet, steps: _Steps, laps: Floats, moments: Floats, options: SeriesOptions
) -> Floats:
    integrals, covered = steps.integrals(laps, moments)
    lengths = np.diff(moments) + np.diff(laps) * steps.length
    if (empty := np.flatnonzero(covered <= 1e-6 * lengths)).size:
        cure = "Fill the gap"
        if options.gaps != "hold":
            cure += ', or set `gaps` to "hold" to keep the last value'
        gaps = sheet.notes[-1].rpartition(". ")[0]
        raise InputError(f"has no value in all of period {empty[0]}. {gaps}. {cure}.")
    # Differences of running sums are off in the last digits: a period within one row needs none.
    row = np.searchsorted(steps.ends, moments[:-1] + ROUNDING * lengths)
    row = np.minimum(row, len(steps.ends) - 1)
    is_within = moments[:-1] + lengths * (1 - ROUNDING) <= steps.ends[row]
    means = np.clip(integrals / covered, steps.values.min(), steps.values.max())
    return np.where(is_within, steps.values[row], means) * options.scale + options.offset
