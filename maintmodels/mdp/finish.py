"""From the last round of an infinite horizon to a solution: the greedy policy and its value."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import TooLargeError
from maintmodels.core.options import DEFAULT_TOLERANCE, SolveOptions
from maintmodels.core.timer import Timer
from maintmodels.mdp import several_gains
from maintmodels.mdp.policy_evaluation import Chain, PolicyValue
from maintmodels.mdp.process import Process, Record
from maintmodels.mdp.residuals import bounds_by_state
from maintmodels.mdp.round import Round
from maintmodels.mdp.solution import Solution

_MOST_REFINEMENTS = 10
#: An average is set against the cost of about so many first periods, and may differ by this share.
_EARLY_PERIODS, _EARLY_DIFFERENCE = 100_000, 0.01

_NO_TIME = "There was no time to price the policy: the value is the worst that it can be."
_NOT_SOLVED = (
    "The policy's equations could not be solved closely: the value is the worst that it can be."
)
_REFINED = (
    "Some values are so large that rounding kept the bounds apart. Steps of policy iteration on "
    "the residual narrowed them."
)
_SEVERAL_GAINS = (
    "The long-run average depends on the start state. The optimality equations hold to "
    "rounding, but the Bellman residual bounds only the best and worst of the averages."
)
RARE_EVENTS = (
    "The long-run average turns on events that are too rare for the iteration to weigh, so the "
    "bounds stay apart. A `discount` or `periods` avoids this."
)
_LATE_LONG_RUN = (
    f"The long run sets in very late: over the first {_EARLY_PERIODS:,} periods or so, the policy "
    "does not come near its average. If that time counts, give a `discount` or `periods`."
)


def finish(now: Round, rounds: int, timer: Timer, known: Bounds | None = None) -> Solution:
    """The greedy policy, with its own cost: that is the middle of the bounds only if they meet.

    `known` holds bounds from this round that are narrower than its own.
    """
    found, spread = known or now.bounds, now.spread
    value = found.middle
    notes: list[str] = []
    if not found.are_within(DEFAULT_TOLERANCE):
        own, own_spread = _policy_value(now, found, timer)
        found, spread = Bounds(found.lower, own.upper), max(spread, own_spread)
        value, notes = value_to_report(now.chain, own, timer)
    if may_set_in_late(now.process, value, now.spread, now.span):
        notes += late_long_run(now.chain, value, timer)
    return Solution(value, found, _records(now, value), rounds, spread, notes=tuple(notes))


def value_to_report(chain: Chain, own: Bounds, timer: Timer) -> tuple[float, list[str]]:
    """From bounds on a policy's value; with a note, if they are too far apart to give it."""
    if chain.is_narrow(own, DEFAULT_TOLERANCE):
        return own.middle, []
    return own.upper, [_NO_TIME if timer.expired else _NOT_SOLVED]


def may_set_in_late(process: Process, average: float, spread: float, span: float = 0.0) -> bool:
    """Whether the first periods can cost something else than a long-run average.

    Their mean cost is off by at most the residual's span, and the spread shared among them.
    """
    most = span / process.length + spread / _EARLY_PERIODS
    return process.is_average and most > _EARLY_DIFFERENCE * abs(average)


def late_long_run(chain: Chain, average: float, timer: Timer) -> list[str]:
    """A note, if they do."""
    if timer.expired:
        return []
    early = chain.with_discount(1 - 1 / _EARLY_PERIODS).worth(timer).middle / _EARLY_PERIODS
    differs = abs(early - average) > _EARLY_DIFFERENCE * max(abs(average), chain.least_cost)
    return [_LATE_LONG_RUN] if differs and not timer.expired else []


def finish_at_rounding(now: Round, rounds: int, goal: SolveOptions) -> Solution:
    """For a residual that is as level as rounding lets it be.

    A few states with huge values, such as a rare and very costly failure, then set the error of
    all. Each step gives every state a margin for its own error, and improves the policy.
    """
    process, first = now.process, now
    best, found = first, first.bounds
    for _ in range(_MOST_REFINEMENTS):
        if goal.timer.expired:
            break
        chain = now.chain
        values = chain.levelled(chain.from_zero(now.values), now.residual, 1, goal.timer)
        values[~now.alive] = np.inf
        before, now = now, Round(process, values, *process.sweep(values))
        after = np.where(now.alive, now.after, 0.0)
        narrower = bounds_by_state(process, now.finite_values, after, now.alive)
        gain = narrower.lower - found.lower
        if gain > 0:
            best, found = now, narrower
        is_stable = all(map(np.array_equal, now.actions, before.actions))
        if is_stable and not gain > 0.1 * goal.allowance(found):
            break
    solution = finish(best, rounds, goal.timer, found)
    was_refined = best is not first and not first.bounds.are_within(DEFAULT_TOLERANCE / 100)
    return replace(solution, notes=(*solution.notes, _REFINED)) if was_refined else solution


def finish_with_several_gains(now: Round, rounds: int, goal: SolveOptions) -> Solution:
    """For a residual that meets the multichain optimality equations."""
    solution = finish(now, rounds, goal.timer)
    if goal.is_met(solution.bounds):  # no state has a lower gain than the start
        return solution
    gain = float(now.residual[now.process.start]) / now.process.length
    estimate = Bounds(min(gain, solution.value), max(gain, solution.value))
    # A class that is left very rarely looks closed.
    if not goal.is_met(estimate) or several_gains.can_lower_rarely(now):
        return replace(solution, notes=(RARE_EVENTS, *solution.notes))
    notes = (_SEVERAL_GAINS, *solution.notes)
    return replace(solution, bounds=estimate, spread=now.spread, proven=False, notes=notes)


def _policy_value(now: Round, found: Bounds, timer: Timer) -> PolicyValue:
    """`found` holds the optimum, and the value of the round's greedy policy."""
    if now.process.is_average and not timer.expired:
        with suppress(TooLargeError):
            recurrent = found.narrowed(now.chain.recurrent_bounds(now.values))
            if recurrent.are_within(DEFAULT_TOLERANCE / 100):
                return PolicyValue(recurrent, now.spread)
    own, spread = now.chain.evaluate(timer, now.finite_values)
    return PolicyValue(found.narrowed(own), spread)


def _records(now: Round, value: float) -> list[Record]:
    process, values, records = now.process, now.values, []
    level = value - now.values[process.start]  # from relative values to whole ones
    for t in reversed(range(process.length)):
        known = (now.after, now.actions[0].copy()) if t == 0 else None
        values, record = process.record(t, values, with_onward=True, known=known)
        if not process.is_average:
            assert record.onward is not None
            record.onward[:] += level * process.discount ** (process.length - t)
        records.append(record)
    return records[::-1]
