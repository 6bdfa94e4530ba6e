"""A solved replacement policy as a table of states and actions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from maintmodels.core.validation import ROUNDING
from maintmodels.mdp.frames import check_rows, choices_of, tidy
from maintmodels.replacement.exact.ages import DOWN
from maintmodels.replacement.exact.tables import GroupTable, Members
from maintmodels.replacement.model import Replacement
from maintmodels.system.components import FAILED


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
    check_rows(rows, len(model.parts) + 3)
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
    return tidy(frame.set_axis(["period", *titles, "replace", "chance"], axis=1))


def _group_frame(model: Replacement, table: GroupTable, members: Members, t: int) -> pd.DataFrame:
    """The column of an axis goes by the positions of its parts."""
    stage = table.stages[t % len(table.stages)]
    rows, codes, chances = choices_of(stage.record)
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
