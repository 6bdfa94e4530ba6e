"""Solved decisions as tables that describe themselves.

A table lists the ages along its own axes, so reading it needs no knowledge of how the engine
laid them out. That is what lets a saved result outlive changes to the engine.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats, Sets
from maintmodels.core.validation import ROUNDING
from maintmodels.mdp.process import Record
from maintmodels.replacement.exact.ages import DOWN
from maintmodels.replacement.exact.listing import kept_slots
from maintmodels.replacement.exact.subsystem import Subsystem
from maintmodels.system.components import FAILED, PartState

#: For each axis, the positions in the model of its parts.
Members = Sequence[Sequence[int]]


@dataclass(frozen=True)
class StageTable:
    #: For each axis, its states: ages, `DOWN`, or the numbers of conditions.
    states: Sequence[Floats]
    record: Record
    #: With `record.onward`: each state's post-decision slot if kept, and the slots of each axis.
    kept: Sequence[Any] = ()
    post_shape: Sequence[int] = ()


@dataclass(frozen=True)
class GroupTable:
    """The decisions for a group of coupled parts, and for any copies of it."""

    copies: Sequence[Members]
    #: For each axis: older parts count as this old, and the table is sound up to that age.
    caps: Sequence[float]
    trusted: Sequence[float]
    stages: Sequence[StageTable]

    def look_up(self, members: Members, state: Sequence[PartState], t: int) -> "Entry | None":
        """The table's entry for a state of the whole plant, if it has a sound one."""
        stage, slots = self.stages[t % len(self.stages)], []
        for axis, (positions, states) in enumerate(zip(members, stage.states, strict=True)):
            own = [state[i] for i in positions]
            value = DOWN if FAILED in own else float(own[0])
            if value > self.trusted[axis] * (1 + ROUNDING):
                return None
            value = min(value, self.caps[axis])
            slots.append(slot := int(np.abs(states - value).argmin()))
            if abs(states[slot] - value) > 1e-11 * abs(value):
                return None
        cell = np.ravel_multi_index(slots, [len(states) for states in stage.states])
        (row,) = rows_of(stage.record.cells, np.array([cell]))
        return None if row < 0 else Entry(stage, members, state, slots, int(row))


@dataclass(frozen=True)
class Entry:
    stage: StageTable
    members: Members
    state: Sequence[PartState]
    slots: Sequence[int]
    row: int

    def chances(self) -> dict[tuple[int, ...], float]:
        """The positions of the parts to replace, with the chance of each such set."""
        return {
            self._positions(code): chance
            for code, chance in self.stage.record.probabilities(self.row).items()
        }

    def onward(self, sets: Sets) -> Floats:
        """The discounted cost from the next period on, after each set."""
        record, cells = self.stage.record, np.zeros(len(sets), dtype=np.int64)
        assert record.onward is not None
        for axis, positions in enumerate(self.members):
            kept = max(self.stage.kept[axis][self.slots[axis]], 0)
            slots = np.where(sets[:, positions[0]], 0, kept)
            cells = cells * self.stage.post_shape[axis] + slots
        rows = rows_of(record.post_cells, cells)
        return np.where(rows < 0, np.inf, record.onward[rows])

    def _positions(self, code: int) -> tuple[int, ...]:
        """Of a pool, only the parts that have failed are replaced."""
        chosen = [positions for axis, positions in enumerate(self.members) if code >> axis & 1]
        return tuple(
            i for axis in chosen for i in axis if len(axis) == 1 or self.state[i] == FAILED
        )


def table_of(
    group: Subsystem, copies: Sequence[Sequence[int]], records: Sequence[Record]
) -> GroupTable:
    """`copies` lists the parts of each copy of the group; only single parts have several."""
    stages = []
    for t, record in enumerate(records):
        states = [track.states(t) for track in group.tracks]
        if record.onward is None:
            stages.append(StageTable(states, record))
            continue
        axes = group.layer(t).axes
        kept = [axis.kept if record.post_cells is None else kept_slots(axis) for axis in axes]
        stages.append(StageTable(states, record, kept, [len(axis.running) for axis in axes]))
    members: list[Members] = [group.members, *([positions] for positions in copies[1:])]
    caps = [float(track.cap) for track in group.tracks]
    return GroupTable(members, caps, [float(track.trusted) for track in group.tracks], stages)


def rows_of(listed: Any, cells: Any) -> Any:
    """The place of each cell among those listed, or -1. None lists all cells."""
    if listed is None:
        return cells
    rows = np.minimum(np.searchsorted(listed, cells), len(listed) - 1)
    return np.where(listed[rows] == cells, rows, -1)
