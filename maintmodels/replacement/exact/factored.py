"""A stage whose parts fail independently: values are a tensor, and no matrix is needed.

A period takes time in proportion to parts x states. An action is the set that is replaced.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats
from maintmodels.core.limits import fits_in_memory, require_memory
from maintmodels.mdp.process import Actions, Record, Rule
from maintmodels.mdp.sparse_stage import rows_in_use
from maintmodels.replacement.exact import kernels, packing
from maintmodels.replacement.exact.axes import Layer
from maintmodels.replacement.exact.simd import WIDTH

#: Below this many states for each, a thread costs more than it saves.
_STATES_PER_THREAD = 500_000
#: With so few outcomes of a period, and entries in all, a policy is priced faster on its matrix.
_FEW_OUTCOMES, _MOST_ENTRIES = 16, 10_000_000
_BYTES_PER_ENTRY = 80


class FactoredStage:
    def __init__(self, layer: Layer, threads: int = 1) -> None:
        self.layer = layer
        self._packed, room = packing.pack(layer)
        self.size = math.prod(len(axis.states) for axis in layer.axes)
        self.next_size = math.prod(axis.next_size for axis in layer.axes)
        self._type: Any = np.uint8 if len(layer.axes) < 8 else np.uint32
        first = self._packed.axes[0].tolist()
        # Each thread repeats the "replaced" slot, so it needs a few others to be worth it.
        threads = min(threads, self.size // _STATES_PER_THREAD, first[packing.POST_SIZE] // 2)
        # What is shorter than a vector is overrun, which between two threads would be a race.
        threads = max(threads, 1) if first[packing.BLOCK] >= WIDTH else 1
        self._states, self._slots = first[packing.SIZE], first[packing.POST_SIZE]
        self._post_size = math.prod(len(axis.running) for axis in layer.axes)
        self._walks = [packing.new_walk(self._packed, room, self._type) for _ in range(threads)]
        self._overruns = first[packing.NEXT_BLOCK] < WIDTH

    def backup(
        self, following: Floats, discount: float, spare: Floats | None = None
    ) -> tuple[Floats, Actions]:
        following = self._readable(following)
        room, values = self.size + WIDTH, None if spare is None else spare.base
        if not isinstance(values, np.ndarray) or len(values) < room:
            values = np.empty(room)
        actions = np.empty(room, dtype=self._type)
        locked = self._type(1 << len(self.layer.axes))

        def run(walk: packing.Walk, begin: int, end: int) -> None:
            kernels.backup(
                self._packed, walk, following, discount, begin, end, values, actions, locked
            )

        _share(run, self._walks, self._states)
        if self.layer.on_failure:
            actions &= locked - 1
        return values[: self.size], actions[: self.size]

    def expect(self, following: Floats) -> Floats:
        following, out = self._readable(following), np.empty(self._post_size + WIDTH)

        def run(walk: packing.Walk, begin: int, end: int) -> None:
            own = out[begin * (self._post_size // self._slots) :]
            kernels.expect(self._packed, walk, following, begin, end, own)

        is_safe = len(self.layer.axes[-1].running) >= WIDTH
        _share(run, self._walks if is_safe else self._walks[:1], self._slots)
        return out[:-WIDTH]

    def follow(self, actions: Actions) -> Rule:
        cost, post = np.empty(self.size), np.empty(self.size, dtype=np.int64)
        state = np.zeros(len(self._packed.axes), dtype=np.int64)
        kernels.follow(self._packed, state, actions, cost, post)
        return Rule(
            cost,
            carry=lambda values: self.expect(values).take(post, mode="clip"),
            matrix=lambda: self._moves[post],
            listing=(lambda: rows_in_use(self._moves, post)) if self.is_sparse else None,
        )

    def record(self, actions: Actions, onward: Floats | None = None) -> Record:
        return Record(actions, onward=onward)

    @cached_property
    def is_sparse(self) -> bool:
        most = min(_FEW_OUTCOMES * self._post_size, _MOST_ENTRIES)
        return self._entries <= most and fits_in_memory(2 * _BYTES_PER_ENTRY * self._entries)

    @cached_property
    def _entries(self) -> int:
        return math.prod(int(np.count_nonzero(axis.chances)) for axis in self.layer.axes)

    @cached_property
    def _moves(self) -> sparse.csr_array:
        """The matrix after all, for pricing a policy."""
        subject = f"This policy's matrix has {self._entries:,} entries"
        require_memory(
            _BYTES_PER_ENTRY * self._entries, subject, "Try the method modified-policy-iteration."
        )
        factors = []
        for axis in self.layer.axes:
            slots, outcomes = (index.astype(np.int32) for index in np.nonzero(axis.chances))
            where = slots, axis.targets[slots, outcomes].astype(np.int32)
            shape = len(axis.running), axis.next_size
            factors.append(sparse.csr_array((axis.chances[slots, outcomes], where), shape))
        return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)

    def _readable(self, following: Floats) -> Floats:
        """The kernels read whole vectors, without checks."""
        following = np.ascontiguousarray(following, dtype=float)
        assert following.shape == (self.next_size,)
        return np.concatenate([following, np.zeros(WIDTH)]) if self._overruns else following


def _share(run: Callable[..., None], walks: list[packing.Walk], count: int) -> None:
    """A thread for each walk takes a stretch of the first axis, which has `count` entries."""
    if len(walks) == 1:
        return run(walks[0], 0, count)
    ends = [count * i // len(walks) for i in range(len(walks) + 1)]
    with ThreadPoolExecutor(len(walks)) as pool:
        list(pool.map(run, walks, ends[:-1], ends[1:]))
