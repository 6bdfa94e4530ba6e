"""Find the table among the cells: under any titles, between its header and any totals."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from maintmodels.core.errors import InputError
from maintmodels.io.tables.cells import EMPTY, TOP_ROWS, Cells, Wanted, count_wanted, too_many_cells
from maintmodels.io.tables.dates import is_date
from maintmodels.io.tables.numerals import is_missing, is_number

_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt|average|mean|mittelwert", re.IGNORECASE)
#: In a column of words, these may as well name a group.
_STATISTIC = re.compile(r"(min|max)(imum)?|median", re.IGNORECASE)
_SPOILT_NUMBER = re.compile(
    r"^[#=<>~?]|^\W*inf|\d\d|\d[.,]\d|^[^=]*\b\d\W*$(?<!0/1)", re.IGNORECASE
)
_MOST_UNIT_ROWS = 2

Row = Sequence[Any]


def split_header(cells: Cells, wanted: Wanted) -> tuple[list[str], list[str]]:
    """The name and the unit of each column. Only the rows of data are left in `cells`."""
    frame = _without_empty_rows(cells.frame)
    if frame.empty:
        raise InputError(EMPTY)
    top = frame.iloc[: 2 * TOP_ROWS].to_numpy().tolist()
    header = _header_position(top, wanted)
    first = 0 if header is None else header + 1
    skipped = []
    if header is None:
        width = max(j + 1 for row in top for j, cell in enumerate(row) if _is_filled(cell))
        names = [f"column {j + 1}" if j < width else "" for j in range(len(top[0]))]
        cells.notes.append("There is no header: the first row was read as data.")
    else:
        if (other := _earlier_header(top[:header], wanted)) is not None:
            rows = f"{frame.index[other]} and {frame.index[header]}"
            raise InputError(f"holds two tables, with headers in rows {rows}. Keep one to a file.")
        names = [" ".join(str(cell).split()) for cell in top[header]]
        if header > 0:
            skipped.append(f"what stands above the header in row {frame.index[header]}")
    units = [""] * len(names)
    for _ in range(_MOST_UNIT_ROWS if first else 0):
        if first + 1 < len(top) and _is_units(top[first], top[first + 1 :]):
            units = [str(cell).strip() or u for cell, u in zip(top[first], units, strict=True)]
            skipped.append(f"row {frame.index[first]} as units ({_shown(top[first])})")
            first += 1
    start = frame.index[first - 1] + 1 if first else frame.index[0]
    frame = _without_empty_rows(cells.read_from(start)) if cells.read_from else frame.iloc[first:]
    cells.had_empty_rows = bool(len(frame)) and frame.index[-1] - start >= len(frame)
    while len(frame) > 1 and _is_total(*(frame.iloc[i].tolist() for i in (-1, -2, 0))):
        skipped.append(f"row {frame.index[-1]} as totals ({_shown(frame.iloc[-1].tolist())})")
        frame = frame.iloc[:-1]
    if skipped:
        cells.notes.append(f"Skipped {', and '.join(skipped)}.")
    named = max(j + 1 for j, name in enumerate(names) if name)
    if not (long := _without_empty_rows(frame.iloc[:, named:])).empty:
        if cells.separator is not None:  # its cells may have slipped into the wrong columns
            raise InputError(too_many_cells(long.index[0], cells.separator))
        cells.notes.append(f"Cells under no name were not read, as in row {long.index[0]}.")
    cells.frame = frame
    return names, units


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _is_figure(cell: Any) -> bool:
    return is_number(cell) or is_date(cell)


def _shown(row: Row) -> str:
    return ", ".join([repr(str(cell).strip()[:20]) for cell in row if _is_filled(cell)][:3])


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    empty = np.arange(len(frame))
    for _, column in frame.items():
        if column.dtype.kind in "iuf":
            return frame
        empty = empty[column.iloc[empty].isin(["", " ", "\xa0"]).to_numpy()]
    return frame.drop(frame.index[empty]) if empty.size else frame


def _header_position(top: Sequence[Row], wanted: Wanted) -> int | None:
    """The row of names with most wanted ones; failing that, the first that is wide enough."""
    filled = [sum(map(_is_filled, row)) for row in top]
    usual = Counter(filled[len(top) // 2 :]).most_common(1)[0][0]
    wide = [i for i in range(min(len(top), TOP_ROWS)) if filled[i] > usual / 2] or [0]
    names = {i: count_wanted(top[i], wanted) for i in wide}
    figures = {i: sum(map(_is_figure, top[i])) for i in wide if names[i] or i == wide[0]}
    # A row of data may hold a word such as "failure" too, but then others like it follow.
    words = Counter(cell for row in top for cell in set(row) if isinstance(cell, str))
    own = [i for i in figures if count_wanted((c for c in top[i] if words[c] == 1), wanted)]
    if plain := [i for i in figures if names[i] and not figures[i] and (i in own or i == wide[0])]:
        return max(plain, key=lambda i: (names[i], filled[i]))
    if mostly_names := [i for i in own if figures[i] < filled[i] / 2 or i == wide[0]]:
        return max(mostly_names, key=names.__getitem__)
    return None if figures[wide[0]] else wide[0]


def _earlier_header(rows: Sequence[Row], wanted: Wanted) -> int | None:
    """Wanted names over columns of figures are a table, and no title."""
    for i, row in enumerate(rows[:-2]):
        own = [j for j, cell in enumerate(row) if count_wanted([cell], wanted)]
        over_figures = any(all(_is_figure(r[j]) for r in rows[i + 1 : i + 3]) for j in own)
        if over_figures and not any(map(_is_figure, row)):
            return i
    return None


def _is_units(row: Row, below: Sequence[Row]) -> bool:
    """Words over columns of figures, and little that a row of data would have."""
    if {str(cell).strip() for cell in row} <= {"", "-", "[-]"}:  # nothing has a unit
        return sum(map(_is_filled, below[0])) > 1
    units = data = 0
    for j, cell in enumerate(row):
        if is_missing(cell):
            continue
        column = [other[j] for other in below[:20] if not is_missing(other[j])]
        if _is_figure(cell) or cell in column:
            data += 1
        elif sum(map(_is_figure, column)) > len(column) / 2:
            if _SPOILT_NUMBER.search(re.sub(r"[\[(].*[^\d.,].*[\])]", "", str(cell))):
                return False
            units += 1
    return units > 2 * data


def _is_total(row: Row, above: Row, first: Row) -> bool:
    """The first word says so, and any other words of the row above are not there."""
    places = [j for j, cell in enumerate(row) if not is_missing(cell) and not _is_figure(cell)]
    if len(places) != 1 or (word := str(row[places[0]]).strip(" :")) in above:
        return False
    return bool(
        _TOTAL.fullmatch(word) or (_STATISTIC.fullmatch(word) and _is_figure(first[places[0]]))
    )
