"""Bounds on the group's operator on W that need no quadrature rule and no smooth hazard.

Within a step of the mesh, the survival lies between its values at the step's ends, and so do the
values V, which rise with each age. The bounds narrow in proportion to the step. If the hazard never
falls, it is at least the mean of the step before, and the cumulative hazard lies below its chord.
"""

import math
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.jit import kernel
from maintmodels.group.kernels import best_replacement


@kernel
def _mean_decay(exponent: float) -> float:
    """The mean of exp(-x) for x from 0 to `exponent`."""
    return -math.expm1(-exponent) / exponent if exponent > 0 else 1.0


@kernel
def enclosed_waits(
    table: Floats, knots: int, cells: Any, shares: Floats, bends: Floats,
    exposures: Floats, times: Floats, points: Any, figures: tuple[float, ...], never_falls: bool,
    weights: Floats, corners: Any, found: Floats,
) -> None:  # fmt: skip
    """For each point: a lower and an upper bound on the least cost to go, over all waits."""
    rate, gain, least_stop, replace_cost, failure_cost, ceiling, negligible = figures
    grid = (table, knots, cells, shares, bends)
    for point in range(len(points)):
        rows = points[point]
        stop = least_stop + best_replacement(*grid, rows, 0, 0, replace_cost, weights, corners)[0]
        alive, least_spent, most_spent, lower, upper, hazard = 1.0, 0.0, 0.0, stop, stop, 0.0
        for end in range(1, len(times)):
            step = times[end] - times[end - 1]
            met, discount = 0.0, rate * step
            for row in rows:
                met += exposures[row, end] - exposures[row, end - 1]
            met = max(met, 0.0)

            # The discounted probability of a failure in the step, and the discounted running time.
            least_met = min(hazard * step, met) if never_falls else 0.0
            most_running = step * _mean_decay(least_met + discount)
            least_failing = least_met * _mean_decay(least_met + discount)
            least_failing -= math.exp(-discount - least_met) * math.expm1(least_met - met)
            if never_falls:
                least_running = step * _mean_decay(met + discount)
                most_failing = met * _mean_decay(met + discount)
            else:
                least_running = step * math.exp(-met) * _mean_decay(discount)
                most_failing = -math.expm1(-met)

            # A part is surely the first to fail if no other fails in the step.
            attributed = least_paid = most_paid = dearest = 0.0
            cheapest = np.inf
            for part in range(len(rows)):
                own = exposures[rows[part], end] - exposures[rows[part], end - 1]
                alone = -math.expm1(-own) * math.exp(own - met - discount)
                early = best_replacement(*grid, rows, end - 1, part, replace_cost, weights, corners)
                late = best_replacement(*grid, rows, end, part, replace_cost, weights, corners)
                attributed += alone
                least_paid, most_paid = least_paid + alone * early[0], most_paid + alone * late[0]
                cheapest, dearest = min(cheapest, early[0]), max(dearest, late[0])
            least_paid += (least_failing - attributed) * cheapest
            most_paid += (most_failing - attributed) * dearest
            least_paid += least_failing * (failure_cost + least_stop) - gain * most_running
            most_paid += most_failing * (failure_cost + least_stop) - gain * least_running

            # A stop within the step can save at most this much for each unit of running time.
            saving = gain + rate * stop - (least_met / step * failure_cost if step > 0 else 0.0)
            lower = min(lower, least_spent + alive * (stop - max(saving, 0.0) * most_running))

            least_spent += alive * least_paid
            most_spent += alive * most_paid
            alive *= math.exp(-met - discount)
            stop = best_replacement(*grid, rows, end, 0, replace_cost, weights, corners)[0]
            stop += least_stop
            lower = min(lower, least_spent + alive * stop)
            upper = min(upper, most_spent + alive * stop)
            hazard = met / step if step > 0 else hazard
            if alive < negligible:  # less running time is left than has passed
                lower = min(lower, least_spent - alive * gain * times[end])
                break
            if hazard * failure_cost > ceiling:
                break
        found[0, point], found[1, point] = lower, upper
