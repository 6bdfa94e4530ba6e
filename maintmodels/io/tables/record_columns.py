"""Which columns of failure records hold the age, the event, the age at entry and the count."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator

from maintmodels.core.errors import InputError
from maintmodels.core.validation import Flag, Name
from maintmodels.io.tables.cells import Layout
from maintmodels.io.tables.dates import is_date
from maintmodels.io.tables.numerals import is_missing, parse_number
from maintmodels.io.tables.sheet import NONE, Sheet, key, stem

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
class Columns:
    time: int
    event: int | None
    entry: int | None
    count: int | None
    by: int | None


def find_columns(sheet: Sheet, options: RecordOptions) -> Columns:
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
            hint = " A date is no age: add a column with the time from new."
            hint *= any(_holds_dates(sheet, column) for column in free)
            raise InputError(
                f"the age may be in the column {shown}. Name it with {_flag('time')}.{hint}"
            )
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
    return Columns(time, chosen["event"], chosen["entry"], chosen["count"], chosen.get("by"))


def event_of(text: str, one_is_failure: bool, among_flags: bool) -> bool | None:
    """Whether a cell says that the unit failed; None if it says neither.

    Beside a T, an F is "false". Anywhere else it is "failed".
    """
    word, number = key(text), flag_number(text)
    if word in _YES or number == 1:
        return one_is_failure
    if word in _NO or number == 0 or (word == "f" and among_flags):
        return not one_is_failure
    return True if word in _FAILED else False if word in _RUNNING else None


def flag_number(text: str) -> float:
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
    return any(event_of(words, True, False) is (digit == "0") for digit, words in legend)


def _event_column(
    sheet: Sheet, found: list[int], roles: dict[int, str | None], free: list[int]
) -> int | None:
    if len(found) == 1 and roles[found[0]] == "event":
        return found[0]

    def may_hold_events(column: int) -> bool:
        texts = {str(cell) for cell in sheet.sample(column)}
        has_events = any(event_of(text, True, False) is not None for text in texts)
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
