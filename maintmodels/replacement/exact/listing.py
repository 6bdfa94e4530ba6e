"""Write a plant's layers out as listed stages.

The post-decision states are the combinations of slots that meet the floor, and a stage's states
are those that the layer before can lead to. When only the first failure counts, the parts don't
move independently, but each post-decision state has just one outcome more than it has parts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats
from maintmodels.core.jit import kernel
from maintmodels.mdp.sparse_stage import Indices, SparseStage
from maintmodels.reliability.first_failure import first_failure, first_failure_approx
from maintmodels.replacement.exact.axes import Axis, Layer

#: Up to this many cells for each one listed, a table of all cells beats a search.
_TABLE_RATIO = 32


@dataclass(frozen=True, eq=False)
class Moves:
    """What can follow the decisions of one layer."""

    post_cells: Indices
    matrix: sparse.csr_array
    next_cells: Indices


def list_moves(layer: Layer, also: Sequence[int] = ()) -> Moves:
    """The transitions of a layer. The next stage gets the cells `also`, reached or not."""
    axes = layer.axes
    slots = _meeting_floor(layer)
    strides = _strides([axis.next_size for axis in axes])
    if layer.failures == "independent":
        free = list(range(len(axes)))
        cells, chances = np.zeros((len(slots), 1), dtype=np.int64), np.ones((len(slots), 1))
    else:
        free = [i for i, axis in enumerate(axes) if axis.exposed is None]
        lives = [i for i in range(len(axes)) if i not in free]
        chances = failure_chances(layer, slots)[:, lives]
        steps = _columns([(axes[i].targets[:, 1] * strides[i])[slots[:, i]] for i in lives])
        aged = steps.sum(axis=1, keepdims=True)
        lasts = np.exp(sum(axes[i].log_reliability[slots[:, i]] for i in lives))
        cells, chances = np.hstack([aged - steps, aged]), np.column_stack([chances, lasts])
    possible = chances != 0
    rows = np.repeat(np.arange(len(slots)), possible.sum(axis=1))
    cells, chances = cells[possible], chances[possible]
    for i in free:
        slot = slots[rows, i]
        entry, outcome = np.nonzero(axes[i].chances[slot])
        rows, slot = rows[entry], slot[entry]
        cells = cells[entry] + axes[i].targets[slot, outcome] * strides[i]
        chances = chances[entry] * axes[i].chances[slot, outcome]
    total = math.prod(axis.next_size for axis in axes)
    next_cells, columns = _number(np.append(cells, np.array(also, dtype=np.int64)), total)
    first = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=len(slots)))])
    narrow = np.int32 if len(rows) < 2**31 else np.int64
    entries = chances, columns[: len(rows)].astype(narrow), first.astype(narrow)
    matrix = sparse.csr_array(entries, (len(slots), len(next_cells)))
    matrix.eliminate_zeros()
    return Moves(slots @ _strides([len(axis.running) for axis in axes]), matrix, next_cells)


def failure_chances(layer: Layer, slots: Indices) -> Floats:
    """For rows of post-decision slots, the chance that each axis fails in the period."""
    logs = _columns([a.log_reliability[slots[:, i]] for i, a in enumerate(layer.axes)])
    if layer.failures == "independent":
        return -np.expm1(logs)
    if layer.failures == "first_approx":
        return first_failure_approx(logs)
    exposed = {i: axis.exposed for i, axis in enumerate(layer.axes) if axis.exposed is not None}
    lives, chances = list(exposed), np.zeros_like(logs)
    chances[:, lives] = first_failure(list(exposed.values()), slots[:, lives], logs[:, lives])
    return chances


def list_stage(layer: Layer, cells: Indices, moves: Moves) -> SparseStage:
    """The choices of the states `cells`."""
    axes = layer.axes
    states = np.column_stack(np.unravel_index(cells, [len(axis.states) for axis in axes]))
    post_sizes = [len(axis.running) for axis in axes]
    shape = len(axes), max(len(axis.states) for axis in axes)
    # For each axis and state: what keeping adds to the post-decision cell (-1: can't be kept),
    # and the cost of keeping and of replacing, without the set's own.
    step, keep_cost, replace_cost = np.zeros(shape, dtype=np.int64), *np.zeros((2, *shape))
    occasion = np.full(len(cells), not layer.on_failure)
    logs = np.zeros(len(cells))
    for i, (axis, stride) in enumerate(zip(axes, _strides(post_sizes), strict=True)):
        kept, size = kept_slots(axis), len(axis.states)
        step[i, :size] = np.where(kept < 0, -1, kept * stride)
        keep_cost[i, :size] = axis.running[kept]
        replace_cost[i, :size] = axis.running[0] + axis.surcharge
        if layer.on_failure:
            occasion |= axis.occasion[states[:, i]]
            logs += axis.log_reliability[kept][states[:, i]]
    occasion |= logs < layer.log_floor

    table = np.zeros(0, dtype=np.int32)
    if math.prod(post_sizes) <= _TABLE_RATIO * len(moves.post_cells):
        table = np.full(math.prod(post_sizes), -1, dtype=np.int32)
        table[moves.post_cells] = np.arange(len(moves.post_cells))
    free = sum((step[i] >= 0)[states[:, i]].astype(int) for i in range(len(axes)))
    most = np.where(occasion, 2**free, 1).clip(max=np.isfinite(layer.set_costs).sum()).sum()
    first = np.zeros(len(cells) + 1, dtype=np.int64)
    cost, post, code = np.empty(most), np.empty(most, np.int32), np.empty(most, np.uint32)
    sets = len(layer.set_costs)
    _list_choices(
        *(states, occasion, step, keep_cost, replace_cost, layer.set_costs, table),
        *(moves.post_cells, np.empty((2, sets), dtype=np.int64), np.empty(sets)),
        *(first, cost, post, code),
    )
    # A dead end points at choice 0, so there is one even if no state has any.
    if not first[-1]:
        cost, post, code = np.full(1, np.inf), np.zeros(1, np.int32), np.zeros(1, np.uint32)
    cost, post, code = (array[: max(first[-1], 1)] for array in (cost, post, code))
    return SparseStage(first, cost, post, code, moves.matrix, sets, cells, moves.post_cells)


def kept_slots(axis: Axis) -> Indices:
    """`Axis.kept`, but a part kept at age 0 is in the same slot as a replaced one."""
    if axis.has_condition:
        return axis.kept
    return np.where((axis.states == 0) & (axis.kept > 0), 0, axis.kept)


def _meeting_floor(layer: Layer) -> Indices:
    """One row of slots for each post-decision state, in the order of their cells."""
    slots: list[Indices] = []
    logs = np.zeros(1)
    for axis in layer.axes:
        kept = kept_slots(axis)
        own = np.append(0, kept[kept > 0])
        sums = logs[:, None] + axis.log_reliability[own]
        rows, columns = np.nonzero(sums >= layer.log_floor)
        slots, logs = [*(earlier[rows] for earlier in slots), own[columns]], sums[rows, columns]
    return _columns(slots)


def _columns(arrays: Sequence[Indices]) -> Indices:
    """Side by side, but stored by column: sums over the few columns are then many times faster."""
    return np.array(arrays).T


def _strides(sizes: Sequence[int]) -> Indices:
    return np.array([math.prod(sizes[i + 1 :]) for i in range(len(sizes))])


def _number(cells: Indices, total: int) -> tuple[Indices, Indices]:
    """The distinct cells in order, and the place of each given cell among them."""
    if total > _TABLE_RATIO * len(cells):
        return np.unique(cells, return_inverse=True)
    present = np.zeros(total, dtype=bool)
    present[cells] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[cells]


@kernel
def _list_choices(
    states: Indices, occasion: Indices, step: Indices, keep_cost: Floats, replace_cost: Floats,
    set_costs: Floats, table: Indices, post_cells: Indices, drafts: Indices, draft_cost: Floats,
    first: Indices, cost: Floats, post: Indices, code: Indices,
) -> None:  # fmt: skip
    written = 0
    for row in range(len(states)):
        # Each axis that may go either way doubles the drafts: a set and a cell each.
        drafts[0, 0], drafts[1, 0], draft_cost[0], count = 0, 0, 0.0, 1
        for axis in range(states.shape[1]):
            state = states[row, axis]
            can_keep = step[axis, state] >= 0
            copy_at = count if can_keep else 0
            for draft in range(count if occasion[row] else 0):
                drafts[0, copy_at + draft] = drafts[0, draft] | 1 << axis
                drafts[1, copy_at + draft] = drafts[1, draft]
                draft_cost[copy_at + draft] = draft_cost[draft] + replace_cost[axis, state]
            for draft in range(copy_at):
                drafts[1, draft] += step[axis, state]
                draft_cost[draft] += keep_cost[axis, state]
            count += copy_at if occasion[row] else 0
        for draft in range(count):
            total, cell = draft_cost[draft] + set_costs[drafts[0, draft]], drafts[1, draft]
            if len(table):
                place = int(table[cell])
            else:
                place, stop = 0, len(post_cells)
                while stop - place > 1:
                    middle = (place + stop) // 2
                    place, stop = (middle, stop) if post_cells[middle] <= cell else (place, middle)
                place = place if post_cells[place] == cell else -1
            if place >= 0 and total < np.inf:
                cost[written], post[written], code[written] = total, place, drafts[0, draft]
                written += 1
        first[row + 1] = written
