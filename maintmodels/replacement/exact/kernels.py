"""The compiled loops of the fused stage.

`backup` does a whole period in one pass over memory. It walks the states of the outer axes depth
first, "replaced" before the others. Going down, it takes the expectation along one axis, which
leaves a smaller block. The last two axes form a tile, where the joint cost is added. Coming up,
each kept block becomes the lesser of itself and the replaced one. The blocks shrink with depth,
so nearly all of the work happens in cache.

A loop's last vector overlaps the one before it. Only a block shorter than one vector is overrun:
blocks are written in rising order, and have room to spare behind them.
"""

from typing import Any

import numpy as np
from numba import uint64 as u64

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.jit import inlined, kernel
from maintmodels.replacement.exact import packing as at
from maintmodels.replacement.exact.packing import Packed, Walk
from maintmodels.replacement.exact.simd import WIDTH, fill, load, store, where

#: In the walk, in place of a state.
_REPLACED = -1


@inlined
def _mix(
    targets: Ints,
    probabilities: Floats,
    first: int,
    count: int,
    size: int,
    source: Floats,
    start: int,
) -> Any:
    """One vector's expectation over `count` outcomes. The first three are unrolled."""
    one = u64(1)
    outcome = u64(first)
    total = fill(probabilities[outcome]) * load(source, start + targets[outcome] * size)
    if count >= 2:
        outcome += one
        total = total + fill(probabilities[outcome]) * load(source, start + targets[outcome] * size)
    if count >= 3:
        outcome += one
        total = total + fill(probabilities[outcome]) * load(source, start + targets[outcome] * size)
    if count >= 4:
        for outcome in range(u64(first + 3), u64(first + count)):
            total = total + fill(probabilities[outcome]) * load(
                source, start + targets[outcome] * size
            )
    return total


@inlined
def _mix_block(p: Packed, w: Walk, axis: int, slot: int, following: Floats) -> None:
    """The expectation along one of the outer axes, for one of its slots."""
    own = p.axes[axis]
    source, source_at = (following, 0) if axis == 0 else (w.values, p.axes[axis - 1, at.MIXED_AT])
    first, count = own[at.OUTCOMES_AT] + slot * own[at.OUTCOMES], own[at.OUTCOMES]
    size, out_at = own[at.NEXT_BLOCK], own[at.MIXED_AT]
    done = 0
    if count == 2:  # a life
        one, a = fill(p.probabilities[first]), source_at + p.targets[first] * size
        other, b = fill(p.probabilities[first + 1]), source_at + p.targets[first + 1] * size
        done = (size - 1) // WIDTH * WIDTH
        for i in range(0, done, WIDTH):
            store(w.values, out_at + i, one * load(source, a + i) + other * load(source, b + i))
    for step in range(done, size, WIDTH):
        i = max(min(step, size - WIDTH), 0)
        mixed = _mix(p.targets, p.probabilities, first, count, size, source, source_at + i)
        store(w.values, out_at + i, mixed)


@inlined
def _weighted(probabilities: Any, values: Any) -> Any:
    """A probability of 0 never meets infinity."""
    return probabilities * where(fill(0.0) < probabilities, values, fill(0.0))


