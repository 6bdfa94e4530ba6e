"""The two minima of the group's Bellman equation, compiled; `dynamics` states the equation.

`_best_stop` is the minimum in V, over the parts to replace. `best_waits` is the minimum in W, over
the wait, by quadrature on a mesh of times. `enclosed_waits` bounds that minimum from both sides.

A point is a row of `points`: for each part, oldest first, its row in the tables by age and time.
Those tables have a column for each time of the mesh, and one for the middle of each step.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.jit import inlined, kernel

# As NumPy's integers, since Numba compiles a function anew for each literal that it is given.
_ANY_PART, _OLDEST, _NOW = np.int64(-1), np.int64(0), np.int64(0)
#: Compiled once and inlined by LLVM. Calls are slow to run, and `inlined` is slow to compile.
_inner = numba.njit(
    forceinline=True,
    no_cpython_wrapper=True,
    fastmath={"contract"},
    error_model="numpy",
    _nrt=False,
)


class Interpolant(NamedTuple):
    """All that it takes to compute V from the values of W on the grid."""

    #: For each node: its value, then its curvature along each axis.
    table: Floats
    knots: int
    #: By age and time: the cell, the share of the way through it, and the curvature's weight.
    cells: Ints
    shares: Floats
    bends: Floats
    replace_cost: float
    is_oldest_first: bool
    #: Work space for a cell's corners and their weights. The curvatures' weights come last.
    corners: Ints
    weights: Floats


class Constants(NamedTuple):
    rate: float
    gain: float
    least_stop: float
    failure_cost: float
    #: Once failures cost more than this per unit of time, no later stop can be better.
    ceiling: float
    #: Below this discounted survival probability, the parts count as failed.
    negligible: float


@inlined
def _add_axis(grid: Interpolant, row: int, column: int, axis: int, stride: int, bend: int) -> None:
    """Keep one more part, which doubles the corners of the cell to interpolate in."""
    corners, weights, count = grid.corners, grid.weights, 1 << axis
    cell, share = grid.cells[np.uint64(row), column], grid.shares[np.uint64(row), column]
    for corner in range(count):
        corners[corner] += cell * stride
        corners[count + corner] = corners[corner] + stride
        weights[count + corner] = weights[corner] * share
        weights[corner] -= weights[count + corner]
    weights[bend + axis] = grid.bends[np.uint64(row), column]


@inlined
def _interpolated(grid: Interpolant, axes: int, bend: int) -> float:
    """W in the cell that `_add_axis` has built. The curvatures' weights begin at `bend`."""
    total = 0.0
    for corner in range(1 << axes):
        node = np.uint64(grid.corners[corner])
        value = grid.table[node, 0]
        for axis in range(axes):
            value -= grid.weights[bend + axis] * grid.table[node, 1 + axis]
        total += grid.weights[corner] * value
    return total


@_inner
def _best_of_oldest(grid: Interpolant, rows: Ints, column: int, gone: int) -> tuple[float, int]:
    """`_best_stop` where an older part is always the worse one: keep the youngest, one by one."""
    others = len(rows) - 1
    least, best = grid.table[0, 0] + others * grid.replace_cost, 0
    grid.weights[0], grid.corners[0] = 1.0, 0
    stride, kept, subset, bend = 1, 0, 0, len(grid.weights) - others
    for part in range(others, -1, -1):
        if part == gone:
            continue
        # Values rise with age, so a cell's first corner bounds this choice and all that keep more.
        cell = grid.cells[np.uint64(rows[part]), column]
        floor = grid.table[np.uint64(grid.corners[0] + cell * stride), 0]
        if floor >= least:
            break
        _add_axis(grid, rows[part], column, kept, stride, bend)
        stride, kept, subset = stride * grid.knots, kept + 1, subset | 1 << part
        total = (others - kept) * grid.replace_cost
        if total + floor < least:
            total += _interpolated(grid, kept, bend)
            if total < least:
                least, best = total, subset
    return least, best


