"""The cells of a CSV file or a workbook, before anything is known of their meaning."""

import csv
import io
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import StringConstraints

from maintmodels.core.errors import InputError, TooLargeError, suggest
from maintmodels.core.limits import require_memory
from maintmodels.core.validation import Description, Name
from maintmodels.io.tables.numerals import shown_mark
from maintmodels.io.text import UnknownEncodingError, decode, read_bytes, unify_line_ends

MAX_TABLE_BYTES = 2**30
MAX_COLUMNS = 2000
#: The header must be among so many rows at the top.
TOP_ROWS = 100

#: Where two fit equally well the earlier wins, since a comma may also be a decimal mark.
_SEPARATORS = "\t;|, "
_SAMPLE_LENGTH = 2**20
#: In lines.
_LONG = 20_000
EMPTY = "is empty. It needs a header and at least one row."
_SPLIT_IT = "Keep only the rows and columns that are needed."

#: Whether a cell is the name of a column that the reader is looking for.
Wanted = Callable[[str], bool]


class Layout(Description):
    """What the user may say of any table, where it can't be told from the file."""

    sheet: Name | None = None
    encoding: Name | None = None
    separator: Annotated[str, StringConstraints(pattern=r"^[\t -!#-~]$")] | None = None
    decimal: Literal[".", ","] | None = None


@dataclass
class Cells:
    #: Its index is the row's number, as a spreadsheet shows it. An empty cell is "".
    frame: pd.DataFrame
    #: Empty for text with one column, and None for what is not text.
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    #: Why some letters could not be read. That matters only if they turn out to be needed.
    garbled: str | None = None
    #: Whether empty rows were dropped from below the header, and not only from the end.
    had_empty_rows: bool = False
    #: For long text, `frame` is only its top at first; this reads all from a given row on.
    read_from: Callable[[int], pd.DataFrame] | None = None
    #: The decimal mark, where that has already turned cells into numbers.
    decimal: str | None = None


