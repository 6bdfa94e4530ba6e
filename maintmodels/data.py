"""From a plant's own tables to the pieces of a model.

A `source` is a CSV file, an .xlsx workbook or a DataFrame. Where a file does not show how it is to
be read, the options `sheet`, `encoding`, `separator` and `decimal` say so. Whatever a reader skips
or assumes comes as a warning, or in a fit's `notes`.
"""

from typing import Any

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError, suggest
from maintmodels.core.validation import FieldError, brief, checked, in_unit_interval
from maintmodels.io.tables.cells import Layout
from maintmodels.io.tables.parts_file import PartsOptions, read_parts
from maintmodels.io.tables.records_file import RecordOptions, read_records
from maintmodels.io.tables.series_file import Calendar, SeriesOptions, read_periods
from maintmodels.io.tables.sheet import key, reading
from maintmodels.io.tables.surface_file import read_patches
from maintmodels.reliability.fatigue import Surface
from maintmodels.reliability.fitting import BEST, fit_records
from maintmodels.reliability.likelihood import FAMILIES
from maintmodels.system.amounts import Cycle
from maintmodels.system.components import Component


def fit(
    source: Any,
    life: str = "weibull",
    *,
    time: str | None = None,
    event: str | None = None,
    censored: str | None = None,
    failed: Any = (),
    entry: str | None = None,
    count: str | None = None,
    by: str | None = None,
    confidence: float = 0.95,
    skip_bad_rows: bool = False,
    **layout: Any,
) -> Any:
    """Fit a life to failure records by maximum likelihood: a `Fit`, or with `by` a dict of them.

    Columns with usual names are found. Give "none" for one that is not to be looked for.

    Args:
        life: "weibull", "exponential", "lognormal", "gamma", or "best" for the least AIC.
        time: The column with the age at failure, or when the unit was last seen running.
        event: The column in which 1, true or a word such as "failed" marks a failure.
        censored: In place of `event`: the column in which 1 or true marks a unit still running.
        failed: The values of `event` that are failures. Any other then counts as still running.
        entry: The column with the age from which the unit was observed.
        count: The column with the number of units that the row stands for.
        by: A column whose values split the records into groups, each with a fit of its own.
        confidence: The level of the intervals.
        skip_bad_rows: Leave out rows that make no sense, and name them in the notes.
    """
    family = key(life) if isinstance(life, str) else ""
    if family not in (known := (*FAMILIES, BEST)):
        raise FieldError("life", f"{brief(life)} can't be fitted. {suggest(family, known)}")
    if checked("confidence", in_unit_interval, confidence) in (0, 1):
        raise FieldError("confidence", "must lie strictly between 0 and 1, such as 0.95.")
    layout.update(time=time, event=event, censored=censored, entry=entry, count=count, by=by)
    options = RecordOptions(failed=failed, skip_bad_rows=skip_bad_rows, **layout)
    fits = {}
    with reading(source, options, options.wants) as sheet:
        found = read_records(sheet, options)
        for name, records in found.groups.items():
            try:
                fits[name] = fit_records(records, family, confidence, found.columns, sheet.notes)
            except InputError as error:
                raise InputError(f"in the group {name!r}, {error}" if name else error) from None
        sheet.notes.clear()  # the fits carry them
    return fits.get(None, fits)


def read_components(source: Any, **options: Any) -> list[Component]:
    """A component for each row of a parts list, whose columns are named as a component's keys.

    `columns` maps other names to keys, or to "ignore". A component's key, such as `failure_cost=5`,
    stands in for empty cells.
    """
    defaults = {key: options.pop(key) for key in Component.model_fields if key in options}
    checked_options = PartsOptions(**options)
    components = []
    with reading(source, checked_options, checked_options.wants) as sheet:
        tables = read_parts(sheet, checked_options, defaults)
        for row, table in zip(sheet.rows, tables, strict=True):
            try:
                components.append(Component(**table))
            except InputError as error:
                raise InputError(f"row {row} ({table['name']!r}): {error}") from None
    return components


def read_series(
    source: Any,
    column: str | None = None,
    *,
    periods: int | None = None,
    step: float = 1.0,
    unit: str | None = None,
    **options: Any,
) -> Floats | Cycle:
    """An amount's mean over each period, for any cost or rate of a model.

    Args:
        column: Needed if there are several with numbers.
        periods: By default, all whole periods in the series; with `repeat=True`, a `Cycle`.
        step: The length of a period, in `unit`s such as "hour". With no dates, a row is a period.
        options: The keys of `{ file = ... }` in a model file: `scale`, `offset`, `repeat`, `gaps`,
            `start`, `time`, `timezone` and `day_first`.
    """
    calendar = Calendar(step=step, periods=periods, unit=unit)
    return read_periods(source, SeriesOptions(column=column, **options), calendar)


def read_surface(source: Any, *, shape: float, material: Any = None, **layout: Any) -> Surface:
    """A surface from a table of patches: `area`, `strain_amplitude` and perhaps `temperature`.

    Args:
        shape: The Weibull shape.
        material: A `Material`, or a table of its constants with a row for each temperature.
            Without it, the patches' own table must have a column for each constant.
    """
    return read_patches(source, shape, material, Layout(**layout))