@inlined
def _mix_tile(p: Packed, scratch: Floats, out: Floats, out_at: int) -> None:
    """The expectation along the last two axes, for all of their slots."""
    source_at, rows, columns = p.axes[-3, at.MIXED_AT], p.axes[-2], p.axes[-1]
    width, next_width, between = columns[at.POST_SIZE], columns[at.NEXT_SIZE], columns[at.MIXED_AT]
    height, shifts, bands = rows[at.NEXT_SIZE], p.shifts, p.last[at.TO_SHIFTED :]
    for step in range(0, width, WIDTH):
        i = max(min(step, width - WIDTH), 0)
        to_first, to_shifted = load(p.last[at.TO_FIRST], i), load(bands[0], i)
        shift = shifts[0]
        for row in range(height):
            start = source_at + row * next_width
            total = _weighted(to_first, fill(scratch[u64(start)]))
            total = total + _weighted(to_shifted, load(scratch, start + shift + i))
            for band in range(u64(1), u64(len(shifts))):
                total = total + _weighted(
                    load(bands[band], i), load(scratch, start + shifts[band] + i)
                )
            store(scratch, between + row * width + i, total)
    for other in range(len(p.others)):
        outcome = columns[at.OUTCOMES_AT] + p.others[other, 1]
        probability = p.probabilities[outcome]
        to, start = between + p.others[other, 0], source_at + p.targets[outcome]
        for row in range(height):
            scratch[u64(to + row * width)] += probability * scratch[u64(start + row * next_width)]
    outcomes_at, count, slots = rows[at.OUTCOMES_AT], rows[at.OUTCOMES], rows[at.POST_SIZE]
    for step in range(0, width, WIDTH):
        i = max(min(step, width - WIDTH), 0)
        for slot in range(slots):
            first = outcomes_at + slot * count
            mixed = _mix(p.targets, p.probabilities, first, count, width, scratch, between + i)
            store(out, out_at + slot * width + i, mixed)


@inlined
def _choose_in_tile(p: Packed, w: Walk, discount: float, locked: Any) -> None:
    """Add the joint costs, apply the floor, and choose along the last two axes.

    It runs down the rows for one vector of columns at a time, so what goes by column is read once.
    """
    depth, rows, columns = len(p.axes) - 2, p.axes[-2], p.axes[-1]
    size, width, offset = columns[at.SIZE], columns[at.POST_SIZE], 1 - columns[at.FIRST_KEPT]
    height, states_at, slots_at = rows[at.SIZE], rows[at.STATES_AT], rows[at.SLOTS_AT]
    first, stop = rows[at.FIRST_KEPT], rows[at.FIRST_KEPT] + rows[at.POST_SIZE] - 1
    new_log, room = p.log_reliability[columns[at.SLOTS_AT]], p.log_floor - w.log_reliability[depth]
    so_far, renewal = w.operating[depth], w.operating[depth] + p.operating[columns[at.SLOTS_AT]]
    kept, row_bit, column_bit = w.chosen[depth], rows[at.BIT], columns[at.BIT]
    has_floor, is_free = p.log_floor > -np.inf, w.occasion[depth]
    values, actions = w.values, w.actions
    mixed_at, output_at = rows[at.MIXED_AT], w.output_at[depth]
    code, weight, infinite, zero = actions.dtype.type, fill(discount), fill(np.inf), fill(0.0)
    for step in range(0, size, WIDTH):
        i = max(min(step, size - WIDTH), 0)
        costs, replace_costs = load(p.last[at.KEEP_COST], i), load(p.last[at.REPLACE_COST], i)
        logs, barriers = load(p.last[at.KEEP_LOG], i), load(p.last[at.BARRIER], i)
        below, below_action = infinite, fill(locked)
        # First the replaced row, which is then what lies `below` each of the others.
        for chosen, begin, end in ((kept | row_bit, 0, 1), (kept, 1, stop - first + 1)):
            keep_cost = costs + fill(so_far + p.joint_costs[u64(chosen)])
            renew_cost = replace_costs + fill(renewal + p.joint_costs[u64(chosen | column_bit)])
            keep_action, renew_action = fill(code(chosen)), fill(code(chosen | column_bit))
            may_lock = not is_free and chosen == kept
            if begin > 0 and not (has_floor or may_lock):  # the loop below, with nothing to test
                row_at, to = mixed_at + width, output_at + first * size + i
                for row in range(u64(end - 1)):
                    operating = fill(p.operating[u64(slots_at + 1) + row])
                    value = weight * load(values, row_at + offset + i) + keep_cost
                    beside = weight * fill(values[u64(row_at)]) + renew_cost
                    under = below + fill(p.replace_cost[u64(states_at + first) + row])
                    action = where(beside < value, renew_action, keep_action)
                    value = where(beside < value, beside, value) + operating
                    store(values, to, where(under < value, under, value))
                    store(actions, to, where(under < value, below_action, action))
                    row_at, to = row_at + width, to + size
                end = begin
            for slot in range(begin, end):
                row_at, state = mixed_at + slot * width, first + slot - 1
                value, action = weight * load(values, row_at + offset + i) + keep_cost, keep_action
                beside = weight * fill(values[u64(row_at)]) + renew_cost
                under = below + fill(p.replace_cost[u64(states_at + max(state, 0))])
                barrier = barriers
                if has_floor:
                    floor = room - p.log_reliability[u64(slots_at + slot)]
                    value = where(logs < fill(floor), infinite, value)
                    barrier = where(logs < fill(floor), zero, barrier)
                    beside = infinite if new_log < floor else beside
                if may_lock and not p.occasion[u64(states_at + max(state, 0))]:
                    action = where(zero < barrier, fill(locked), action)
                    beside, under = beside + barrier, under + barrier
                action = where(beside < value, renew_action, action)
                value = where(beside < value, beside, value) + fill(
                    p.operating[u64(slots_at + slot)]
                )
                if begin == 0:
                    below, below_action = value, action
                else:
                    store(values, output_at + state * size + i, where(under < value, under, value))
                    store(
                        actions,
                        output_at + state * size + i,
                        where(under < value, below_action, action),
                    )
            for state in range(0, first) if begin == 0 else range(stop, height):  # can't be kept
                store(
                    values,
                    output_at + state * size + i,
                    below + fill(p.replace_cost[u64(states_at + state)]),
                )
                store(actions, output_at + state * size + i, below_action)