def read_cells(path: Path, layout: Layout, wanted: Wanted) -> Cells:
    if os.path.isfile(path) and (size := os.path.getsize(path)) <= MAX_TABLE_BYTES:
        require_memory(8 * size, "is large", _SPLIT_IT)
    data = read_bytes(path, MAX_TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or an encrypted workbook. Save it as .xlsx or as CSV.")
    if data.startswith(b"PK\x03\x04"):
        cells = _from_workbook(data, layout.sheet, wanted)
    elif layout.sheet is not None:
        raise InputError("is not a workbook, so it has no sheets. Leave out `sheet`.")
    else:
        cells = _from_text(data, layout, wanted)
    cells.frame.index += 1
    return cells


def count_wanted(row: Iterable[Any], wanted: Wanted) -> int:
    return sum(isinstance(c, str) and bool(c.strip()) and wanted(c) for c in row)


def _from_text(data: bytes, layout: Layout, wanted: Wanted) -> Cells:
    garbled = None
    try:
        text, note = decode(data, layout.encoding)
    except UnknownEncodingError as error:
        if b"\0" in data:
            raise InputError("is neither text nor a workbook. Save it as CSV or .xlsx.") from None
        text, note = unify_line_ends(data.decode("utf-8", "replace")), None
        garbled = f"{error} Or name its code page with the option `encoding`, such as 'cp1251'."
    if text.startswith("```"):  # copied with the fence of a code block
        text = re.sub(r"(?m)^```.*$", "", text)
    separator = layout.separator
    if declared := re.match(r'"?sep=([\t -~])"?\n', text):
        separator = separator or declared[1]
        text = text[declared.end() - 1 :]
    if not text or text.isspace():
        raise InputError(EMPTY)
    sample = text[:_SAMPLE_LENGTH]
    separator = separator or _separator(sample, wanted)
    width = max(map(len, _top_rows(sample, separator)), default=1)
    lines = text.count("\n")
    data = text.encode()
    _check_size(lines + 1, width, 6 * len(data))
    is_long = lines > _LONG
    frame = _split(data, separator, width, nrows=_LONG // 2 if is_long else None)
    cells = Cells(frame, separator if width > 1 else "", [note] if note else [], garbled)
    if is_long:
        cells.read_from = partial(_read_long, cells, data, separator, layout.decimal)
    else:
        _note_line_breaks(cells, len(frame), lines)
    return cells


def _read_long(cells: Cells, data: bytes, separator: str, mark: str | None, first: int) -> Any:
    """The same cells, but columns that start with plain numbers are parsed as they are read.

    That takes a third of the time and memory. Where other text turns up, pandas leaves it as it is.
    """
    top = cells.frame.loc[first:].iloc[: 2 * TOP_ROWS]
    mark = mark or ("." if separator == "," else shown_mark(top.to_numpy().ravel()))
    plain = re.compile(rf"(-?(0|[1-9]\d*)([{mark}]\d+)?)?" if mark else r"(?!)")
    texts = {j: object for j, column in top.items() if not all(map(plain.fullmatch, column))}
    options = {"skiprows": first - 1, "dtype": texts, "decimal": mark or "."}
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        frame = _split(data, separator, top.shape[1] - 1, **options)
    frame.index += first
    cells.decimal = mark
    _note_line_breaks(cells, frame.index[-1], data.count(b"\n"))
    return frame


def _note_line_breaks(cells: Cells, rows: int, lines: int) -> None:
    if rows < lines:
        cells.notes.append("Some cells in quotes run over several lines; each counts as one cell.")


def _top_rows(sample: str, separator: str) -> list[list[str]]:
    rows = csv.reader(io.StringIO(sample), delimiter=separator, skipinitialspace=True)
    try:
        return [row for row in islice(rows, 2 * TOP_ROWS) if row]
    except csv.Error:  # a cell too long to be one
        return []


def _separator(sample: str, wanted: Wanted) -> str:
    """The one that brings out most of the wanted names, and then the most even rows."""

    def score(separator: str) -> tuple[int, bool, int]:
        if not (rows := _top_rows(sample, separator)):
            return -1, False, 0
        width, even = Counter(map(len, rows)).most_common(1)[0]
        headers = (row for row in rows[:TOP_ROWS] if width <= len(row) <= MAX_COLUMNS)
        names = max((count_wanted(row, wanted) for row in headers), default=0)
        if separator == " ":  # titles and names hold spaces too
            is_table = even == len(rows) and width > 1
            return names if is_table else 0, False, 0
        return names, width > 1, even

    return max(_SEPARATORS, key=score)


def _split(data: bytes, separator: str, width: int, dtype: Any = object, **options: Any) -> Any:
    try:
        return pd.read_csv(
            io.BytesIO(data),
            sep=separator,
            header=None,
            names=range(width + 1),  # a spare column shows the rows that are too long
            dtype=dtype,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            **options,
        )
    except pd.errors.ParserError as error:
        if long := re.search(r"in line (\d+), saw", str(error)):
            raise InputError(too_many_cells(int(long[1]), separator)) from None
        start = re.search(r"starting at row (\d+)", str(error))
        where = f"in row {int(start[1]) + 1} " if start else ""
        raise InputError(f"a quote {where}is never closed. Close it or remove it.") from None


def too_many_cells(row: int, separator: str) -> str:
    cure = f", or put quotes round any cell that holds {separator!r}" if separator else ""
    return f"row {row} has more cells than the header has names. Name every column{cure}."


def _check_size(rows: int, width: int, text_bytes: int) -> None:
    if width > MAX_COLUMNS:
        raise TooLargeError(f"has more than {MAX_COLUMNS:,} columns. {_SPLIT_IT}")
    require_memory(24 * rows * (width + 1) + text_bytes, f"has {rows:,} rows", _SPLIT_IT)


def _from_workbook(data: bytes, name: str | None, wanted: Wanted) -> Cells:
    import openpyxl

    def opened(data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)

    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if size > MAX_TABLE_BYTES:
            raise TooLargeError(f"unpacks to more than {MAX_TABLE_BYTES >> 20} MB. {_SPLIT_IT}")
        require_memory(4 * size, "is a large workbook", _SPLIT_IT)
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it drops
            book = opened(data_only=False)
            name = _choose_sheet(book, name, wanted)
            rows = _values(book[name], lambda: opened(data_only=True)[name])
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(
            f"is not an .xlsx workbook, or is damaged ({error}). Save it again as .xlsx or CSV."
        ) from None
    width = max(map(len, rows), default=0)
    _check_size(len(rows), width, 0)
    frame = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    notes = [f"Read the sheet {name!r}."] if len(book.worksheets) > 1 else []
    return Cells(frame.where(frame.notna(), ""), notes=notes)


def _choose_sheet(book: Any, name: str | None, wanted: Wanted) -> str:
    titles = [sheet.title for sheet in book.worksheets]
    if name is not None:
        for title in titles:
            if title.strip().casefold() == name.strip().casefold():
                return title
        raise InputError(f"has no sheet {name!r}. {suggest(name, titles)}")
    tops = {s.title: list(islice(_rows(s, values_only=True), TOP_ROWS)) for s in book.worksheets}
    filled = [title for title, rows in tops.items() if any(map(any, rows))]
    fitting = [title for title in filled if any(count_wanted(r, wanted) for r in tops[title])]
    if len(choices := fitting or filled or titles[:1]) > 1:
        listed = ", ".join(map(repr, choices))
        raise InputError(f"has several sheets: {listed}. Name one with the option `sheet`.")
    return choices[0]


def _rows(sheet: Any, values_only: bool = False) -> Iterable[Sequence[Any]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    return sheet.iter_rows(values_only=values_only)


def _values(sheet: Any, calculated: Callable[[], Any]) -> list[list[Any]]:
    """A formula gives its stored result. With none it stays text, and is not taken as empty."""
    rows, formulas = [], set()
    for i, row in enumerate(_rows(sheet)):
        rows.append([cell.value for cell in row])
        formulas |= {(i, j) for j, cell in enumerate(row) if cell.data_type == "f"}
        while rows[-1] and rows[-1][-1] is None:  # cells that only have a style
            rows[-1].pop()
    for i, row in enumerate(_rows(calculated()) if formulas else ()):
        for j, cell in enumerate(row):
            if (i, j) in formulas and (cell.value is not None or cell.data_type != "n"):
                rows[i][j] = cell.value
    return rows
