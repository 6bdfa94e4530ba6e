"""The bounds of Haurie and L'Ecuyer, "Approximation and Bounds in Discrete Event Dynamic
Programming", Theorem 3.1.

T is the Bellman operator, V any values, and V1 an approximation of T V. From how far V1 lies from
both, the theorem bounds the optimum V* and the cost of a policy that is nearly greedy for V.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from maintmodels.core.bounds import Bounds

#: A locally contracting model may choose its factor; a half makes the bounds nearly the tightest.
_LOCAL_FACTOR = 0.5


@dataclass(frozen=True)
class Contraction:
    """Any `steps` (n_0) applications of T shrink a difference of values by `factor` (alpha_1)."""

    factor: float = 1.0
    steps: int = 1
    #: Where all optimal values lie, before any work is done.
    values: Bounds = Bounds(-math.inf, math.inf)  # noqa: RUF009 (it is a tuple)
    #: Each stage costs at least `least_cost`, if values are counted from `origin`. 0: not known.
    least_cost: float = 0.0
    origin: float = 0.0


def contracting(factor: float, least_cost: float, most_cost: float) -> Contraction:
    """No stage has an expected discount factor above `factor`, which is below 1."""
    reach = Bounds(min(least_cost, 0) / (1 - factor), max(most_cost, 0) / (1 - factor))
    return Contraction(factor, 1, reach, max(least_cost, 0.0))


def locally_contracting(least_cost: float, slope: float, fallback_value: float) -> Contraction:
    """A stage with the discount factor a costs at least K_1 + K_2 a: `least_cost` and `slope`.

    Some policy costs at most g_1 a stage, with factors up to delta_1 < 1. So no value is above
    `fallback_value`, g_1 / (1 - delta_1).
    """
    reach = Bounds(least_cost + min(slope, 0.0), fallback_value)
    steps = math.floor((reach.upper - reach.lower) / (_LOCAL_FACTOR * (least_cost + slope))) + 1
    return Contraction(_LOCAL_FACTOR, steps, reach, least_cost + slope, -slope)


@dataclass(frozen=True)
class Errors:
    """Over all states. None is negative."""

    #: -below <= T V - V1 <= above: the paper's deltas. They also hold for the greedy policy.
    below: float = 0.0
    above: float = 0.0
    #: -fall <= V1 - V <= rise.
    fall: float = 0.0
    rise: float = 0.0
    #: The largest expected discount factor of a stage under the greedy policy, if that is known.
    policy_factor: float = 1.0


class Margins(NamedTuple):
    """In every state, V1 - below <= V* <= V1 + above, and the policy costs at most V1 + policy."""

    below: float
    above: float
    policy: float


def margins(contraction: Contraction, errors: Errors) -> Margins:
    """Inequalities 18, 19 and 22."""
    steps, factor = contraction.steps, contraction.factor
    below = steps * errors.below + (steps - 1) * errors.fall
    above = steps * errors.above + (steps - 1) * errors.rise
    return Margins(
        below + _all_later(factor, errors.fall + below),
        above + _all_later(factor, errors.rise + above),
        errors.above + _all_later(errors.policy_factor, errors.rise + errors.above),
    )


def by_scaling(contraction: Contraction, errors: Errors, value: float) -> Bounds:
    """Bounds on both V* and the policy's cost, in a state where V1 is `value`.

    If each stage costs at least K, and T V >= V - e, then s V <= T (s V) for s = K / (K + e), and
    so s V <= V*. Likewise from above. Unlike the theorem, this also holds for a long-run average.
    """
    least, origin = contraction.least_cost, contraction.origin
    if least <= 0:
        return Bounds(-math.inf, math.inf)
    under, over = errors.below + errors.fall, errors.above + errors.rise
    lower = origin + (value - errors.rise - origin) * least / (least + under)
    if over >= least:
        return Bounds(lower, math.inf)
    return Bounds(lower, origin + (value + errors.fall - origin) * least / (least - over))


def _all_later(factor: float, amount: float) -> float:
    return amount * factor / (1 - factor) if factor < 1 else math.inf
