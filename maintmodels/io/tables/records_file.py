"""Failure records from a table: one row for a unit, or for several that fared alike."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError, TooLargeError, suggest
from maintmodels.core.validation import MAX_MAGNITUDE
from maintmodels.io.tables.numerals import is_number
from maintmodels.io.tables.record_columns import (
    Columns,
    RecordOptions,
    event_of,
    find_columns,
    flag_number,
)
from maintmodels.io.tables.sheet import Sheet, key
from maintmodels.reliability.records import Records

MAX_GROUPS = 1000
MAX_COUNT = 1e12
_ROWS_NAMED = 10

#: The rows that have a fault, and the words for the one at a position.
Fault = tuple[Any, Callable[[int], str]]


@dataclass(frozen=True)
class Reading:
    #: By the text in the column `by`, or else under None.
    groups: dict[Any, Records]
    #: How each role was read, in words.
    columns: dict[str, str]


def read_records(sheet: Sheet, options: RecordOptions) -> Reading:
    columns = find_columns(sheet, options)
    faults: list[Fault] = []
    age = _amounts(sheet, columns.time, 0.0, faults)
    entry = _amounts(sheet, columns.entry, 0.0, faults)
    count = _amounts(sheet, columns.count, 1.0, faults)
    failed, events = _events(sheet, columns.event, options, faults)

    def require(holds: Any, column: int | None, problem: str) -> None:
        if column is not None:
            faults.append((~holds, partial(sheet.complaint, column, problem=problem)))

    require((count == np.floor(count)) & (count <= MAX_COUNT), columns.count, "is no count")
    require((age > 0) | ~failed, columns.time, "is no age to fail at")
    require((age > entry) | (entry == 0), columns.time, "is not above the age at entry")
    codes = None
    names: list[Any] = [None]
    if columns.by is not None:
        codes, names = _groups(sheet, columns.by)
        require(np.array([bool(name) for name in names])[codes], columns.by, "names no group")
    good = _good_rows(sheet, faults, options.skip_bad_rows)
    groups = {
        names[code]: Records.of(age[rows], failed[rows], entry[rows], count[rows])
        for code, rows in _by_group(good, codes).items()
    }
    if unused := [column for column in sheet.columns if column not in vars(columns).values()]:
        sheet.notes.append(f"Columns that were not used: {sheet.listed(unused, ', ')}.")
    return Reading(groups, _described(sheet, columns, events))


def _amounts(sheet: Sheet, column: int | None, default: float, faults: list[Fault]) -> Floats:
    if column is None:
        return np.full(len(sheet.rows), default)
    values = sheet.numbers(column)
    complain = partial(sheet.complaint, column)
    faults.append((np.isnan(values), complain))
    faults.append((values < 0, partial(complain, problem="is negative")))
    is_extreme = (values > MAX_MAGNITUDE) | ((values > 0) & (values < 1 / MAX_MAGNITUDE))
    faults.append((is_extreme, partial(complain, problem="is out of range")))
    return values


def _events(
    sheet: Sheet, column: int | None, options: RecordOptions, faults: list[Fault]
) -> tuple[Any, str]:
    """Whether each row failed, and which texts were taken to say so."""
    if column is None:
        if options.failed:
            raise InputError("--failed needs a column of events. Name it with --event.")
        return np.ones(len(sheet.rows), dtype=bool), ""
    codes, texts = sheet.texts(column)
    if options.failed:
        meanings = _by_listed_values(texts, options.failed)
    else:
        among_flags = "t" in map(key, texts)
        meanings = [event_of(text, not options.censored, among_flags) for text in texts]
        if set(map(flag_number, filter(None, texts))) == {1, 2}:
            raise InputError(
                f"the column {sheet.names[column]!r} codes the events as 1 and 2. "
                "Say which is a failure, as in --failed 2 (failed= in Python)."
            )
    problem = "is no event that is known (--failed lists the values that mean a failure)"
    unknown = np.array([meaning is None for meaning in meanings])[codes]
    faults.append((unknown, partial(sheet.complaint, column, problem=problem)))
    readings = []
    for meaning, words in ((True, "failed"), (False, "still running")):
        if own := sorted(
            t or "empty" for t, m in zip(texts, meanings, strict=True) if m is meaning
        ):
            readings.append(f"{', '.join(own[:8])}{', ...' * (len(own) > 8)} = {words}")
    return np.array([meaning is True for meaning in meanings])[codes], "; ".join(readings)


def _by_listed_values(texts: list[str], failed: tuple[str, ...]) -> list[bool | None]:
    def plain(text: str) -> Any:
        return key(text) if np.isnan(number := flag_number(text)) else number

    for value in failed:
        if plain(value) not in map(plain, texts):
            raise InputError(f"no row has the event {value!r}. {suggest(value, texts)}")
    listed = set(map(plain, failed))
    # An empty cell means that the unit still runs, unless the column has a code for that.
    others = [text for text in texts if text and plain(text) not in listed]
    has_own_word = any(is_number(t) or event_of(t, True, False) is False for t in others)
    return [None if has_own_word and not text else plain(text) in listed for text in texts]


def _good_rows(sheet: Sheet, faults: list[Fault], may_skip: bool) -> Any:
    bad = np.logical_or.reduce([rows for rows, _ in faults])
    if not (count := int(bad.sum())):
        return ~bad
    first = np.flatnonzero(bad)[:_ROWS_NAMED]
    lines = [next(words(i) for rows, words in faults if rows[i]) for i in first]
    lines += [f"and {count - len(first):,} more"] * (count > len(first))
    subject = "1 row is" if count == 1 else f"{count:,} rows are"
    if may_skip and not bad.all():
        sheet.notes.append(f"{subject} bad and left out:")
        sheet.notes.extend(f"  {line}" for line in lines)
        return ~bad
    cure = ", or leave such rows out with --skip-bad-rows (skip_bad_rows=True in Python)"
    listing = "".join(f"\n  {line}" for line in lines)
    raise InputError(f"{subject} bad. Mend the records{cure * (not bad.all())}:{listing}")


def _groups(sheet: Sheet, column: int) -> tuple[Any, list[str]]:
    """Names that differ only in letter case are one group, under the commonest spelling."""
    codes, names = sheet.texts(column)
    folded = [unicodedata.normalize("NFKC", name).casefold() for name in names]
    usual: dict[str, int] = {}
    for code in np.argsort(-np.bincount(codes), kind="stable").tolist():
        usual.setdefault(folded[code], code)
    if len(usual) < len(names):
        sheet.notes.append("Names of groups that differ only in letter case were taken as one.")
    return np.array([usual[name] for name in folded])[codes], names


def _by_group(good: Any, codes: Any) -> dict[int, Any]:
    """An index of the good rows of each group."""
    if codes is None:
        return {0: slice(None) if good.all() else good}
    rows = np.flatnonzero(good)
    rows = rows[np.argsort(codes[rows], kind="stable")]
    present, firsts = np.unique(codes[rows], return_index=True)
    if len(present) > MAX_GROUPS:
        raise TooLargeError(f"has {len(present):,} groups, past the limit of {MAX_GROUPS:,}.")
    return dict(zip(present.tolist(), np.split(rows, firsts[1:]), strict=True))


def _described(sheet: Sheet, columns: Columns, events: str) -> dict[str, str]:
    def words(column: int | None, meaning: str, absence: str = "") -> str:
        return f"no column: {absence}" if column is None else f"{sheet.names[column]!r}: {meaning}"

    return {
        "time": words(columns.time, "the age at failure, or when last seen running"),
        "event": words(columns.event, events, "every unit failed"),
        "entry": words(columns.entry, "the age from which it was watched", "all watched from new"),
        "count": words(columns.count, "the units in the row", "one unit a row"),
    }
