"""The general algorithm of Haurie and L'Ecuyer, section III: value iteration with approximation.

Each round approximates T V by V1 and measures the errors. From those follow bounds on the optimum
and on the greedy policy's cost, and three rules to stop. A `Scheme` says how values are held,
and may hold them differently in each round.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from maintmodels.core.bounds import Bounds
from maintmodels.core.options import SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.result import Result, Status
from maintmodels.core.validation import Counting, Description
from maintmodels.semi_markov.bounds import Contraction, Errors, Margins, by_scaling, margins

#: A note gives the range of a policy's value, if that is wider than this share of it.
_NOTABLE_WIDTH = 1e-3
_MOST_ROWS = 200
_NO_BOUNDS = Bounds(-math.inf, math.inf)

Ending = Literal["bounds", "policy", "iterations", "time", "stall"]


class Options(Description):
    #: Within the tolerance must be: the bounds on the optimum (rule 1), or the policy (rule 2).
    stop: Literal["bounds", "policy"] = "policy"
    #: Rule 3.
    max_iterations: Counting | None = None


@dataclass(frozen=True)
class Round:
    #: V1 in the start state.
    value: float
    errors: Errors
    contraction: Contraction
    #: Makes the greedy policy.
    policy: Callable[[], Policy[Any]]
    points: int
    is_proven: bool
    #: What the scheme knows besides, of both the optimum and the policy's cost.
    known: Bounds = _NO_BOUNDS
    #: How far `value` can be from V1 in the start state.
    start_error: float = 0.0


class Scheme(Protocol):
    def step(self) -> Round:
        """Approximate T V, perhaps many times over, and measure the errors.

        In any round but the first, this may raise `TimeoutError` at the time limit.
        """

    def proceed(self, margins: Margins, excess: float) -> bool:
        """Get ready for the next round: eliminate actions, refine. False if that can't help.

        The bounds are `excess` times as wide as they may be.
        """


class Verdict(NamedTuple):
    round: Round
    optimum: Bounds
    #: The most that the round's policy can cost.
    policy_cost: float
    margins: Margins


@dataclass
class Run:
    best: Verdict
    ending: Ending = "time"
    #: For each round, the bounds on the optimum and the number of points.
    history: list[tuple[Bounds, int]] = field(default_factory=list)

    @property
    def rounds(self) -> int:
        return len(self.history)

    def record(self, verdict: Verdict) -> None:
        self.history.append((verdict.optimum, verdict.round.points))
        if _width(verdict) <= _width(self.best):
            self.best = verdict


def run(scheme: Scheme, goal: SolveOptions, options: Options) -> Run:
    now = _judged(scheme.step(), _NO_BOUNDS)
    found = Run(now)
    try:
        while True:
            found.record(now)
            lower, upper = now.optimum
            target = Bounds(lower, upper if options.stop == "bounds" else now.policy_cost)
            if math.isfinite(target.upper - lower) and goal.is_met(target):
                found.best, found.ending = now, options.stop
            elif found.rounds == options.max_iterations:
                found.ending = "iterations"
            elif goal.timer.expired:
                found.ending = "time"
            elif not scheme.proceed(now.margins, _excess(target, goal)):
                found.ending = "stall"
            else:
                goal.timer.show(
                    "value iteration", found.rounds, None, f"{lower:.8g} to {upper:.8g}"
                )
                # An estimate from a coarse grid may be wrong, so only proofs are carried over.
                now = _judged(scheme.step(), now.optimum if now.round.is_proven else _NO_BOUNDS)
                continue
            break
    except TimeoutError:
        pass
    except KeyboardInterrupt:
        goal.timer.interrupted = True
    return found


def result_of(
    found: Run,
    model: Any,
    goal: SolveOptions,
    policy: Policy[Any],
    value: float,
    *,
    sign: float = 1.0,
    decision: dict[str, Any] | None = None,
    details: dict[str, Any] | None = None,
    notes: tuple[str, ...] = (),
    is_evaluated: bool = False,
) -> Result:
    """`value` is the policy's cost: the grid's figure, unless the policy `is_evaluated`.

    `sign` is -1 if the user speaks of rewards.
    """
    best = found.best
    value = min(max(value, best.optimum.lower), best.policy_cost)
    statuses: dict[Ending, Status] = {"stall": "feasible", "time": "limit", "iterations": "limit"}
    if found.ending == "time":
        notes += (goal.timer.stop_note,)
    elif found.ending == "iterations":
        notes += ("Stopped at max_iterations.",)
    elif found.ending == "bounds" and not goal.is_met(Bounds(best.optimum.lower, best.policy_cost)):
        notes += ("The bounds meet, but the policy is not known to be as close to the optimum.",)
    own = Bounds(best.optimum.lower, best.policy_cost)
    if not is_evaluated and not own.upper - own.lower <= _NOTABLE_WIDTH * abs(value):
        least, most = sorted(sign * end for end in own)
        notes += (f"The value is the grid's. The policy's own lies in [{least:.6g}, {most:.6g}].",)
    ends = [sorted(sign * end + 0.0 for end in optimum) for optimum, _ in found.history]
    rows = np.unique(np.linspace(0, len(ends) - 1, _MOST_ROWS).astype(int))
    history = {
        "iteration": rows + 1,
        "lower": [ends[row][0] for row in rows],
        "upper": [ends[row][1] for row in rows],
        "points": [found.history[row][1] for row in rows],
    }
    lower, upper = sorted(sign * end + 0.0 for end in best.optimum)
    loss = {"policy_loses_at_most": best.policy_cost - best.optimum.lower}
    return Result(
        sense="min" if sign > 0 else "max",
        value=sign * value + 0.0,
        lower=lower if math.isfinite(lower) else None,
        upper=upper if math.isfinite(upper) else None,
        bounds_are="proven" if best.round.is_proven else "estimated",
        status=statuses.get(found.ending, "optimal"),
        method="value-iteration",
        solver=None,
        states=best.round.points,
        iterations=found.rounds,
        decision=decision or policy.as_decision(policy.decide()),
        seconds=goal.timer.seconds,
        notes=notes,
        details={k: v for k, v in (loss | (details or {})).items() if v != math.inf},
        tables={"history": history},
        policy=policy,
        model=model,
    )


def _judged(now: Round, before: Bounds) -> Verdict:
    own = margins(now.contraction, now.errors)
    least, most = now.value - now.start_error, now.value + now.start_error
    scaled_lower = by_scaling(now.contraction, now.errors, least).lower
    scaled_upper = by_scaling(now.contraction, now.errors, most).upper
    policy_cost = min(most + own.policy, scaled_upper, now.known.upper)
    lower = max(least - own.below, scaled_lower, now.known.lower, before.lower)
    upper = min(most + own.above, policy_cost, before.upper)
    return Verdict(now, Bounds(min(lower, upper), upper), policy_cost, own)


def _width(verdict: Verdict) -> tuple[float, float]:
    lower, upper = verdict.optimum
    return verdict.policy_cost - lower, upper - lower


def _excess(bounds: Bounds, goal: SolveOptions) -> float:
    allowed = goal.allowance(bounds)
    return (bounds.upper - bounds.lower) / allowed if 0 < allowed < math.inf else math.inf
