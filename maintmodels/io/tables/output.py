"""Answers as CSV files and workbooks, in which text never turns into a formula."""

import json
import math
import re
from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Any

import pandas as pd

from maintmodels.core.atomic import replacing
from maintmodels.core.errors import InputError, TooLargeError, suggest
from maintmodels.core.policy import Policy
from maintmodels.core.reports import Report, plain
from maintmodels.core.validation import brief

#: What one sheet of a workbook can hold.
_MOST_ROWS, _MOST_COLUMNS, _MOST_LETTERS = 2**20, 2**14, 2**15 - 1


def write(thing: Any, path: Path, format: str, **options: Any) -> None:
    """A workbook gets every table, unless `table` names one; `period` narrows a policy."""
    if unknown := options.keys() - {"table", "period"}:
        key = min(unknown)
        raise InputError(f"{key}: unknown option. {suggest(key, ['table', 'period'])}")
    frames = _frames(thing, options.get("table"), options.get("period"), every=format == "xlsx")
    with replacing(path) as draft:
        if format == "xlsx":
            _write_workbook(frames, draft)
        else:
            _write_csv(next(iter(frames.values())), draft)


def _frames(thing: Any, table: str | None, period: int | None, every: bool) -> dict[str, Any]:
    if isinstance(thing, Report):
        names = [*thing.tables, "summary"] if every and not table else [table]
        return {name or "table": thing.to_frame(name, period=period) for name in names}
    if isinstance(thing, Policy) and table in (None, "policy"):
        return {"policy": thing.to_frame(period)}
    if isinstance(thing, Mapping) and thing and all(isinstance(v, Report) for v in thing.values()):
        table = table or "summary"
        groups = {name: report.to_frame(table, period=period) for name, report in thing.items()}
        return {table: pd.concat(groups, names=["group", None]).droplevel(1).reset_index()}
    if not isinstance(thing, pd.DataFrame | pd.Series):
        raise InputError(
            "A table is written from a result, policy, simulation, comparison, fit or DataFrame, "
            f"not from {brief(thing)}."
        )
    if table is not None or period is not None:
        raise InputError("A DataFrame is one table. Leave out `table` and `period`.")
    frame = pd.DataFrame(thing)
    is_numbered = not any(frame.index.names) and frame.index.dtype.kind in "iu"
    return {"table": frame if is_numbered else frame.reset_index(allow_duplicates=True)}


def _cell(value: Any) -> Any:
    """A number, a truth value, a date, text, or None."""
    if pd.isna(value) is True:
        return None
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    value = plain(value)
    if isinstance(value, list) and not any(isinstance(item, list | dict) for item in value):
        return "; ".join("" if item is None else str(item) for item in value)
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    has_zone = isinstance(value, datetime) and value.tzinfo is not None
    return value if isinstance(value, int | float | date) and not has_zone else str(value)


def _write_csv(frame: pd.DataFrame, path: Path) -> None:
    def inert(value: Any) -> Any:
        # CSV has no types. A leading apostrophe is how spreadsheets are told that a cell is text.
        cell = _cell(value)
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) else cell

    def column(cells: pd.Series) -> Any:
        if cells.dtype.kind in "biuf":
            return cells.array
        return pd.array([inert(cell) for cell in cells], dtype=object)

    safe = pd.DataFrame({j: column(cells) for j, (_, cells) in enumerate(frame.items())})
    text = safe.to_csv(index=False, header=[*map(inert, frame.columns)], lineterminator="\n")
    # Without a byte-order mark, Excel takes the file to be in the local code page.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))


def _write_workbook(frames: Mapping[str, pd.DataFrame], path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    def typed(sheet: Any, value: Any) -> Any:
        if not isinstance(cell := _cell(value), str):
            return cell
        text = ILLEGAL_CHARACTERS_RE.sub(lambda found: repr(found[0])[1:-1], cell)
        if len(text) > _MOST_LETTERS:
            text = text[: _MOST_LETTERS - 3] + "..."
        cell = WriteOnlyCell(sheet, text)
        cell.data_type, cell.quotePrefix = "s", text.startswith("=")
        return cell

    for name, frame in frames.items():
        if len(frame) >= _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
            size = f"{len(frame):,} rows and {frame.shape[1]:,} columns"
            raise TooLargeError(f"The table {name!r} has {size}: too many for a sheet. Write CSV.")
    book = Workbook(write_only=True)
    for name, frame in frames.items():
        sheet = book.create_sheet(re.sub(r"[\\/*?:\[\]]", " ", name)[:31])
        sheet.freeze_panes = "A2"
        sheet.append([typed(sheet, title) for title in frame.columns])
        for row in frame.itertuples(index=False, name=None):
            sheet.append([typed(sheet, value) for value in row])
    book.save(path)
