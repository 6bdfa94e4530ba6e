"""The ages that one part can have in each period.

Only ages that can be reached are listed. From some age on, the cap, all ages share one slot.
That is exact where the hazard has stopped changing. Elsewhere the cap is put where a part is so
unlikely to arrive that `exposure`, a bound on the weight of the periods spent there under any
policy, is below the risk asked for; the methods turn that into a term of their bounds.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError
from maintmodels.core.limits import MAX_AGES, require_memory
from maintmodels.core.validation import ROUNDING
from maintmodels.reliability.lives import Discrete
from maintmodels.reliability.periods import log_reliability
from maintmodels.replacement.model import Replacement
from maintmodels.system.amounts import at, over, varies
from maintmodels.system.components import FAILED, Component, PartState

#: Stands for a failed part among ages, and sorts before them.
DOWN = -1.0

#: A policy's table is used for a part's age if the exposure from that age is at most this many
#: times the risk.
_TRUSTED_RISKS = 1e4
_TRIAL_PERIODS = np.unique(np.ceil(np.geomspace(1, 1e18, 1200)))


class Span(NamedTuple):
    """The periods that a process covers: `length` of them from `first` on, or that cycle."""

    first: int
    length: int
    finite: bool
    discount: float
    #: For a cycle that will only be run for so many periods.
    horizon: int | None = None

    @property
    def weight(self) -> float:
        """The discounted number of periods; 1 for a long-run average."""
        if self.horizon is not None:
            return self.horizon
        if self.discount == 1:
            return self.length if self.finite else 1.0
        return (1 - self.finite * self.discount**self.length) / (1 - self.discount)


class Ages:
    def __init__(
        self, model: Replacement, part: Component, start: PartState, span: Span, risk: float
    ) -> None:
        assert part.life is not None
        self.model, self.part, self.span = model, part, span
        self.constant_usage = not varies(part.usage_rate)
        self._usage = model.step * at(part.usage_rate, 0)
        self.life = part.life.on_grid(self.usage(0))
        self.due = part.due_age
        start_age = 0.0 if start == FAILED else model.rounded_age(part, float(start))
        self.cap, self.exposure, self.trusted = self._choose_cap(start_age, risk)
        self.start = DOWN if start == FAILED else float(min(start_age, self.cap))

    def usage(self, t: int) -> float:
        if self.constant_usage:
            return self._usage
        return self.model.step * at(self.part.usage_rate, self.span.first + t)

    def states(self, t: int) -> Floats:
        """The sorted states of stage t. Stages that have the same ones get the same array."""
        return self._states[t if self.span.finite else t % self.span.length]

    def advance(self, ages: Floats, usage: float) -> Floats:
        """The ages of survivors, one period later."""
        later = np.rint(ages / usage + 1) * usage if self.constant_usage else ages + usage
        return np.minimum(later, self.cap)

    def outlook(self, ages: Floats, usage: float | Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """The log of the chance to last the period, and whether the part may be kept for it."""
        logs = log_reliability(self.life, ages, usage)
        return logs, (ages < self.due) & (logs >= self.model.log_floor)

    @cached_property
    def lifetime(self) -> Floats:
        """The ages of a new part that is left in, to size a model before building it."""
        return self._chain(0.0, 0)

    @cached_property
    def from_new(self) -> Floats:
        """The states of a part that was new at some earlier decision."""
        return np.concatenate([[DOWN], self.lifetime[1:]])

    @property
    def is_approximate(self) -> bool:
        """Whether ages that differ in their future really share the last slot."""
        distinct = {id(states): states for states in self._states}.values()
        return self.trusted < math.inf and any(states[-1] >= self.cap for states in distinct)

    def _goes_on(self, ages: Floats, usage: float | Floats) -> NDArray[np.bool_]:
        logs, keepable = self.outlook(ages, usage)
        # When only the first failure counts, even a part that is sure to fail may be spared.
        return keepable & (np.exp(logs) > 0) if self.model.failures == "independent" else keepable

    def _chain(self, age: float, t: int) -> Floats:
        """The ages of a part from stage t on, until it must go, is capped, or time is up."""
        most = self.span.length + 1 - t if self.span.finite else MAX_AGES + 1
        count = 64
        while True:
            count = min(4 * count, most)
            usage = self.model.step * over(self.part.usage_rate, self.span.first + t, count)
            if self.constant_usage:
                ages = (np.rint(age / usage[0]) + np.arange(count)) * usage[0]
            else:
                ages = np.cumsum(np.concatenate([[age], usage[:-1]]))
            ages = np.minimum(ages, self.cap)
            ends = np.flatnonzero(~self._goes_on(ages, usage) | (ages >= self.cap))
            if ends.size or (self.span.finite and count == most):
                return ages[: ends[0] + 1] if ends.size else ages
            if count == most:
                raise TooLargeError(
                    f"{self.part.name!r} alone has more than {MAX_AGES:,} states, as it can "
                    "live that many periods. Give it a `max_age`, or use a longer `step` or a "
                    "looser tolerance."
                )

    @cached_property
    def _states(self) -> list[Floats]:
        if not self.constant_usage or not self.span.finite:
            subject = f"{self.part.name!r} has {len(self.lifetime):,} states in each period"
            needed = 48 * len(self.lifetime) * self.span.length
            require_memory(needed, subject, "Use a longer `step`, or give it a `max_age`.")
        return self._states_by_period() if self.span.finite else self._states_by_phase()

    def _states_by_period(self) -> list[Floats]:
        result = [np.array([self.start])]
        if self.constant_usage and self.start <= 0 and len(self.from_new) > 1:
            # Views take no memory, however many periods there are.
            result += [self.from_new[:size] for size in range(2, len(self.from_new) + 1)]
            return result + result[-1:] * (self.span.length + 1 - len(result))
        for t in range(self.span.length):
            now, usage = result[-1], self.usage(t)
            if t and now is result[-2] and usage == self.usage(t - 1):
                result.append(now)
                continue
            if self.constant_usage and self.start <= 0:
                later = np.array([DOWN, 0.0])
            else:
                ages = np.concatenate([[0.0], now[now > 0]])
                later = np.union1d([DOWN], self.advance(ages[self._goes_on(ages, usage)], usage))
            result.append(now if np.array_equal(later, now) else later)
        return result

    def _states_by_phase(self) -> list[Floats]:
        cycle = 1 if self.constant_usage else self.span.length
        births = [(0.0, t) for t in range(cycle)] + [(self.start, 0)] * (self.start > 0)
        chains = [self._chain(age, t) for age, t in births]
        ages = np.concatenate(chains)
        phases = np.concatenate(
            [(t + np.arange(len(c))) % cycle for (_, t), c in zip(births, chains, strict=True)]
        )
        always = [DOWN, self.cap] if ages.max() >= self.cap else [DOWN]
        order = np.argsort(phases, kind="stable")
        by_phase = np.split(ages[order], np.searchsorted(phases[order], np.arange(1, cycle)))
        return [np.union1d(always, ages) for ages in by_phase] * (self.span.length // cycle)

    def _choose_cap(self, start: float, risk: float) -> tuple[float, float, float]:
        """The cap, its exposure, and the age below which the cap leaves decisions sound."""
        rates = self.model.step * over(self.part.usage_rate, self.span.first, self.span.length)
        fastest = rates.max() or self.model.step
        exact = self.life.steady_from() if self.part.max_age is None else math.inf
        if self.span.horizon is not None and start + self.span.horizon * fastest < self.due:
            exact = min(exact, start + self.span.horizon * fastest)
        if self.constant_usage and exact < math.inf:
            exact = math.ceil(exact / fastest * (1 - ROUNDING)) * fastest
        if isinstance(self.life, Discrete):
            return exact, 0.0, math.inf

        periods = _TRIAL_PERIODS
        ages = (periods + start / fastest) * fastest
        at_start = float(self.life.log_survival(start))
        logs = self.life.log_survival(ages) - (at_start if at_start > -math.inf else 0.0)
        reach = np.exp(np.nan_to_num(logs, nan=-np.inf))
        if self.span.finite or self.span.horizon or self.span.discount < 1:
            exposure = self.span.weight * self.span.discount**periods * reach
        else:  # the share of all periods: each part's stay beyond the cap, at one part a period
            stay = np.diff(periods, append=2 * periods[-1]) * fastest / rates.mean()
            exposure = np.cumsum((reach * (stay + self.span.length - 1))[::-1])[::-1]
        chosen = min(int(np.searchsorted(-exposure, -risk)), len(ages) - 1)
        cap = ages[chosen]
        if self.model.failures != "independent":  # others' failures spare the part for a while
            spared = max(math.ceil(-math.log10(risk) / 2) - 4, 1)
            cap += fastest * (len(self.model.parts) - 1) * spared
        if exact <= 1.25 * cap or cap >= self.due:
            return exact, 0.0, math.inf

        older = np.linspace(start, cap, 64)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            growth = at_start - self.life.log_survival(older)
            growth -= (older - start) / fastest * math.log(self.span.discount)
            sound = np.log(exposure[chosen]) + growth <= math.log(_TRUSTED_RISKS * risk)
        trusted = older[sound].max(initial=start)
        return self.model.rounded_age(self.part, cap), float(exposure[chosen]), float(trusted)
