"""Long-run averages that differ from state to state.

The residual r = Tv - v is the optimal gain of each state if the greedy policy keeps it level,
P r = r, and no action lowers it, P r >= r. These are the optimality equations of a multichain
process. They can only be checked to rounding, so what follows from them is an estimate.
"""

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.mdp.round import Round

#: Rare moves are looked for from so many levels of the gain, those with the most states.
_MOST_LEVELS = 16
#: A move to a higher gain counts this much more than one to a lower, to outweigh rounding.
_PREFERENCE = 1 + 1e-6


def noise(now: Round, gains: Floats) -> float:
    """Differences between gains that are too small to mean anything."""
    return 1e-11 * float(np.abs(gains).max()) + 1e-14 * now.magnitude


def are_settled(now: Round, before: Floats) -> bool:
    """Whether the residual meets the optimality equations, though it differs between states."""
    gains, slack = now.residual, noise(now, now.residual)
    return bool(
        now.span > 1e4 * slack
        and np.abs(gains - before).max() <= slack
        and (now.chain.carry(gains) <= gains + slack)[now.alive].all()
        and not can_lower(now, gains)
    )


def may_reach(now: Round, before: Floats, average: float) -> bool:
    """Whether the start state's residual is close to this average, and still moving."""
    start = now.process.start
    distance = abs(now.residual[start] - average * now.process.length)
    step = abs(now.residual[start] - before[start])
    return bool(step > now.rounding / 100 and distance < 1000 * step)


def can_lower(now: Round, gains: Floats) -> bool:
    """Whether some action leads to states with a lower gain, whatever it costs to take."""
    weight = 1e18 * (now.magnitude or 1.0) / (np.abs(gains).max() or 1.0)
    reachable = now.process.sweep(np.where(now.alive, weight * gains, np.inf))[0] / weight
    return bool((reachable < gains - noise(now, gains)).any())


def can_lower_rarely(now: Round) -> bool:
    """The same for a move that is too unlikely to show beside the gains, but can be repeated.

    Gains are measured from one level at a time. Moves within that level then add exact zeros.
    """
    gains, slack = now.residual, 100 * noise(now, now.residual)
    ordered = np.sort(gains[now.alive])
    levels = np.split(ordered, np.flatnonzero(np.diff(ordered) > slack) + 1)
    for level in sorted(levels[1:], key=len, reverse=True)[:_MOST_LEVELS]:
        is_on_level = (level[0] <= gains) & (gains <= level[-1])
        excess = np.where(is_on_level, 0.0, gains - level[0]) / now.span
        excess[excess > 0] *= _PREFERENCE
        expected = now.process.sweep(np.where(now.alive, 1e300 * excess, np.inf))[0]
        if (expected[is_on_level] < -2 * now.magnitude).any():
            return True
    return False
