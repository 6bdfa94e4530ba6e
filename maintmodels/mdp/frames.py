"""Solved policies as tables of states and actions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from maintmodels.core.errors import TooLargeError
from maintmodels.core.limits import require_memory
from maintmodels.core.validation import ROUNDING
from maintmodels.mdp.model import MDP
from maintmodels.mdp.process import Record
from maintmodels.replacement.exact.ages import DOWN
from maintmodels.replacement.exact.tables import GroupTable, Members
from maintmodels.replacement.model import Replacement
from maintmodels.system.components import FAILED

MAX_POLICY_ROWS = 20_000_000
_BYTES_A_CELL = 32


def replacement_frame(
    model: Replacement, tables: Sequence[GroupTable], period: int | None
) -> pd.DataFrame:
    """A row for each state that can be reached, with a column for each part.

    Groups of parts that nothing couples have rows of their own, in which the other parts are empty.
    """
    count = model.periods or max(len(table.stages) for table in tables)
    if model.periods is None and any(count % len(table.stages) for table in tables):
        count = int(np.lcm.reduce([len(table.stages) for table in tables]))
    periods = range(count) if period is None else [model.checked_period(period)]
    rows = sum(
        len(table.copies) * table.stages[t % len(table.stages)].record.codes.size
        for table in tables
        for t in periods
    )
    _check_size(rows, len(model.parts) + 3)
    pieces = [
        _group_frame(model, table, members, t)
        for t in periods
        for table in tables
        for members in table.copies
    ]
    frame = pd.concat(pieces, ignore_index=True)
    axes = sorted(column for column in frame.columns if isinstance(column, tuple))
    titles = [" | ".join(model.parts[i].name for i in positions) for positions in axes]
    # A part may be called "period" too.
    titles = [f"{t} (state)" if t in ("period", "replace", "chance") else t for t in titles]
    frame = frame[["period", *axes, "replace", "chance"]]
    return _tidy(frame.set_axis(["period", *titles, "replace", "chance"], axis=1))


def mdp_frame(mdp: MDP, records: Sequence[Record], periods: Sequence[int]) -> pd.DataFrame:
    _check_size(len(periods) * records[0].codes.size, 4)

    def named(numbers: Any, names: Sequence[str] | None) -> Any:
        return numbers if names is None else np.array(names, dtype=object)[numbers]

    pieces = []
    for t in periods:
        rows, codes, chances = _choices(records[t % len(records)])
        columns = {"state": named(rows, mdp.state_names), "action": named(codes, mdp.action_names)}
        pieces.append(pd.DataFrame({"period": t, **columns, "chance": chances}))
    return _tidy(pd.concat(pieces, ignore_index=True))


def _check_size(rows: int, columns: int) -> None:
    subject, advice = f"The policy's table has {rows:,} rows", "Ask for one `period`."
    if rows > MAX_POLICY_ROWS:
        raise TooLargeError(f"{subject}, past the limit of {MAX_POLICY_ROWS:,}. {advice}")
    require_memory(_BYTES_A_CELL * rows * columns, subject, advice)


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns="chance") if (frame["chance"] == 1).all() else frame


def _choices(record: Record) -> tuple[Any, Any, Any]:
    """The row, code and chance of each choice. A dead end has none, a randomised state several."""
    mixed = np.empty((0, 3)) if record.mixtures is None else record.mixtures
    is_plain = record.codes != np.iinfo(record.codes.dtype).max
    is_plain[mixed[:, 0].astype(int)] = False
    rows = np.append(np.flatnonzero(is_plain), mixed[:, 0].astype(int))
    codes = np.append(record.codes[is_plain].astype(np.int64), mixed[:, 1].astype(int))
    chances = np.append(np.ones(is_plain.sum()), mixed[:, 2])
    order = np.argsort(rows, kind="stable")
    return rows[order], codes[order], chances[order]


def _group_frame(model: Replacement, table: GroupTable, members: Members, t: int) -> pd.DataFrame:
    """The column of an axis goes by the positions of its parts."""
    stage = table.stages[t % len(table.stages)]
    rows, codes, chances = _choices(stage.record)
    cells = rows if stage.record.cells is None else stage.record.cells[rows]
    slots = np.unravel_index(cells, [len(states) for states in stage.states])
    columns: dict[Any, Any] = {"period": t}
    is_sound = np.ones(len(rows), dtype=bool)
    for axis, (positions, states) in enumerate(zip(members, stage.states, strict=True)):
        is_sound &= states[slots[axis]] <= table.trusted[axis] * (1 + ROUNDING)
        is_condition = model.parts[positions[0]].condition is not None
        labels = [_label(state, is_condition, len(positions) > 1) for state in states.tolist()]
        columns[tuple(positions)] = np.array(labels, dtype=object)[slots[axis]]
    distinct, place = np.unique(codes, return_inverse=True)
    sets = np.fromiter((_names(model, members, code) for code in distinct.tolist()), dtype=object)
    return pd.DataFrame(columns | {"replace": sets[place], "chance": chances})[is_sound]


def _label(state: float, is_condition: bool, is_pool: bool) -> Any:
    if is_pool:
        return f"some {FAILED}" if state == DOWN else f"none {FAILED}"
    return FAILED if state == DOWN else int(state) if is_condition else float(f"{state:.12g}")


def _names(model: Replacement, members: Members, code: int) -> tuple[str, ...]:
    chosen = sorted(list(positions) for axis, positions in enumerate(members) if code >> axis & 1)
    return tuple(
        model.parts[positions[0]].name if len(positions) == 1 else f"those that {FAILED}"
        for positions in chosen
    )
