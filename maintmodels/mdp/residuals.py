"""Bounds from the Bellman residual, with the error of floating-point arithmetic in them.

For any values v, let T be the Bellman operator over one cycle, d the cycle's discount, and
r = Tv - v. Then the value of the start state lies in

    Tv(start) + d / (1 - d) x [min r, max r]        (MacQueen),

and a long-run average per cycle lies in [min r, max r] (Odoni). With a policy's own operator in
place of T, the same holds of that policy.

The computed r is not exact. A sum of n terms is off by at most n u times the sum of their sizes,
where u is the unit roundoff. That error is taken off the lower end and added to the upper one.
"""

from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.mdp.process import Process

UNIT_ROUNDOFF = float(np.finfo(float).eps) / 2


def residual_bounds(process: Process, at_start: Bounds, residual: Bounds) -> Bounds:
    """From intervals that hold the exact Tv(start), and the exact residual of every state."""
    if process.is_average:
        return Bounds(residual.lower / process.length, residual.upper / process.length)
    future = process.cycle_discount / float(-np.expm1(process.length * np.log(process.discount)))
    return Bounds(
        at_start.lower + future * residual.lower, at_start.upper + future * residual.upper
    )


def bounds_by_state(process: Process, values: Floats, after: Floats, states: Any) -> Bounds:
    """From the residuals of `states`, each with its own rounding error; see `error_by_state`."""
    error, residual = error_by_state(process, values, after), after - values
    least, most = float((residual - error)[states].min()), float((residual + error)[states].max())
    at_start = Bounds.around(float(after[process.start]), float(error[process.start]))
    return residual_bounds(process, at_start, Bounds(least, most))


def uniform_error(process: Process, magnitude: float) -> float:
    """Of the residual in any state, if no entry of v or Tv is larger than `magnitude`."""
    return _relative_error(process) * (4 * magnitude + 2 * _cancelling(process))


def error_by_state(process: Process, values: Floats, after: Floats) -> Floats:
    """Of the residual in each state, for finite values of 0 or more. `after` is Tv.

    The terms of Tv(s) can then cancel only as far as a cost is negative.
    """
    largest_reward = process.length * max(-process.cost_range.lower, 0.0)
    return _relative_error(process) * (np.abs(after) + values + 2 * largest_reward)


def finite_horizon_error(process: Process, value: float) -> float:
    """Of a value that was found by backward recursion."""
    return _relative_error(process) * (abs(value) + 2 * _cancelling(process))


def _cancelling(process: Process) -> float:
    """The most that can cancel among the costs of one path through the stages.

    The sizes of a path's costs sum to the size of their sum, plus twice what cancels in it.
    """
    rewards = process.length * max(-process.cost_range.lower, 0.0)
    costs = process.length * max(process.cost_range.upper, 0.0)
    if process.terminal is not None:
        rewards -= float(process.terminal.min(initial=0.0))
        costs += float(process.terminal.max(initial=0.0))
    return min(rewards, costs)


def _relative_error(process: Process) -> float:
    # A term's probability is itself rounded, which counts as much as adding the term.
    return 2 * UNIT_ROUNDOFF * process.terms * process.length
