"""The one way in for tables: a CSV file, a workbook or a DataFrame, as named columns."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError, in_source, suggest, tell
from maintmodels.core.validation import brief
from maintmodels.io.tables.cells import Cells, Layout, Wanted, read_cells
from maintmodels.io.tables.headers import split_header
from maintmodels.io.tables.numerals import (
    is_missing,
    is_number,
    marked,
    parse_number,
    parse_numbers,
    shown_mark,
)

#: In place of a column's name: the table has no such column.
NONE = "none"

#: Rows that are looked at to tell what a column holds.
_SAMPLE = 200
#: Where no number shows the decimal mark: what is usual, by the separator and the mark in doubt.
_USUAL_MARKS: dict[tuple[str | None, str], str] = {(",", ","): ".", (";", ","): ",", ("", "."): "."}


def key(name: str) -> str:
    """A name without regard to letter case, or to how its words are set apart."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def stem(name: str) -> str:
    """The same, without a unit in brackets and whatever follows that."""
    return key(re.split(r"(?<=.)[\[(]", name)[0])


class Sheet:
    """Columns go by their position, since names may repeat. `notes` says what was left aside."""

    def __init__(
        self, cells: Cells, names: Sequence[str], units: Sequence[str], decimal: str | None
    ) -> None:
        self.names = list(names)
        self.notes = cells.notes
        self.rows = cells.frame.index
        self._cells, self._units, self._decimal = cells, units, decimal
        self.had_empty_rows = cells.had_empty_rows
        #: Those with a name.
        self.columns = [column for column, name in enumerate(names) if name]

    def find(self, name: str) -> int:
        """The column that the user named."""
        for form, sought in ((str, name), (key, key(name)), (stem, key(name))):
            found = [c for c in self.columns if form(self.names[c]) == sought]
            if len(found) > 1:
                raise InputError(f"{name!r} may mean {self.listed(found)}. Name or rename one.")
            if found:
                return found[0]
        self._check_legible(self.names)
        shown = [re.split(r" ?\[", self.names[c])[0] or self.names[c] for c in self.columns]
        raise InputError(f"has no column {name!r}. {suggest(name, shown)}")

    def named(self, *stems: str) -> list[int]:
        return [column for column in self.columns if stem(self.names[column]) in stems]

    def listed(self, columns: Sequence[int], joint: str = " or ") -> str:
        names = joint.join(repr(self.names[c]) for c in columns[:20])
        return f"{names} ..." if len(columns) > 20 else names

    def lacks(self, name: str, cure: str = "") -> InputError:
        found = self.listed(self.columns, ", ")
        return InputError(f"has no column {name!r}, only {found}. Add it{cure}.")

    def note_unused(self, columns: Sequence[int]) -> None:
        if columns:
            self.notes.append(f"Columns that were not used: {self.listed(columns, ', ')}.")

    def unit(self, column: int) -> str:
        """From a row of units, or from brackets in the name."""
        inside = re.search(r"[\[(](.*?)[\])]", self._units[column] or self.names[column])
        return (inside[1] if inside else self._units[column]).strip()

    def cells(self, column: int) -> Any:
        cells = self._cells.frame.iloc[:, column]
        is_plain = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biuf"
        return cells.to_numpy(None if is_plain else object)

    def sample(self, column: int) -> list[Any]:
        """Some cells that are not empty."""
        cells = self._cells.frame.iloc[:, column]
        spread = cells.iloc[:: max(len(cells) // _SAMPLE, 1)].tolist()
        return [cell for cell in spread if not is_missing(cell)]

    def holds_numbers(self, column: int) -> bool:
        sample = self.sample(column)
        return sum(map(is_number, sample)) > len(sample) / 2

    def texts(self, column: int) -> tuple[Any, list[str]]:
        """For each row a position among the distinct texts, and those."""
        cells = self.cells(column)
        try:
            codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        except TypeError:  # lists in a DataFrame
            codes, distinct = pd.factorize(np.array([str(cell) for cell in cells], dtype=object))
        merged, texts = pd.factorize(np.array([_text(c) for c in distinct.tolist()], dtype=object))
        self._check_legible(texts)
        return merged[codes], list(texts)

    def numbers(self, column: int) -> Floats:
        """NaN where a cell is empty or no number; `complaint` says which."""
        cells = self.cells(column)
        return parse_numbers(cells, self._mark(column, cells) if cells.dtype == object else ".")

    def checked_numbers(self, column: int, may_be_empty: bool = False) -> Floats:
        values, cells = self.numbers(column), self.cells(column)
        for i in np.flatnonzero(np.isnan(values)):
            if not (may_be_empty and is_missing(cells[i])):
                raise InputError(f"{self.complaint(column, i)}. Mend that cell.")
        return values

    def complaint(self, column: int, i: int | np.integer, problem: str = "is not a number") -> str:
        """Of the cell at position i."""
        cell = self._cells.frame.iloc[i, column]
        what = "has no value" if is_missing(cell) else f"holds {brief(cell)}, which {problem}"
        if isinstance(cell, str) and cell.startswith("="):
            what += " (a formula needs its result stored: open the workbook and save it)"
        return f"row {self.rows[i]}: the column {self.names[column]!r} {what}"

    def refuse(self, column: int, is_bad: Any, problem: str, cure: str) -> None:
        """An error for the first of these cells, if there is one."""
        if is_bad.any():
            raise InputError(f"{self.complaint(column, is_bad.argmax(), problem)}. {cure}")

    def _mark(self, column: int, cells: Any) -> str:
        separator = self._cells.separator
        if self._decimal:
            return self._decimal
        doubtful = marked(cells, "," if separator in (",", " ") else ".,")
        if (cell := next(filter(is_number, doubtful), None)) is None:
            return "."
        others = [cell for c in self.columns if c != column for cell in self.sample(c)]
        if mark := shown_mark(cells) or self._cells.decimal or shown_mark(others):
            return mark
        problem = f"{cell.strip()!r} in the column {self.names[column]!r}"
        cure = 'set the option `decimal` to "." or ","'
        if mark := _USUAL_MARKS.get((separator, "," if "," in cell else ".")):
            number = parse_number(cell, mark)
            self.notes.append(f"{problem} was read as {number:g}. If that is wrong, {cure}.")
            return mark
        raise InputError(
            f"{problem} may have decimals or thousands, and no other number shows which. "
            f"To name the decimal mark, {cure}."
        )

    def _check_legible(self, texts: Sequence[str]) -> None:
        if self._cells.garbled and any("\ufffd" in text for text in texts):
            raise InputError(self._cells.garbled)


@contextmanager
def reading(source: Any, layout: Layout, wanted: Wanted) -> Iterator[Sheet]:
    """Errors in the block get the file's name, and notes that are left become warnings."""
    is_file = isinstance(source, str | PathLike)
    label = str(source) if is_file else "The table"
    try:
        if is_file:
            cells = read_cells(Path(source), layout, wanted)
            names, units = split_header(cells, wanted)
        else:
            cells = Cells(_as_frame(source))
            names = [_text(name) or "column 1" for name in cells.frame.columns]
            units = [""] * len(names)
        if cells.frame.empty:
            raise InputError("has no rows of data. Add some below the header.")
        yield Sheet(cells, names, units, layout.decimal)
    except InputError as error:
        raise in_source(label, error) from None
    for note in cells.notes:
        tell(label, note)


def _as_frame(source: Any) -> pd.DataFrame:
    if not isinstance(source, pd.DataFrame | pd.Series | Mapping | list | tuple | np.ndarray):
        raise InputError(f"must be a file or a DataFrame, not {brief(source)}.")
    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"can't be made into a DataFrame: {error}.") from None
    is_telling = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex)
    if is_telling and not set(frame.index.names) & set(frame.columns):
        return frame.reset_index()
    return frame


def _text(cell: Any) -> str:
    if not isinstance(cell, str):
        is_whole = isinstance(cell, float) and cell.is_integer()
        return "" if is_missing(cell) else str(int(cell) if is_whole else cell)
    text = " ".join(unicodedata.normalize("NFC", cell).split())
    return re.sub(r"^'(?=[=+@-])", "", text)  # how a CSV file keeps a formula as text