@_inner
def _best_of_all(grid: Interpolant, rows: Ints, column: int, gone: int) -> tuple[float, int]:
    """`_best_stop` by trying every set of parts to keep."""
    others = len(rows) - 1
    least, best, bend = np.inf, 0, len(grid.weights) - others
    for subset in range(2 ** len(rows) - 1):
        if gone != _ANY_PART and subset >> gone & 1:
            continue
        grid.weights[0], grid.corners[0] = 1.0, 0
        stride, kept = 1, 0
        for part in range(len(rows)):
            if subset >> part & 1:
                _add_axis(grid, rows[part], column, kept, stride, bend)
                stride, kept = stride * grid.knots, kept + 1
        total = (others - kept) * grid.replace_cost + _interpolated(grid, kept, bend)
        if total < least:
            least, best = total, subset
    return least, best


@inlined
def _best_stop(grid: Interpolant, rows: Ints, column: int, gone: int) -> tuple[float, int]:
    """V less the least stop, where the part `gone` is replaced; and the parts kept, as a bit mask.

    If `gone` is `_ANY_PART`, the stop replaces whichever parts are best, but one at least.
    """
    if grid.is_oldest_first:
        return _best_of_oldest(grid, rows, column, max(gone, _OLDEST))
    return _best_of_all(grid, rows, column, gone)


@kernel
def best_stops(grid: Interpolant, points: Ints, found: Floats) -> None:
    """For each point, `_best_stop` where its first part is replaced."""
    for point in range(len(points)):
        found[0, point], found[1, point] = _best_stop(grid, points[point], _NOW, _OLDEST)


@kernel
def best_waits(
    grid: Interpolant,
    constants: Constants,
    hazards: Floats,
    meshes: Floats,
    points: Ints,
    is_smooth: bool,
    found: Floats,
) -> None:
    """For each point: the least cost to go, the wait that attains it, and the time that passes.

    `hazards` are cumulative. `meshes` has one row of times for all points, or one for each. Only if
    the cost `is_smooth` in the wait is its minimum sought between those times.
    """
    rate, gain, least_stop, failure_cost, ceiling, negligible = constants
    for point in range(len(points)):
        rows, times = points[point], meshes[point % len(meshes)]
        at_stop, kept = _best_stop(grid, rows, _NOW, _ANY_PART)
        survival, elapsed, spent, least = 1.0, 0.0, 0.0, least_stop + at_stop
        # Waits are compared by the cost `since` the best so far, as late ones differ by little.
        best, last, duration, since, before, after = 0, 0, 0.0, 0.0, 0.0, 0.0
        for end in range(2, len(times), 2):
            last, step = end, times[end] - times[end - 2]
            hazard = first_half = on_failure = 0.0
            for part in range(len(rows)):
                row = np.uint64(rows[part])
                own = hazards[row, end] - hazards[row, end - 2]
                hazard += own
                first_half += hazards[row, end - 1] - hazards[row, end - 2]
                further = at_stop
                # Oldest first, once all parts are replaced at a stop, they are at later ones too.
                if not grid.is_oldest_first or (kept and own > 0):
                    further, _ = _best_stop(grid, rows, end - 1, part)
                on_failure += own * (failure_cost + least_stop + further)

            # Exact for a constant hazard, with a correction of fourth order for its slope.
            decay = hazard + rate * step
            lost = -math.expm1(-decay)
            mean_survival = survival * lost / decay if decay > 0 else survival
            sag = min(max(hazard / 2 - first_half, -1.0), 1.0)
            extra = (2 / 3) * sag * (1 + 0.4 * sag) / math.sqrt(1 + decay * decay / 30)
            running = mean_survival * step * (1 + extra)
            failing = mean_survival * max(hazard - rate * step * extra, 0.0)

            earlier = at_stop
            if not grid.is_oldest_first or kept:
                at_stop, kept = _best_stop(grid, rows, end, _ANY_PART)
            paid = (failing * on_failure / hazard if hazard > 0 else 0.0) - gain * running
            change = paid + survival * (at_stop - earlier - lost * (least_stop + at_stop))
            survival, elapsed = survival * (1 - lost), elapsed + running
            spent, since = spent + paid, since + change
            if since < 0:
                least = spent + survival * (least_stop + at_stop)
                best, duration, since, before = end, elapsed, 0.0, -change
            elif end == best + 2:
                after = change
            if survival < negligible or (best < end and hazard * failure_cost > ceiling * step):
                break

        wait = times[best]
        if best == last and survival < negligible:
            wait = np.inf
        elif is_smooth and 0 < best < last and before + after > 0:
            # The vertex of the parabola through three times.
            left, right = wait - times[best - 2], times[best + 2] - wait
            curve = (before / left + after / right) / (left + right)
            slope = after / right - curve * right
            wait, least = wait - slope / (2 * curve), least - slope * slope / (4 * curve)
        found[0, point], found[1, point], found[2, point] = least, wait, duration


