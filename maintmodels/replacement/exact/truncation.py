"""The error that comes from letting all very old parts share one slot.

The true plant and the capped one can be made to run alike until a part passes its cap. So their
values differ by at most the exposure, the weight of the periods spent there, times the most
that can be gained or lost in one.
"""

from dataclasses import replace

import numpy as np

from maintmodels.core.options import SolveOptions
from maintmodels.core.timer import Timer
from maintmodels.mdp import backward, policy_iteration
from maintmodels.replacement.exact.axes import Layer
from maintmodels.replacement.exact.subsystem import Subsystem


def first_risk(tolerance: float, parts: int) -> float:
    """An exposure that nearly always leaves the error far below the tolerance."""
    return max(min(tolerance, 1e-2) * 1e-4 / parts, 1e-200)


def tail_error(group: Subsystem, spread: float, goal: SolveOptions) -> float:
    """`spread` is how far apart the relative values of two states are, under an average."""
    capped = [ages for ages in group.lives if ages.is_approximate]
    if not capped:
        return 0.0
    exposure = sum(ages.exposure for ages in capped)
    if group.model.failures != "independent":
        exposure = _worst_exposure(group, goal)
    span = group.span
    if span.finite or span.discount < 1:
        return exposure * span.weight * group.dearest_period
    if spread == np.inf:  # both averages lie between 0 and the cost of the dearest period
        return group.dearest_period
    return exposure * (spread + span.length * group.dearest_period)


def _worst_exposure(group: Subsystem, goal: SolveOptions) -> float:
    """Others' failures spare a part, so its survival says too little: maximise over policies."""
    caps = [track.cap if track.trusted < np.inf else np.inf for track in group.tracks]

    def reward_old_age(layer: Layer) -> Layer:
        axes = []
        for axis, cap in zip(layer.axes, caps, strict=True):
            running = np.where(np.isinf(axis.running), np.inf, 0.0)
            running[axis.kept[(axis.states >= cap) & (axis.kept > 0)]] = -1.0
            axes.append(replace(axis, running=running, surcharge=np.zeros_like(axis.surcharge)))
        free = np.where(np.isinf(layer.set_costs), np.inf, 0.0)
        return replace(layer, axes=tuple(axes), set_costs=free)

    process = group.process(reprice=reward_old_age)
    # Backward recursion can't stop half way, and the result that it bounds is already there.
    enough = SolveOptions(
        0.5, first_risk(goal.tolerance, 1), Timer() if process.finite else goal.timer
    )
    solve = backward.solve if process.finite else policy_iteration.solve
    return max(-solve(process, enough).bounds.lower, 0.0)
