"""Failure records from a table: one row for a unit, or for several that fared alike.

The columns of the age, the event, the age at entry and the count are found first, and then read.
"""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError, TooLargeError, abridged, suggest
from maintmodels.core.validation import MAX_MAGNITUDE, Flag, Name
from maintmodels.io.tables.cells import Layout
from maintmodels.io.tables.dates import is_date
from maintmodels.io.tables.numerals import is_missing, is_number, parse_number
from maintmodels.io.tables.sheet import NONE, Sheet, key, stem
from maintmodels.reliability.records import Records

MAX_GROUPS = 1000
MAX_COUNT = 1e12
_ROWS_NAMED = 10

_AGE_WORDS = {
    *("time", "times", "age", "exit", "life", "lifetime", "duration", "ttf", "runtime", "stop"),
    *("hours", "hrs", "days", "weeks", "months", "years", "cycles", "starts", "mileage"),
    *("miles", "km", "kilometers", "kilometres", "distance", "end", "tstop", "tte"),
    *("betriebsstunden", "laufzeit", "lebensdauer"),
}
#: A time with one of these may be how long a repair took.
_REPAIR_WORDS = {"repair", "down", "downtime", "outage", "labour", "labor", "lead"}
_ENTRY_WORDS = {"entry", "enter", "entered", "start", "truncation", "truncated", "trunc"}
_ENTRY_WORDS |= {"tstart", "starttime", "entrytime", "entryage", "ltrunc", "eintrittsalter"}
_DOUBTFUL_ENTRY_NAMES = {"t0", "time0", "left", "begin", "from", "observed from"}
_EVENT_WORDS = {"event", "events", "status", "state", "failed", "failure", "fail", "observed"}
_EVENT_WORDS |= {"outcome", "dead", "death", "died", "broken", "delta", "ausfall", "ausgefallen"}
#: Where a column of these is empty, or says "planned", the unit may not have failed.
_CAUSE_WORDS = {"mode", "cause", "reason", "removal"}
_EVENT_FILLERS = {"is", "has", "flag", "indicator", "unit"}
_COUNT_WORDS = {"count", "counts", "quantity", "qty", "frequency", "freq", "anzahl", "multiplicity"}
#: These may as well number the units, or measure them.
_DOUBTFUL_COUNT_WORDS = {"n", "number", "num", "units", "weight", "weights", "failures"}
_DOUBTFUL_COUNT_WORDS |= {"cases", "nobs", "pcs", "pieces"}

_FAILED = {"failed", "failure", "fail", "f", "event", "dead", "death", "died", "broken", "defect"}
_FAILED |= {"defective", "observed", "uncensored", "exact", "complete", "ausfall", "ausgefallen"}
_RUNNING = {"censored", "right censored", "censor", "cens", "c", "suspended", "suspension", "s"}
_RUNNING |= {"running", "working", "operating", "in service", "alive", "survived", "survivor"}
_RUNNING |= {"ok", "intact", "unfailed", "not failed", "no failure", "runout", "run out", "right"}
_RUNNING |= {"active", "operational", "in operation", "in use", "still running", "in betrieb"}
_YES, _NO = {"true", "yes", "y", "t", "wahr", "ja"}, {"false", "no", "n", "falsch", "nein"}

#: The rows that have a fault, and the words for the one at a position.
Fault = tuple[Any, Callable[[int], str]]


def _as_texts(value: Any) -> tuple[str, ...]:
    return tuple(map(str, value if isinstance(value, list | tuple | set) else [value]))


class RecordOptions(Layout):
    time: Name | None = None
    event: Name | None = None
    censored: Name | None = None
    entry: Name | None = None
    count: Name | None = None
    by: Name | None = None
    failed: Annotated[tuple[str, ...], BeforeValidator(_as_texts)] = ()
    skip_bad_rows: Flag = False

    def named(self) -> dict[str, str]:
        roles = ("time", "event", "censored", "entry", "count", "by")
        return {role: getattr(self, role) for role in roles if getattr(self, role) is not None}

    def wants(self, name: str) -> bool:
        is_named = not {key(name), stem(name)}.isdisjoint(map(key, self.named().values()))
        return is_named or _role(name) not in (None, "doubtful count", "doubtful entry")


@dataclass(frozen=True)
class _Columns:
    time: int
    event: int | None
    entry: int | None
    count: int | None
    by: int | None


@dataclass(frozen=True)
class Reading:
    #: By the text in the column `by`, or else under None.
    groups: dict[Any, Records]
    #: How each role was read, in words.
    columns: dict[str, str]


def read_records(sheet: Sheet, options: RecordOptions) -> Reading:
    columns = _find_columns(sheet, options)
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
    sheet.note_unused([c for c in sheet.columns if c not in vars(columns).values()])
    return Reading(groups, _described(sheet, columns, events))