@_inner
def _mean_decay(exponent: float) -> float:
    """The mean of exp(-x) for x from 0 to `exponent`."""
    return -math.expm1(-exponent) / exponent if exponent > 0 else 1.0


@kernel
def enclosed_waits(
    grid: Interpolant,
    constants: Constants,
    hazards: Floats,
    times: Floats,
    points: Ints,
    never_falls: bool,
    found: Floats,
) -> None:
    """For each point: bounds on the least cost to go, which need no quadrature and no smoothness.

    Within a step of the mesh, the survival lies between its values at the step's ends, and so do
    the values V, which rise with each age. The bounds narrow in proportion to the step. If the
    hazard `never_falls`, it is at least the mean of the step before, and the cumulative hazard lies
    below its chord.
    """
    rate, gain, least_stop, failure_cost, ceiling, negligible = constants
    for point in range(len(points)):
        rows = points[point]
        lower = upper = stop = least_stop + _best_of_oldest(grid, rows, _NOW, _OLDEST)[0]
        survival, least_spent, most_spent, hazard_rate = 1.0, 0.0, 0.0, 0.0
        for end in range(1, len(times)):
            step = times[end] - times[end - 1]
            hazard, discount = 0.0, rate * step
            for row in rows:
                hazard += hazards[row, end] - hazards[row, end - 1]
            hazard = max(hazard, 0.0)

            # The discounted probability of a failure in the step, and the discounted running time.
            least_hazard = min(hazard_rate * step, hazard) if never_falls else 0.0
            most_running = step * _mean_decay(least_hazard + discount)
            least_failing = least_hazard * _mean_decay(least_hazard + discount)
            least_failing -= math.exp(-discount - least_hazard) * math.expm1(least_hazard - hazard)
            if never_falls:
                least_running = step * _mean_decay(hazard + discount)
                most_failing = hazard * _mean_decay(hazard + discount)
            else:
                least_running = step * math.exp(-hazard) * _mean_decay(discount)
                most_failing = -math.expm1(-hazard)

            # A part is surely the first to fail if no other fails in the step.
            attributed = least_paid = most_paid = costliest = 0.0
            cheapest = np.inf
            for part in range(len(rows)):
                own = hazards[rows[part], end] - hazards[rows[part], end - 1]
                alone = -math.expm1(-own) * math.exp(own - hazard - discount)
                early, _ = _best_of_oldest(grid, rows, end - 1, part)
                late, _ = _best_of_oldest(grid, rows, end, part)
                attributed += alone
                least_paid, most_paid = least_paid + alone * early, most_paid + alone * late
                cheapest, costliest = min(cheapest, early), max(costliest, late)
            least_paid += (least_failing - attributed) * cheapest
            most_paid += (most_failing - attributed) * costliest
            least_paid += least_failing * (failure_cost + least_stop) - gain * most_running
            most_paid += most_failing * (failure_cost + least_stop) - gain * least_running

            # A stop within the step can save at most this much for each unit of running time.
            saving = gain + rate * stop - (least_hazard / step * failure_cost if step > 0 else 0.0)
            lower = min(lower, least_spent + survival * (stop - max(saving, 0.0) * most_running))

            least_spent += survival * least_paid
            most_spent += survival * most_paid
            survival *= math.exp(-hazard - discount)
            stop = least_stop + _best_of_oldest(grid, rows, end, _OLDEST)[0]
            lower = min(lower, least_spent + survival * stop)
            upper = min(upper, most_spent + survival * stop)
            hazard_rate = hazard / step if step > 0 else hazard_rate
            if survival < negligible:  # less running time is left than has passed
                lower = min(lower, least_spent - survival * gain * times[end])
                break
            if hazard_rate * failure_cost > ceiling:
                break
        found[0, point], found[1, point] = lower, upper
