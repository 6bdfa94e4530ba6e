"""Which columns of failure records hold the age, the event, the age at entry and the count."""

from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator

from maintmodels.errors import InputError
from maintmodels.io.cells import Layout
from maintmodels.io.dates import is_date
from maintmodels.io.numerals import parse_number
from maintmodels.io.sheet import Sheet, key, stem
from maintmodels.validation import Flag, Name

#: In place of a column's name: the records have no such column.
NONE = "none"

_AGE_WORDS = {
    *("time", "times", "age", "exit", "life", "lifetime", "duration", "ttf", "runtime", "stop"),
    *("hours", "hrs", "days", "weeks", "months", "years", "cycles", "starts", "mileage"),
    *("miles", "km", "kilometers", "kilometres", "distance", "end"),
}
_ENTRY_WORDS = {"entry", "enter", "entered", "start", "truncation", "truncated", "trunc"}
_EVENT_WORDS = {"event", "events", "status", "state", "failed", "failure", "fail", "observed"}
_EVENT_WORDS |= {"outcome", "dead", "death", "died", "broken", "delta"}
_EVENT_FILLERS = {"is", "has", "flag", "indicator", "unit"}
_COUNT_WORDS = {"count", "counts", "quantity", "qty", "frequency", "freq"}
#: These may as well number the units, or measure them.
_DOUBTFUL_COUNT_WORDS = {"n", "number", "num", "units", "weight", "weights", "failures"}

_FAILED = {"failed", "failure", "fail", "f", "event", "dead", "death", "died", "broken", "defect"}
_FAILED |= {"defective", "observed", "uncensored", "exact", "complete", "ausfall", "ausgefallen"}
_RUNNING = {"censored", "right censored", "censor", "cens", "c", "suspended", "suspension", "s"}
_RUNNING |= {"running", "working", "operating", "in service", "alive", "survived", "survivor"}
_RUNNING |= {"ok", "intact", "unfailed", "not failed", "no failure", "runout", "run out", "right"}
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
        return is_named or _role(name) not in (None, "doubtful count")


class Columns(NamedTuple):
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
        found = candidates("time") or (free if len(sheet.columns) == 1 else [])
        if len(found) != 1:
            shown = sheet.listed(found or [*filter(sheet.holds_numbers, free)] or sheet.columns)
            raise InputError(f"the age may be in the column {shown}. Name it with {_flag('time')}.")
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


def _role(name: str) -> str | None:
    """What a column's name suggests."""
    words = set(stem(name).replace(".", " ").rstrip("?").split())
    if any(word.startswith(("cens", "suspen", "zens")) for word in words) or words & {"running"}:
        return "time" if words & _AGE_WORDS else "censored"
    for role, usual in (("entry", _ENTRY_WORDS), ("time", _AGE_WORDS)):
        if words & usual:
            return None if words & {"date", "id"} else role
    if words == {"event", "type"}:  # but a "failure type" is a mode of failing
        return "event"
    if words & _COUNT_WORDS:
        return "count" if words <= _COUNT_WORDS | {"unit", "units", "of"} else "doubtful count"
    if words & _EVENT_WORDS and words <= _EVENT_WORDS | _EVENT_FILLERS:
        return "event"
    if words & _DOUBTFUL_COUNT_WORDS and words <= _DOUBTFUL_COUNT_WORDS | {"of", "no"}:
        return "count" if "units" in words and len(words) > 1 else "doubtful count"
    return None


def _role_by_content(sheet: Sheet, column: int) -> str | None:
    role = _role(sheet.names[column])
    if role in ("time", "entry") and any(map(is_date, sheet.sample(column)[:3])):
        return None
    return None if role == "doubtful count" and not sheet.holds_numbers(column) else role


def _event_column(
    sheet: Sheet, found: list[int], roles: dict[int, str | None], free: list[int]
) -> int | None:
    if len(found) == 1 and roles[found[0]] == "event":
        return found[0]

    def may_hold_events(column: int) -> bool:
        texts = {str(cell) for cell in sheet.sample(column)}
        has_events = any(event_of(text, True, False) is not None for text in texts)
        is_two_words = len(texts) == 2 < len(sheet.rows) and not sheet.holds_numbers(column)
        return (
            (has_events or is_two_words)
            and len(texts) <= 5
            and roles[column] in (None, "doubtful count")
        )

    if doubtful := found or [*filter(may_hold_events, free)]:
        raise InputError(
            f"the events may be in the column {sheet.listed(doubtful)}, and how to read them is "
            f"not clear. Name it with {_flag('event')} if 1 or true means that the unit failed, "
            f"or with {_flag('censored')} if that means it was still running. "
            f"If every unit failed, give --event {NONE}."
        )
    return None
