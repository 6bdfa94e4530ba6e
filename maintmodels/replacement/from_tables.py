"""The tables of an exact method as a batch policy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats, joined_ranges
from maintmodels.replacement.adapters import Adapter
from maintmodels.replacement.dynamics import Dynamics, States, Tables
from maintmodels.replacement.exact.ages import DOWN
from maintmodels.replacement.exact.tables import GroupTable, StageTable, rows_of
from maintmodels.replacement.policy import BatchPolicy, Mixture


class FromTables(Adapter):
    """Reads solved tables for many states at once.

    Their first stage is the period `first`. States that they lack go to `otherwise`.
    """

    _name, _effort = "solved", 3.0

    def __init__(
        self, plant: Dynamics, tables: Sequence[GroupTable], otherwise: BatchPolicy,
        repair: bool = False, positions: Sequence[int] | None = None, first: int = 0,
    ) -> None:  # fmt: skip
        super().__init__(plant, repair)
        self._tables, self._otherwise, self._first = tables, otherwise, first
        #: Where each part of the tables' own model is in this one.
        self._positions = np.array(positions or range(plant.parts))
        self.cycle_length = math.lcm(plant.cycle, len(tables[0].stages))
        self._is_random = any(s.record.mixtures is not None for t in tables for s in t.stages)

    def _wishes(self, now: Tables, period: int, states: States) -> Mixture:
        rows, chances = np.arange(len(states)), np.ones(len(states))
        sets, is_lacking = np.zeros(states.shape, dtype=bool), np.zeros(len(states), dtype=bool)
        for table in self._tables:
            stage = table.stages[(period - self._first) % len(table.stages)]
            for copy in table.copies:
                members = [self._positions[list(axis)] for axis in copy]
                found = self._look_up(now, table, stage, members, states)
                is_lacking |= found < 0
                source, codes, shares = _codes(stage, found[rows])
                if len(source) > len(rows):
                    rows, sets, chances = rows[source], sets[source], chances[source] * shares
                for axis, own in enumerate(members):
                    sets[:, own] = (codes >> axis & 1 > 0)[:, None]
                    if len(own) > 1:  # of a pool, only the parts that have failed
                        sets[:, own] &= states[:, own][rows] == self._plant.first[own]
        if not is_lacking.any():
            return Mixture(rows, sets, chances)
        lacking, kept = np.flatnonzero(is_lacking), ~is_lacking[rows]
        other = self._otherwise._mix(now, period, states[lacking])
        rows = np.append(rows[kept], lacking[other.rows])
        order = np.argsort(rows, kind="stable")
        sets, chances = np.vstack([sets[kept], other.sets]), np.append(chances[kept], other.chances)
        return Mixture(rows[order], sets[order], chances[order])

    def _look_up(
        self, now: Tables, table: GroupTable, stage: StageTable, members: Any, states: States
    ) -> States:
        """The row of each state in the stage's record, or -1."""
        plant = self._plant
        cells, is_held = np.zeros(len(states), dtype=np.int64), np.ones(len(states), dtype=bool)
        for own, listed, cap in zip(members, stage.states, table.caps, strict=True):
            if len(own) > 1:
                ages = np.array([DOWN, 0.0])
                slots = (states[:, own] != plant.first[own]).all(axis=1).astype(int)
            else:
                first = plant.first[own[0]]
                ages = np.minimum(now.states[first : first + plant.sizes[own[0]]], cap)
                slots = states[:, own[0]] - first
            places = nearest(listed, ages)
            is_held &= (np.abs(listed[places] - ages) <= 1e-9 * np.abs(ages))[slots]
            cells = cells * len(listed) + places[slots]
        found = np.where(is_held, rows_of(stage.record.cells, cells), -1)
        codes = stage.record.codes
        return np.where(codes[found] == np.iinfo(codes.dtype).max, -1, found)


def nearest(listed: Floats, values: Floats) -> States:
    """For each value, the place of the nearest among those `listed` in order."""
    return np.searchsorted((listed[1:] + listed[:-1]) / 2, values)


def _codes(stage: StageTable, found: States) -> tuple[States, States, Floats]:
    """Each code that is used in the rows `found`: which of those it is for, and its chance."""
    codes, mixed = stage.record.codes[found].astype(np.int64), stage.record.mixtures
    if mixed is None or not len(mixed):
        return np.arange(len(found)), codes, np.ones(len(found))
    mixed = mixed[np.argsort(mixed[:, 0], kind="stable")]
    begin, end = (np.searchsorted(mixed[:, 0], found, side) for side in ("left", "right"))
    source, entry = joined_ranges(begin, np.maximum(end - begin, 1))
    is_mixed, picked = (end > begin)[source], mixed[np.minimum(entry, len(mixed) - 1)]
    codes = np.where(is_mixed, picked[:, 1].astype(np.int64), codes[source])
    return source, codes, np.where(is_mixed, picked[:, 2], 1.0)
