"""One part in one period, as an axis of the value tensor.

Before the decision an axis has a slot for each state. After it, slot 0 means "replaced" and
slot j > 0 means that state `first_kept` + j - 1 was kept. A track gives a part's axis for any
stage, and the same object again when nothing has changed, so that later steps can be reused.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from maintmodels.core.arrays import Floats
from maintmodels.reliability.first_failure import Exposed
from maintmodels.reliability.periods import log_reliability
from maintmodels.replacement.exact.ages import DOWN, Ages, Span
from maintmodels.replacement.model import Replacement
from maintmodels.system.amounts import at
from maintmodels.system.components import FAILED, Component, PartState


@dataclass(frozen=True, eq=False)
class Axis:
    # By state:
    states: Floats  #: ages, `DOWN`, or the numbers of condition states
    surcharge: Floats  #: paid on top of the set's cost when replaced from this state
    occasion: NDArray[np.bool_]  #: whether the state permits maintenance under "on_failure"
    first_kept: int
    # By post-decision slot:
    running: Floats  #: the period's own cost; infinite where keeping is not allowed
    log_reliability: Floats
    targets: NDArray[np.int64]  #: [slot, outcome]; for a life, outcome 0 is failure
    chances: Floats
    next_size: int
    #: For a single part with a life.
    exposed: Exposed | None = None
    has_condition: bool = False

    @cached_property
    def kept(self) -> NDArray[np.int64]:
        """The post-decision slot of each state if it is kept, or -1 if it can't be."""
        slots = np.full(len(self.states), -1)
        own = np.arange(1, len(self.running))
        slots[own - 1 + self.first_kept] = np.where(np.isfinite(self.running[1:]), own, -1)
        return slots

    def cut(self, states: Floats, next_size: int) -> "Axis":
        """A life's axis over its first states only."""
        assert self.exposed is not None
        size = len(states)
        first = min(self.first_kept, size)
        slots = slice(1 + size - first)
        return Axis(
            states=states,
            surcharge=self.surcharge[:size],
            occasion=self.occasion[:size],
            first_kept=first,
            running=self.running[slots],
            log_reliability=self.log_reliability[slots],
            targets=self.targets[slots],
            chances=self.chances[slots],
            next_size=next_size,
            exposed=Exposed(self.exposed.life, self.exposed.ages[slots], self.exposed.usage),
        )


class Track:
    """Builds the axes of one part, or of several that share an axis."""

    start: float
    #: The state from which all share the last slot, and the state up to which that is sound.
    cap = trusted = np.inf
    #: The most states that can follow one.
    outcomes = 2

    def __init__(self, span: Span) -> None:
        self.span = span
        self._latest: tuple[Hashable, Axis] | None = None

    def states(self, t: int) -> Floats:
        raise NotImplementedError

    @cached_property
    def sizes(self) -> list[int]:
        """The number of states of each stage."""
        return [len(self.states(t)) for t in range(self.span.length)]

    def sample_reliabilities(self) -> Floats:
        """A log reliability for each state of a fully grown axis, found without building it."""
        return np.zeros(len(self.states(1)))

    def axis(self, t: int) -> Axis:
        inputs = self._inputs(t)
        if self._latest is None or self._latest[0] != inputs:
            self._latest = inputs, self._build(t)
        return self._latest[1]

    def _inputs(self, t: int) -> Hashable:
        raise NotImplementedError

    def _build(self, t: int) -> Axis:
        raise NotImplementedError


class LifeTrack(Track):
    def __init__(self, ages: Ages) -> None:
        super().__init__(ages.span)
        self.ages = ages
        self.start, self.cap, self.trusted = ages.start, ages.cap, ages.trusted
        self._grown: tuple[Hashable, Axis] | None = None

    def states(self, t: int) -> Floats:
        return self.ages.states(t)

    def sample_reliabilities(self) -> Floats:
        logs = log_reliability(self.ages.life, self.ages.lifetime, self.ages.usage(0))
        return logs if self.span.finite and len(logs) > 1 else np.append(logs, logs[-1])

    def _inputs(self, t: int) -> tuple[Hashable, ...]:
        part, period = self.ages.part, self.span.first + t
        costs = at(part.failure_cost, period), at(part.down_cost or 0.0, period)
        return id(self.states(t)), id(self.states(t + 1)), self.ages.usage(t), costs

    def _build(self, t: int) -> Axis:
        states, following = self.states(t), self.states(t + 1)
        if not self.span.finite or states.base is not (whole := self.ages.from_new):
            return self._between(states, following, t)
        # While the first parts age, each period's axis is the start of the fully grown one.
        if self._grown is None or self._grown[0] != self._inputs(t)[2:]:
            self._grown = self._inputs(t)[2:], self._between(whole, whole, t)
        return self._grown[1].cut(states, len(following))

    def _between(self, states: Floats, following: Floats, t: int) -> Axis:
        part, period, usage = self.ages.part, self.span.first + t, self.ages.usage(t)
        down = states == DOWN
        ages = np.concatenate([[0.0], states])  # as if every state were kept, after "replaced"
        logs, keepable = self.ages.outlook(np.maximum(ages, 0.0), usage)
        running = np.where(keepable, 0.0, np.inf)
        targets = np.zeros((len(ages), 2), dtype=np.int64)
        targets[:, 1] = np.searchsorted(following, self.ages.advance(ages, usage))
        occasion = down | ~keepable[1:]
        if down[0]:
            running[1] = np.inf if part.down_cost is None else at(part.down_cost, period)
            ages[1], logs[1], targets[1, 1] = np.nan, 0.0, 0
        allowed = np.flatnonzero(running[1:] < np.inf)
        first, stop = (allowed[0], allowed[-1] + 1) if allowed.size else (0, 0)
        slots = np.arange(first, stop + 1)
        slots[0] = 0
        logs = logs[slots]
        return Axis(
            states=states,
            surcharge=down * at(part.failure_cost, period),
            occasion=occasion,
            first_kept=int(first),
            running=running[slots],
            log_reliability=logs,
            targets=np.minimum(targets[slots], len(following) - 1),
            chances=np.column_stack([-np.expm1(logs), np.exp(logs)]),
            next_size=len(following),
            exposed=Exposed(self.ages.life, ages[slots], usage),
        )