@inlined
def _finish_block(
    p: Packed, w: Walk, axis: int, is_kept: bool, values: Floats, actions: Any, locked: Any
) -> None:
    """For the current state of `axis`: replace there wherever that is cheaper, or is a must."""
    own, state = p.axes[axis], w.state[axis]
    if axis > 0:
        values, actions = w.values, w.actions
    size, kept_at, replaced_at = own[at.BLOCK], own[at.KEPT_AT], own[at.REPLACED_AT]
    out_at = w.output_at[axis] + state * size
    replace_cost = p.replace_cost[own[at.STATES_AT] + state]
    has_locks, final = not w.occasion[axis + 1], max(size - WIDTH, 0)
    if not is_kept:
        for step in range(0, size, WIDTH):
            i = min(step, final)
            store(values, out_at + i, load(w.values, replaced_at + i) + fill(replace_cost))
            store(actions, out_at + i, load(w.actions, replaced_at + i))
        return
    for step in range(0, size, WIDTH):
        i = min(step, final)
        keep, action = load(w.values, kept_at + i), load(w.actions, kept_at + i)
        replace = load(w.values, replaced_at + i) + fill(replace_cost)
        if has_locks:
            replace = where(action == fill(locked), keep, replace)
        store(values, out_at + i, where(replace < keep, replace, keep))
        store(actions, out_at + i, where(replace < keep, load(w.actions, replaced_at + i), action))