def _find_columns(sheet: Sheet, options: RecordOptions) -> _Columns:
    """Those that the user named, and the rest by their usual names. A doubt is an error."""
    chosen = _named_columns(sheet, options)
    free = [column for column in sheet.columns if column not in chosen.values()]
    roles = {column: _role_by_content(sheet, column) for column in free}

    def candidates(*wanted: str | None) -> list[int]:
        return [column for column in free if roles[column] in wanted]

    if "time" not in chosen:
        found = candidates("time", "doubtful time") or (free if len(sheet.columns) == 1 else [])
        if len(found) != 1 or roles[found[0]] == "doubtful time":
            shown = sheet.listed(found or [*filter(sheet.holds_numbers, free)] or sheet.columns)
            problem = f"the age may be in the column {shown}. Name it with {_flag('time')}."
            if any(_holds_dates(sheet, column) for column in free):
                problem += " A date is no age: add a column with the time from new."
            raise InputError(problem)
        chosen["time"] = found[0]
        free.remove(found[0])
    if "event" not in chosen:
        chosen["event"] = _event_column(sheet, candidates("event", "censored"), roles, free)
    for role, meaning in (("entry", "age at entry"), ("count", "count of units in each row")):
        if role not in chosen:
            found = candidates(role) or candidates(f"doubtful {role}")
            if len(found) > 1 or found != candidates(role):
                raise InputError(
                    f"the {meaning} may be in the column {sheet.listed(found)}. "
                    f"Name it with {_flag(role)}, or give that as {NONE!r} if there is none."
                )
            chosen[role] = found[0] if found else None
    time = chosen["time"]
    assert time is not None
    return _Columns(time, chosen["event"], chosen["entry"], chosen["count"], chosen.get("by"))


def _event_of(text: str, one_is_failure: bool = True, among_flags: bool = False) -> bool | None:
    """Whether a cell says that the unit failed; None if it says neither.

    Beside a T, an F is "false". Anywhere else it is "failed".
    """
    word, number = key(text), _flag_number(text)
    if word in _YES or number == 1:
        return one_is_failure
    if word in _NO or number == 0 or (word == "f" and among_flags):
        return not one_is_failure
    if word in _FAILED:
        return True
    return False if word in _RUNNING else None


def _flag_number(text: str) -> float:
    return parse_number(text, "," if "," in text else ".")


def _flag(option: str) -> str:
    return f"--{option} ({option}= in Python)"


def _named_columns(sheet: Sheet, options: RecordOptions) -> dict[str, int | None]:
    if options.event and options.censored:
        raise InputError("give --event or --censored, not both: they name the same column.")
    if options.failed and options.censored:
        raise InputError("--failed goes with --event, not with --censored.")
    chosen: dict[str, int | None] = {}
    for role, name in options.named().items():
        column = None if key(name) == NONE and role != "time" else sheet.find(name)
        if column is not None and column in chosen.values():
            raise InputError(f"the column {name!r} is named twice. Each has one meaning.")
        chosen["event" if role == "censored" else role] = column
    return chosen


def _words(name: str) -> set[str]:
    return set(stem(name).replace(".", " ").rstrip("?").split())