class ConditionTrack(Track):
    def __init__(self, part: Component, start: PartState, span: Span) -> None:
        super().__init__(span)
        assert part.condition is not None
        self.start = float(start)
        self._costs = part.condition._costs
        self._states = np.arange(len(self._costs), dtype=float)
        self._targets, self._chances = part.condition._outcomes()
        self.outcomes = self._chances.shape[1]

    def states(self, t: int) -> Floats:
        return self._states

    def _inputs(self, t: int) -> tuple[float, ...]:
        return tuple(at(cost, self.span.first + t) for cost in self._costs)

    def _build(self, t: int) -> Axis:
        costs, size = self._inputs(t), len(self._states)
        return Axis(
            states=self._states,
            surcharge=np.zeros(size),
            occasion=np.zeros(size, dtype=bool),
            first_kept=0,
            running=np.array([costs[0], *costs]),
            log_reliability=np.zeros(size + 1),
            targets=self._targets,
            chances=self._chances,
            next_size=size,
            has_condition=True,
        )


class PoolTrack(Track):
    """Parts with a constant hazard that only bring a cost and an occasion.

    Replacing one that works gains nothing, and which of them failed changes no other decision.
    So they all share two slots, "some failed" and "none did", and the first is charged what the
    failed ones cost on average.
    """

    _STATES = np.array([DOWN, 0.0])

    def __init__(
        self,
        model: Replacement,
        parts: Sequence[Component],
        start: Sequence[PartState],
        span: Span,
    ) -> None:
        super().__init__(span)
        self._step, self._parts = model.step, parts
        self._failed_at_start = np.array([state == FAILED for state in start])
        self.start, self.cap = DOWN if self._failed_at_start.any() else 0.0, 0.0
        self._known_logs: dict[tuple[float, ...], Floats] = {}

    def states(self, t: int) -> Floats:
        return self._STATES

    def log_reliabilities(self, t: int) -> Floats:
        """The log of each part's chance to last stage t."""
        rates = tuple(at(part.usage_rate, self.span.first + t) for part in self._parts)
        if rates not in self._known_logs:
            self._known_logs[rates] = np.array(
                [
                    part.life.on_grid(usage).log_reliability(np.zeros(()), usage)
                    for part, usage in zip(self._parts, self._step * np.array(rates), strict=True)
                    if part.life is not None
                ]
            )
        return self._known_logs[rates]

    def shares(self, t: int) -> Floats:
        """The chance that each part is found failed at stage t, given that some part is."""
        logs = self.log_reliabilities(t - 1)
        return np.expm1(logs) / (np.expm1(logs.sum()) or 1.0)

    def start_excess(self) -> Floats:
        """How much more each part has failed at the start than its slot is charged for."""
        return (self._failed_at_start - self.shares(0)) * (self.start == DOWN)

    def prices(self, t: int) -> Floats:
        """Each part's cost of replacement, and of failure."""
        period = self.span.first + t
        return np.array(
            [[at(p.replace_cost or 0.0, period), at(p.failure_cost, period)] for p in self._parts]
        ).T

    def _inputs(self, t: int) -> tuple[float, float]:
        repair = self.shares(t) @ self.prices(t).sum(axis=0)
        return float(self.log_reliabilities(t).sum()), float(repair)

    def _build(self, t: int) -> Axis:
        log, repair = self._inputs(t)
        return Axis(
            states=self._STATES,
            surcharge=np.array([repair, np.inf]),
            occasion=self._STATES == DOWN,
            first_kept=1,
            running=np.zeros(2),
            log_reliability=np.full(2, log),
            targets=np.array([[0, 1], [0, 1]]),
            chances=np.array([[-np.expm1(log), np.exp(log)]] * 2),
            next_size=2,
        )


@dataclass(frozen=True, eq=False)
class Layer:
    """All that one period of a plant is made of. Bit i of a set stands for axis i."""

    axes: tuple[Axis, ...]
    set_costs: Floats  #: with set-up; infinite for a set that is not allowed
    log_floor: float
    on_failure: bool
    failures: str