@kernel
def backup(
    p: Packed, w: Walk, following: Floats, discount: float, begin: int, end: int,
    values: Floats, actions: Any, locked: Any,
) -> None:  # fmt: skip
    """One period, for the states `begin` to `end` of axis 0.

    A state in which no maintenance is permitted gets the action `locked`, which no outer axis
    may improve on.
    """
    axis = 0
    w.state[0] = _REPLACED - 1
    while True:
        own = p.axes[axis]
        state = begin if axis == 0 and w.state[0] == _REPLACED else w.state[axis] + 1
        w.state[axis] = state
        slot = 0 if state == _REPLACED else state - own[at.FIRST_KEPT] + 1
        is_kept = True
        if state >= (end if axis == 0 else own[at.SIZE]):
            if axis == 0:
                return
            axis -= 1
        elif state == _REPLACED or 0 < slot < own[at.POST_SIZE]:
            inner, slot_at = axis + 1, own[at.SLOTS_AT] + slot
            is_mixed = slot > 0 and inner == len(p.axes) - 2 and p.has_one_future
            if not is_mixed:
                _mix_block(p, w, axis, slot, following)
            w.operating[inner] = w.operating[axis] + p.operating[slot_at]
            w.log_reliability[inner] = w.log_reliability[axis] + p.log_reliability[slot_at]
            if state == _REPLACED:
                w.output_at[inner] = own[at.REPLACED_AT]
                w.chosen[inner] = w.chosen[axis] | own[at.BIT]
                w.occasion[inner] = w.occasion[axis] or own[at.BIT] > 0
            else:
                w.output_at[inner], w.chosen[inner] = own[at.KEPT_AT], w.chosen[axis]
                w.occasion[inner] = w.occasion[axis] or p.occasion[own[at.STATES_AT] + state]
            if inner < len(p.axes) - 2:
                axis = inner
                w.state[axis] = _REPLACED - 1
                continue
            if not is_mixed:
                _mix_tile(p, w.values, w.values, p.axes[-2, at.MIXED_AT])
            _choose_in_tile(p, w, discount, locked)
        else:
            is_kept = False
        if w.state[axis] != _REPLACED:
            _finish_block(p, w, axis, is_kept, values, actions, locked)


@kernel
def expect(p: Packed, w: Walk, following: Floats, begin: int, end: int, out: Floats) -> None:
    """The expected next values under the slots `begin` to `end` of axis 0, by the same walk."""
    axis, written = 0, 0
    w.state[0] = begin - 1
    while axis >= 0:
        w.state[axis] += 1
        if w.state[axis] == (end if axis == 0 else p.axes[axis, at.POST_SIZE]):
            axis -= 1
            continue
        _mix_block(p, w, axis, w.state[axis], following)
        if axis + 1 < len(p.axes) - 2:
            axis += 1
            w.state[axis] = -1
        else:
            _mix_tile(p, w.values, out, written)
            written += p.axes[-2, at.POST_SIZE] * p.axes[-1, at.POST_SIZE]


@inlined
def _step(p: Packed, axis: int, state: int, chosen: int) -> tuple[float, int]:
    """One axis's own cost, and its slot. At a dead end, `chosen` may keep what can't be kept."""
    own = p.axes[u64(axis)]
    slot = state - own[at.FIRST_KEPT] + 1
    if chosen & own[at.BIT] or not 0 < slot < own[at.POST_SIZE]:
        return p.replace_cost[u64(own[at.STATES_AT] + state)] + p.operating[
            u64(own[at.SLOTS_AT])
        ], 0
    return p.operating[u64(own[at.SLOTS_AT] + slot)], slot


@kernel
def follow(p: Packed, state: Ints, actions: Any, cost: Floats, post: Ints) -> None:
    """The cost and the post-decision state of each state's action. `state` starts as zeros."""
    last = len(p.axes) - 1
    size, last_bit = p.axes[last, at.SIZE], p.axes[last, at.BIT]
    for row_at in range(0, len(actions), size):
        known, outer_cost, outer_post = -1, 0.0, 0
        for column in range(size):
            cell = u64(row_at + column)
            chosen = np.int64(actions[cell])
            if chosen | last_bit != known:  # neighbours mostly agree on the other axes
                known, outer_cost, outer_post = chosen | last_bit, 0.0, 0
                for axis in range(last):
                    own_cost, slot = _step(p, axis, state[axis], chosen)
                    outer_cost += own_cost
                    outer_post = (outer_post + slot) * p.axes[axis + 1, at.POST_SIZE]
            own_cost, slot = _step(p, last, column, chosen)
            cost[cell] = p.joint_costs[u64(chosen)] + outer_cost + own_cost
            post[cell] = outer_post + slot
        axis = last - 1
        state[axis] += 1
        while axis > 0 and state[axis] == p.axes[axis, at.SIZE]:
            state[axis] = 0
            axis -= 1
            state[axis] += 1
