"""The inner loops of the group model; `processes.group.process` has the mathematics.

A point is a row of `rows`: for each part, oldest first, its row in the tables by age and time.
Those tables have a column for each time of the mesh, and one for the middle of each step.
"""

import math
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.jit import inlined, kernel

ANY_PART = -1


@inlined
def _add_axis(
    cell: int, share: float, count: int, stride: int, weights: Floats, corners: Any
) -> None:
    """Double the `count` corners of a cell, and their weights."""
    for corner in range(count):
        corners[corner] += cell * stride
        corners[count + corner] = corners[corner] + stride
        weights[count + corner] = weights[corner] * share
        weights[corner] -= weights[count + corner]


@inlined
def _interpolated(
    table: Floats, count: int, axes: int, bend: int, weights: Floats, corners: Any
) -> float:
    """From `bend` on, `weights` has those of the curvatures."""
    total = 0.0
    for corner in range(count):
        node = np.uint64(corners[corner])
        value = table[node, 0]
        for axis in range(axes):
            value -= weights[bend + axis] * table[node, 1 + axis]
        total += weights[corner] * value
    return total


@kernel
def best_replacement(
    table: Floats, knots: int, cells: Any, shares: Floats, bends: Floats,
    rows: Any, column: int, gone: int, replace_cost: float, weights: Floats, corners: Any,
) -> tuple[float, int]:  # fmt: skip
    """At a stop where the part `gone` is replaced: the least further cost, and the parts kept.

    Each row of `table` has a node's value, then its curvature along each axis. To keep one more
    part doubles the corners of the cell to interpolate in.
    """
    others = len(rows) - 1
    least, best = table[0, 0] + others * replace_cost, 0
    weights[0], corners[0] = 1.0, 0
    count, stride, kept, bend = 1, 1, 0, len(weights) - others
    for part in range(others, -1, -1):
        if part == gone:
            continue
        row = np.uint64(rows[part])
        cell = cells[row, column]
        # Values rise with age, so a cell's first corner bounds this choice and all that keep more.
        floor = table[np.uint64(corners[0] + cell * stride), 0]
        if floor >= least:
            break
        _add_axis(cell, shares[row, column], count, stride, weights, corners)
        weights[bend + kept] = bends[row, column]
        count, stride, kept = 2 * count, stride * knots, kept + 1
        total = (others - kept) * replace_cost
        if total + floor < least:
            total += _interpolated(table, count, kept, bend, weights, corners)
            if total < least:
                least, best = total, kept
    return least, best


@kernel
def best_subset(
    table: Floats, knots: int, cells: Any, shares: Floats, bends: Floats,
    rows: Any, column: int, gone: int, replace_cost: float, weights: Floats, corners: Any,
) -> tuple[float, int]:  # fmt: skip
    """The same where the oldest parts need not be the worst. The parts kept are a bit mask.

    If `gone` is `ANY_PART`, the stop replaces whichever parts are best, but one at least.
    """
    others = len(rows) - 1
    least, best, bend = np.inf, 0, len(weights) - others
    for subset in range(2 ** len(rows) - 1):
        if gone != ANY_PART and subset >> gone & 1:
            continue
        weights[0], corners[0] = 1.0, 0
        count, stride, kept = 1, 1, 0
        for part in range(len(rows)):
            if subset >> part & 1:
                row = np.uint64(rows[part])
                _add_axis(cells[row, column], shares[row, column], count, stride, weights, corners)
                weights[bend + kept] = bends[row, column]
                count, stride, kept = 2 * count, stride * knots, kept + 1
        total = (others - kept) * replace_cost
        total += _interpolated(table, count, kept, bend, weights, corners)
        if total < least:
            least, best = total, subset
    return least, best


@kernel
def best_replacements(
    table: Floats, knots: int, cells: Any, shares: Floats, bends: Floats,
    rows: Any, replace_cost: float, oldest_first: bool, weights: Floats, corners: Any,
    found: Floats,
) -> None:  # fmt: skip
    """Where the first part of each row is replaced. The parts kept are a bit mask."""
    grid, parts = (table, knots, cells, shares, bends), rows.shape[1]
    for point in range(len(rows)):
        if oldest_first:
            cost, kept = best_replacement(*grid, rows[point], 0, 0, replace_cost, weights, corners)
            kept = 2**parts - 2 ** (parts - kept)
        else:
            cost, kept = best_subset(*grid, rows[point], 0, 0, replace_cost, weights, corners)
        found[0, point], found[1, point] = cost, kept