def _role(name: str) -> str | None:
    """What a column's name suggests, as it stands or else split at its capitals."""
    return _role_of(name) or _role_of(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def _role_of(name: str) -> str | None:
    words = _words(name)
    if any(word.startswith(("cens", "suspen", "zens")) for word in words) or words & {"running"}:
        return "time" if words & _AGE_WORDS else "censored"
    if words & _ENTRY_WORDS:
        return None if words & {"date", "id", "count"} else "entry"
    if words & _AGE_WORDS:
        role = "doubtful time" if words & _REPAIR_WORDS else "time"
        return None if words & {"date", "id"} else role
    if stem(name) in _DOUBTFUL_ENTRY_NAMES:
        return "doubtful entry"
    if stem(name) == "number in state":
        return "count"
    if words == {"event", "type"}:  # but a "failure type" is a mode of failing
        return "event"
    if words & _COUNT_WORDS:
        return "count" if words <= _COUNT_WORDS | {"unit", "units", "of"} else "doubtful count"
    if words & _EVENT_WORDS and words <= _EVENT_WORDS | _EVENT_FILLERS:
        return "event"
    if words & _DOUBTFUL_COUNT_WORDS and words <= _DOUBTFUL_COUNT_WORDS | {"of", "no", "failed"}:
        return "count" if "units" in words and len(words) > 1 else "doubtful count"
    return None


def _role_by_content(sheet: Sheet, column: int) -> str | None:
    role = _role(sheet.names[column])
    if role in ("time", "doubtful time", "entry") and _holds_dates(sheet, column):
        return None
    if role == "count" and sheet.unit(column).lower().endswith("hz"):
        return None
    if role == "event" and _has_reversed_legend(sheet, column):
        return "censored"
    is_doubtful = role in ("doubtful count", "doubtful entry")
    return None if is_doubtful and not sheet.holds_numbers(column) else role


def _holds_dates(sheet: Sheet, column: int) -> bool:
    sample = sheet.sample(column)
    if _words(sheet.names[column]) & {"year", "yr"}:
        return all(1800 < parse_number(cell, ".") < 2250 for cell in sample)
    return any(map(is_date, sample[:3]))


def _has_reversed_legend(sheet: Sheet, column: int) -> bool:
    """As in "status (1 = censored)"."""
    legend = re.findall(r"([01]) ?[=:] ?([^\W\d]+(?: [^\W\d]+)?)", sheet.unit(column))
    return any(_event_of(words) is (digit == "0") for digit, words in legend)


def _event_column(
    sheet: Sheet, found: list[int], roles: dict[int, str | None], free: list[int]
) -> int | None:
    if len(found) == 1 and roles[found[0]] == "event":
        return found[0]

    def may_hold_events(column: int) -> bool:
        texts = {str(cell) for cell in sheet.sample(column)}
        has_events = any(_event_of(text) is not None for text in texts)
        has_gaps = len(texts) == 1 and any(map(is_missing, sheet.cells(column)))
        is_two_words = len(texts) + has_gaps == 2 < len(sheet.rows)
        is_like = has_events or (is_two_words and not sheet.holds_numbers(column))
        is_named = _words(sheet.names[column]) & (_EVENT_WORDS | _CAUSE_WORDS)
        is_free = roles[column] in (None, "doubtful count")
        return is_free and bool(is_named or (is_like and len(texts) <= 5))

    if doubtful := found or [*filter(may_hold_events, free)]:
        raise InputError(
            f"the events may be in the column {sheet.listed(doubtful)}, and how to read them is "
            f"not clear. Name it with {_flag('event')} if 1 or true means that the unit failed, "
            f"or with {_flag('censored')} if that means it was still running. "
            "--failed lists other values that mean a failure. "
            f"If every unit failed, give --event {NONE}."
        )
    return None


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
        meanings = [_event_of(text, not options.censored, among_flags) for text in texts]
        if set(map(_flag_number, filter(None, texts))) == {1, 2}:
            raise InputError(
                f"the column {sheet.names[column]!r} codes the events as 1 and 2. "
                "Say which is a failure, as in --failed 2 (failed= in Python)."
            )
    problem = "is no event that is known (--failed lists the values that mean a failure)"
    unknown = np.array([meaning is None for meaning in meanings])[codes]
    faults.append((unknown, partial(sheet.complaint, column, problem=problem)))
    readings = []
    for meaning, words in ((True, "failed"), (False, "still running")):
        own = sorted(t or "empty" for t, m in zip(texts, meanings, strict=True) if m is meaning)
        if own:
            readings.append(f"{abridged(own, 8)} = {words}")
    return np.array([meaning is True for meaning in meanings])[codes], "; ".join(readings)


def _by_listed_values(texts: list[str], failed: tuple[str, ...]) -> list[bool | None]:
    def plain(text: str) -> Any:
        return key(text) if np.isnan(number := _flag_number(text)) else number

    for value in failed:
        if plain(value) not in map(plain, texts):
            raise InputError(f"no row has the event {value!r}. {suggest(value, texts)}")
    listed = set(map(plain, failed))
    # An empty cell means that the unit still runs, unless the column has a code for that.
    others = [text for text in texts if text and plain(text) not in listed]
    has_own_word = any(is_number(t) or _event_of(t) is False for t in others)
    return [None if has_own_word and not text else plain(text) in listed for text in texts]


def _good_rows(sheet: Sheet, faults: list[Fault], may_skip: bool) -> Any:
    bad = np.logical_or.reduce([rows for rows, _ in faults])
    if not (count := int(bad.sum())):
        return ~bad
    first = np.flatnonzero(bad)[:_ROWS_NAMED]
    lines = [next(words(i) for rows, words in faults if rows[i]) for i in first]
    if count > len(first):
        lines.append(f"and {count - len(first):,} more")
    subject = "1 row is" if count == 1 else f"{count:,} rows are"
    if may_skip and not bad.all():
        sheet.notes.append(f"{subject} bad and left out:")
        sheet.notes.extend(f"  {line}" for line in lines)
        return ~bad
    cure = "Mend the records"
    if not bad.all():
        cure += ", or leave such rows out with --skip-bad-rows (skip_bad_rows=True in Python)"
    listing = "".join(f"\n  {line}" for line in lines)
    raise InputError(f"{subject} bad. {cure}:{listing}")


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


def _described(sheet: Sheet, columns: _Columns, events: str) -> dict[str, str]:
    def words(column: int | None, meaning: str, absence: str = "") -> str:
        return f"no column: {absence}" if column is None else f"{sheet.names[column]!r}: {meaning}"

    return {
        "time": words(columns.time, "the age at failure, or when last seen running"),
        "event": words(columns.event, events, "every unit failed"),
        "entry": words(
            columns.entry, "the age from which it was observed", "all observed from new"
        ),
        "count": words(columns.count, "the units in the row", "one unit a row"),
    }
