"""The entries of a `.pomdp` file, where a later one replaces an earlier one, also through `*`.

Wildcards are never written out. Entries are grouped by where their wildcards stand, and a cell
takes the value of the latest entry, over all groups, that covers it.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.errors import TooLargeError
from maintmodels.core.limits import require_memory

#: Entries of T, of O or of R, once the wildcards of those that are not 0 are written out.
MAX_ENTRIES = 50_000_000

#: A number for each position, or None for `*`.
Index = Sequence[int | None]


class _Group(NamedTuple):
    """With the latest entry for each key, in the order of the keys."""

    keys: Ints
    turns: Ints
    values: Floats


class Entries:
    def __init__(self, letter: str, shape: tuple[int, ...]) -> None:
        self.letter, self.shape = letter, shape
        self._strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        #: By which positions are given: rows of key, turn and value; and blocks of the same.
        self._single: dict[tuple[bool, ...], list[tuple[int, int, float]]] = defaultdict(list)
        self._blocks: dict[tuple[bool, ...], list[tuple[Any, ...]]] = defaultdict(list)
        #: The line of each turn. Turn 0 is "what is not given is 0".
        self.lines = [0]
        self._stored = 0

    def put(self, index: Index, value: float, line: int) -> None:
        """Positions past the end of `index` are wildcards."""
        given, key = self._key(index)
        self._single[given + (False,) * (len(self.shape) - len(index))].append(
            (key, len(self.lines), value)
        )
        self.lines.append(line)

    def put_block(self, index: Index, cells: Sequence[Ints], values: Floats, line: int) -> None:
        """These cells of the positions that follow `index`, and 0 in all others."""
        self.put(index, 0.0, line)
        self._stored += len(values)
        check_count(self._stored, f"line {line}: {self.letter}")
        given, key = self._key(index)
        strides = self._strides[len(index) :]
        keys = key + sum(own * stride for own, stride in zip(cells, strides, strict=False))
        given += tuple(axis < len(cells) for axis in range(len(strides)))
        self._blocks[given].append((keys, np.full(len(values), len(self.lines)), values))
        self.lines.append(line)

    def depends_on(self, axis: int) -> bool:
        return any(given[axis] for given in self._groups)

    def look_up(self, cells: Sequence[Any]) -> tuple[Floats, Ints]:
        """The value of each cell, and the turn at which it was given."""
        values, turns = np.zeros(len(cells[0])), np.zeros(len(cells[0]), dtype=np.int64)
        for given, group in self._groups.items():
            keys = np.zeros_like(turns)
            for axis in np.flatnonzero(given).tolist():
                keys += cells[axis] * self._strides[axis]
            found = np.searchsorted(group.keys, keys).clip(max=len(group.keys) - 1)
            is_later = (group.keys[found] == keys) & (group.turns[found] > turns)
            values[is_later] = group.values[found[is_later]]
            turns[is_later] = group.turns[found[is_later]]
        return values, turns

    def support(self) -> tuple[Ints, ...]:
        """The cells that some entry sets to other than 0, in order."""
        pieces, count = [np.zeros(0, dtype=np.int64)], 0
        for given, group in self._groups.items():
            is_set = group.values != 0
            if not is_set.any():
                continue
            keys, wild = group.keys[is_set], np.flatnonzero(np.logical_not(given))
            count += len(keys) * math.prod(self.shape[axis] for axis in wild)
            check_count(count, f"line {self.lines[group.turns[is_set].max()]}: {self.letter}")
            for axis in wild:
                keys = (keys[:, None] + self._strides[axis] * np.arange(self.shape[axis])).ravel()
            pieces.append(keys)
        keys = np.sort(np.concatenate(pieces))
        return np.unravel_index(keys[np.diff(keys, prepend=-1) > 0], self.shape)

    def _key(self, index: Index) -> tuple[tuple[bool, ...], int]:
        key = sum(own * stride for own, stride in zip(index, self._strides, strict=False) if own)
        return tuple(own is not None for own in index), key

    @cached_property
    def _groups(self) -> dict[tuple[bool, ...], _Group]:
        groups = {}
        for given in sorted(self._single.keys() | self._blocks.keys()):
            pieces = self._blocks[given]
            if self._single[given]:
                pieces = [*pieces, tuple(zip(*self._single[given], strict=True))]
            keys, turns, values = map(np.concatenate, zip(*pieces, strict=True))
            order = np.lexsort((turns, keys))
            latest = order[np.diff(keys[order], append=-1) != 0]
            if len(latest):
                groups[given] = _Group(keys[latest], turns[latest], values[latest])
        return groups


def check_count(count: int, subject: str) -> None:
    subject, advice = f"{subject} comes to {count:,} entries", "Make the model sparser or smaller."
    if count > MAX_ENTRIES:
        raise TooLargeError(f"{subject}; the limit is {MAX_ENTRIES:,}. {advice}")
    require_memory(100 * count, subject, advice)
