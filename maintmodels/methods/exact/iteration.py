"""The loop that the infinite-horizon methods share.

Each round applies the Bellman operator T to the values v. The residual Tv - v bounds both the
optimum and the cost of the policy that is greedy for v, whatever v is; the round is the last if
those bounds meet. The methods differ only in how they get the next v.

Values are kept relative to the start state's, so that a discount near 1 costs no digits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from maintmodels.arrays import Floats
from maintmodels.errors import InfeasibleError
from maintmodels.methods.goal import DEFAULT_TOLERANCE, Goal, Solution
from maintmodels.policies.evaluation import Chain, bounds
from maintmodels.processes.process import NO_POLICY, Actions, Bounds, Process, Record
from maintmodels.watch import Watch

#: Above this discount, a cycle among the states dies away too slowly by itself.
_SLOW_DISCOUNT = 0.99
#: The share of each step that is then taken: Schweitzer's aperiodicity transformation.
_DAMPING = 0.8
#: After a stop, pricing the policy may take this share of the time so far, or this many seconds.
_GRACE, _LEAST_GRACE = 0.1, 0.2
_STALLED = (
    "The bounds stopped closing, as some states are hardly ever left. "
    "The method policy-iteration, or lp, may close them."
)


@dataclass
class Round:
    process: Process
    values: Floats
    after: Floats
    actions: Sequence[Actions]

    @cached_property
    def alive(self) -> np.ndarray:
        return np.isfinite(self.values)

    @cached_property
    def residual(self) -> Floats:
        """Tv - v, with the start state's entry standing in at dead ends."""
        if not self.process.has_dead_ends:
            return self.after - self.values
        residual = np.full_like(self.after, self.after[self.process.start])
        return np.subtract(self.after, self.values, out=residual, where=self.alive)

    @cached_property
    def bounds(self) -> Bounds:
        return bounds(self.process, self.after, self.residual)

    @cached_property
    def span(self) -> float:
        return float(self.residual.max() - self.residual.min())

    @cached_property
    def magnitude(self) -> float:
        return float(np.abs(self.after).max(where=self.alive, initial=0.0))

    @property
    def spread(self) -> float:
        return float(np.ptp(self.values[self.alive]))

    @cached_property
    def chain(self) -> Chain:
        """The chain of the greedy policy."""
        return chain_of(self.process, self.actions, self.alive)


def chain_of(process: Process, actions: Sequence[Actions], alive: np.ndarray) -> Chain:
    return Chain(process, [process.stage(t).follow(a) for t, a in enumerate(actions)], alive)


def damping(process: Process) -> float:
    return _DAMPING if process.cycle_discount > _SLOW_DISCOUNT else 1.0


def round_from(process: Process, values: Floats) -> Round:
    values = values - values[process.start]
    return Round(process, values, *process.sweep(values))


def iterate(
    process: Process,
    goal: Goal,
    label: str,
    advance: Callable[[Round], Floats],
    first: Floats | None = None,
    patience: int = 50_000,
) -> Solution:
    """Run rounds until the bounds meet, rounding errors keep them apart, or time is up.

    It also gives up when `patience` rounds have not narrowed them by a tenth.
    """
    history: dict[int, Bounds] = {}
    solution = _rounds(process, goal, label, advance, first, patience, history)
    return replace(solution, history=history | {solution.iterations: solution.bounds})


def _rounds(
    process: Process,
    goal: Goal,
    label: str,
    advance: Callable[[Round], Floats],
    first: Floats | None,
    patience: int,
    history: dict[int, Bounds],
) -> Solution:
    if first is None:
        first = process.blank_values()
    if np.isinf(first[process.start]):
        raise InfeasibleError(NO_POLICY)
    now = best = round_from(process, first)
    rounds, best_at, before, span_to_beat = 1, 1, None, np.inf
    try:
        for rounds in count(1):
            if rounds % 10 ** max(len(str(rounds)) - 2, 0) == 0:  # 90 for each power of ten
                history[rounds] = now.bounds
            if now.span < best.span:
                best, best_at = now, rounds
            if goal.is_met(now.bounds):
                return finish(now, rounds, goal.watch)
            if process.is_average and before is not None and _gains_are_settled(now, before, goal):
                return _finish_with_several_gains(now, rounds)
            if rounds - best_at >= 20 and best.span <= 1e-11 * best.magnitude:
                return finish(best, rounds, goal.watch)
            if rounds % patience == 1:
                if best.span > span_to_beat:
                    last = finish(now, rounds, goal.watch)
                    return last if goal.is_met(last.bounds) else replace(last, notes=(_STALLED,))
                span_to_beat = 0.9 * best.span
            if goal.watch.expired:
                break
            goal.watch.show(label, rounds, detail="{:.8g} to {:.8g}".format(*now.bounds))
            before, now = now.residual, round_from(process, advance(now))
    except KeyboardInterrupt:
        goal.watch.interrupted = True
    latest = min(now, best, key=lambda candidate: candidate.bounds.upper)
    grace = Watch(max(_GRACE * goal.watch.seconds, _LEAST_GRACE))
    return replace(finish(latest, rounds, grace), stopped_early=True)


