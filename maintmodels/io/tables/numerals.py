"""Numbers as people write them: 1,234.5 or 1.234,5 or 1 234,5."""

import math
import numbers
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from maintmodels.core.arrays import Floats

_NO_VALUE = {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "n/e", "#n/a", "nan", "null", "none"}
_PLAIN = str.maketrans(
    dict.fromkeys("\xa0\u2009\u202f'\u2019", " ")
    | dict.fromkeys("\u2212\u2013\uff0d", "-")
    | dict.fromkeys("\uff0e", ".")
    | dict.fromkeys("€$£¥", "")
)
#: By the decimal mark. Thousands are set off by the other mark, or by spaces.
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)? ?%?"
    )
    for mark, other in (".,", ",.")
}
#: The lines that hold anything but a bare number, by the decimal mark.
_NOT_BARE = {
    mark: re.compile(
        rf"\n(?!-?(?:[0-9]++|[1-9][0-9]{{0,2}}(?:[{other}][0-9]{{3}})++)(?:[{mark}][0-9]++)?\n).*"
    )
    for mark, other in (".,", ",.")
}
_VOTES = 200


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in _NO_VALUE
    return pd.isna(cell) is True


def is_number(cell: Any) -> bool:
    """Under either decimal mark."""
    return any(not math.isnan(parse_number(cell, mark)) for mark in _SPELLINGS)


def parse_number(cell: Any, mark: str) -> float:
    """NaN for what is not a number."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, numbers.Real | Decimal) else math.nan
    text = cell.translate(_PLAIN).strip()
    if not _SPELLINGS[mark].fullmatch(text):
        return math.nan
    text = text.replace("," if mark == "." else ".", "").replace(" ", "").replace(",", ".")
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def parse_numbers(cells: Any, mark: str) -> Floats:
    """The same for an array of cells, with NaN also for what is infinite."""
    values = None
    if mark == "." or cells.dtype != object:
        with suppress(ValueError, TypeError):
            values = cells.astype(float)
    if values is None:
        values = _bare_numbers(cells, mark)
        rest = np.isnan(values)
        values[rest] = [parse_number(cell, mark) for cell in cells[rest]]
    return np.where(np.isfinite(values), values, np.nan)


def _bare_numbers(cells: Any, mark: str) -> Floats:
    """NaN for all other cells. As one text, a column is read several times faster."""
    text = "\n".join([c if isinstance(c, str) and "\n" not in c else "" for c in cells.tolist()])
    text = _NOT_BARE[mark].sub("\nnan", f"\n{text}\n")
    text = text.replace("," if mark == "." else ".", "").replace(",", ".")
    return np.fromiter(map(float, text.split()), float, len(cells))


def marked(cells: Iterable[Any], marks: str = ".,") -> Iterable[str]:
    """The cells of text whose meaning may depend on the decimal mark."""
    first, last = marks[0], marks[-1]
    return (c for c in cells if isinstance(c, str) and (first in c or last in c))


def shown_mark(cells: Any) -> str | None:
    """The decimal mark that these cells show, as 12,5 does and 1,234 does not."""

    def readings(cell: str) -> list[str]:
        return [mark for mark in _SPELLINGS if not math.isnan(parse_number(cell, mark))]

    clear = (found[0] for cell in marked(cells) if len(found := readings(cell)) == 1)
    if votes := Counter(islice(clear, _VOTES)):
        return votes.most_common(1)[0][0]
    # Beside a bare 950, the 0 that ends 1.050 would have been dropped if it were a decimal.
    padded = next((c for c in marked(cells) if c.strip().endswith("0") and readings(c)), None)
    if padded and any(isinstance(c, str) and re.fullmatch(r"[1-9]\d\d", c.strip()) for c in cells):
        return "," if "." in padded else "."
    return None