@kernel
def best_waits(
    table: Floats, knots: int, cells: Any, shares: Floats, bends: Floats,
    exposures: Floats, meshes: Floats, points: Any, figures: tuple[float, ...],
    oldest_first: bool, is_smooth: bool, weights: Floats, corners: Any, found: Floats,
) -> None:  # fmt: skip
    """For each point: the least cost to go, the wait that attains it, and the time that passes.

    `meshes` has one row of times for all points, or one for each. Only if the cost `is_smooth`
    in the wait is its minimum sought between those times.
    """
    grid = (table, knots, cells, shares, bends)
    rate, gain, least_stop, replace_cost, failure_cost, ceiling, negligible = figures
    for point in range(len(points)):
        rows, times = points[point], meshes[point % len(meshes)]
        if oldest_first:
            at_stop, kept = best_replacement(*grid, rows, 0, 0, replace_cost, weights, corners)
        else:
            at_stop, kept = best_subset(*grid, rows, 0, ANY_PART, replace_cost, weights, corners)
        alive, elapsed, spent, least = 1.0, 0.0, 0.0, least_stop + at_stop
        # Waits are compared by the cost `since` the best so far, as late ones differ by little.
        best, last, duration, since, before, after = 0, 0, 0.0, 0.0, 0.0, 0.0
        for end in range(2, len(times), 2):
            last, step = end, times[end] - times[end - 2]
            met = early = on_failure = 0.0
            for part in range(len(rows)):
                row = np.uint64(rows[part])
                own = exposures[row, end] - exposures[row, end - 2]
                met += own
                early += exposures[row, end - 1] - exposures[row, end - 2]
                further = at_stop
                if not oldest_first:
                    further, _ = best_subset(
                        *grid, rows, end - 1, part, replace_cost, weights, corners
                    )
                elif kept and own > 0:  # once all parts are replaced, they are at later stops too
                    further, _ = best_replacement(
                        *grid, rows, end - 1, part, replace_cost, weights, corners
                    )
                on_failure += own * (failure_cost + least_stop + further)

            # Exact for a level hazard, with a correction of fourth order for its slope.
            decay = met + rate * step
            lost = -math.expm1(-decay)
            mean_alive = alive * lost / decay if decay > 0 else alive
            sag = min(max(met / 2 - early, -1.0), 1.0)
            extra = (2 / 3) * sag * (1 + 0.4 * sag) / math.sqrt(1 + decay * decay / 30)
            running = mean_alive * step * (1 + extra)
            failing = mean_alive * max(met - rate * step * extra, 0.0)

            earlier = at_stop
            if not oldest_first:
                at_stop, _ = best_subset(*grid, rows, end, ANY_PART, replace_cost, weights, corners)
            elif kept:
                at_stop, kept = best_replacement(
                    *grid, rows, end, 0, replace_cost, weights, corners
                )
            paid = (failing * on_failure / met if met > 0 else 0.0) - gain * running
            change = paid + alive * (at_stop - earlier - lost * (least_stop + at_stop))
            alive, elapsed = alive * (1 - lost), elapsed + running
            spent, since = spent + paid, since + change
            if since < 0:
                least = spent + alive * (least_stop + at_stop)
                best, duration, since, before = end, elapsed, 0.0, -change
            elif end == best + 2:
                after = change
            if alive < negligible or (best < end and met * failure_cost > ceiling * step):
                break

        wait = times[best]
        if best == last and alive < negligible:
            wait = np.inf
        elif is_smooth and 0 < best < last and before + after > 0:
            # The foot of the parabola through three times.
            left, right = wait - times[best - 2], times[best + 2] - wait
            curve = (before / left + after / right) / (left + right)
            slope = after / right - curve * right
            wait, least = wait - slope / (2 * curve), least - slope * slope / (4 * curve)
        found[0, point], found[1, point], found[2, point] = least, wait, duration