def finish(now: Round, rounds: int, watch: Watch) -> Solution:
    """The greedy policy, with its own cost: that is the middle of the bounds only if they meet."""
    if _is_narrow(now.bounds):
        return Solution(sum(now.bounds) / 2, now.bounds, _records(now), rounds, now.spread)
    worth = now.chain.worth(watch, np.where(now.alive, now.values, 0.0))
    upper = max(min(worth.upper, now.bounds.upper), now.bounds.lower)
    notes: tuple[str, ...] = ()
    if watch.expired and not _is_narrow(worth):
        notes = ("There was no time to price the policy: the value is the worst that it can be.",)
    closer = Bounds(now.bounds.lower, upper)
    return Solution(upper, closer, _records(now), rounds, now.spread, notes=notes)


def _is_narrow(interval: Bounds) -> bool:
    return interval.upper - interval.lower <= DEFAULT_TOLERANCE * max(map(abs, interval))


def _records(now: Round) -> list[Record]:
    process, values, records = now.process, now.values, []
    for t in reversed(range(process.length)):
        known = (now.after, now.actions[0].copy()) if t == 0 else None
        values, record = process.record(t, values, with_onward=True, known=known)
        if not process.is_average:  # from values relative to the start's, to whole ones
            level = (now.residual.min() + now.residual.max()) / 2 / (1 - process.cycle_discount)
            assert record.onward is not None
            record.onward[:] += level * process.discount ** (process.length - t)
        records.append(record)
    return records[::-1]


def noise(now: Round, gains: Floats) -> float:
    """Differences between gains that are too small to mean anything."""
    return 1e-11 * float(np.abs(gains).max()) + 1e-14 * now.magnitude


def can_lower(now: Round, gains: Floats) -> bool:
    """Whether some action leads to states with a lower gain, whatever it costs to take."""
    weight = 1e18 * (now.magnitude or 1.0) / (np.abs(gains).max() or 1.0)
    reachable = now.process.sweep(np.where(now.alive, weight * gains, np.inf))[0] / weight
    return bool((reachable < gains - noise(now, gains)).any())


def _gains_are_settled(now: Round, before: Floats, goal: Goal) -> bool:
    """Whether the residual is the optimal gain of each state, though not the same for all.

    It is if the greedy policy keeps it level and no action lowers it: these are the optimality
    equations of a multichain process.
    """
    gains, slack = now.residual, noise(now, now.residual)
    looks_settled = (
        now.span > 100 * slack
        and np.abs(gains - before).max() <= slack
        and (now.chain.carry(gains) <= gains + slack)[now.alive].all()
        and not can_lower(now, gains)
    )
    if not looks_settled:
        return False
    # A class that is left very rarely looks closed; the policy's exact gain tells them apart.
    gain = gains[now.process.start] / now.process.length
    worth = now.chain.worth(goal.watch, np.where(now.alive, now.values, 0.0))
    return goal.is_met(Bounds(min(worth.lower, gain), max(worth.upper, gain)))


def _finish_with_several_gains(now: Round, rounds: int) -> Solution:
    gain = float(now.residual[now.process.start]) / now.process.length
    note = (
        "The long-run average depends on the start state. The optimality equations hold to "
        "rounding, but the Bellman residual bounds only the best and worst of the averages."
    )
    point = Bounds(gain, gain)
    return Solution(gain, point, _records(now), rounds, now.spread, proven=False, notes=(note,))
