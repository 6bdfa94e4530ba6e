"""The replacement model: which parts to maintain in each period, at the least expected cost."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from maintmodels.core.arrays import Floats
from maintmodels.core.validation import FieldError
from maintmodels.reliability.lives import Fixed
from maintmodels.replacement.chains import ComponentChain, chain_of, input_note
from maintmodels.system.access import job_path
from maintmodels.system.amounts import at, entries, over
from maintmodels.system.components import Component, PartState
from maintmodels.system.observed import ObservedPlant


class CostScale(NamedTuple):
    """What some parts can cost in one period, with set-up and access."""

    #: No period costs less or more. The first is 0 unless a cost is negative.
    least: float
    most: float
    #: The size of the least amount that is not 0; or 0 if there is none.
    smallest: float

    @property
    def width(self) -> float:
        return self.most - self.least


class Replacement(ObservedPlant):
    """A plant whose parts are maintained at the start of periods.

    In a period: see the state, give each part an action, pay, then run. The keys are those of the
    model file, with `[time]` and `[system]` side by side.
    """

    kind_name: ClassVar[str] = "replacement"
    _part_keys: ClassVar[tuple[str, ...]] = (
        *("replace_cost", "after", "life", "usage_rate", "age", "failed", "max_age"),
        *("failure_cost", "down_cost", "condition", "state", "chain"),
    )

    failures: Literal["independent", "first", "first_approx"] = "independent"

    @cached_property
    def chains(self) -> tuple[ComponentChain, ...]:
        """Each part's rules. The copies that a `count` makes share one chain."""
        own = [chain_of(self, component) for component in self.components]
        return tuple(own[i] for i in self.component_of)

    @property
    def start_levels(self) -> Floats:
        return np.array([chain.start for chain in self.chains])

    def described(self, levels: Iterable[float]) -> dict[str, PartState]:
        """A state as users write it."""
        found = zip(self.parts, self.chains, levels, strict=True)
        return {part.name: chain.label(level) for part, chain, level in found}

    @cached_property
    def has_further_actions(self) -> bool:
        return any(chain.actions != ("keep", "replace") for chain in self.chains)

    @cached_property
    def has_dead_ends(self) -> bool:
        """Whether there may be states in which no joint action is allowed."""
        if self.min_reliability and any(p.chain and p.chain.failed for p in self.components):
            return True
        falls_due = self.min_reliability or any(chain.can_fall_due for chain in self.chains)
        return self.has_crew_limit and bool(falls_due)

    @cached_property
    def cycle_length(self) -> int:
        """Terminal costs are paid in the last period, so that none is like it."""
        if self.periods and any(p.chain and p.chain.terminal_costs for p in self.components):
            return self.periods
        return super().cycle_length

    @cached_property
    def horizon_weight(self) -> float:
        """The discounted number of periods; 1 for a long-run average."""
        discount = self.discount_factor
        if discount == 1:
            return self.periods or 1.0
        return -math.expm1((self.periods or math.inf) * math.log(discount)) / (1 - discount)

    @property
    def rate(self) -> float:
        """Turns a cost into the units of a result, where an average is per unit of time."""
        return 1 / self.step if self.is_average else 1.0

    @cached_property
    def cost_scale(self) -> CostScale:
        return self.cost_scale_of(range(len(self.parts)))

    def cost_scale_of(self, positions: Iterable[int]) -> CostScale:
        positions, graph = list(positions), self.access_graph
        heads = dict.fromkeys(graph.cluster(self.parts[i].name)[0] for i in positions)
        jobs = [job for head in heads for job in graph.cluster(head)]
        shared = [self.setup_cost, *(cost for job in jobs for cost in graph.arcs[job].values())]
        least = sum(self.chains[i].cost_range.lower for i in positions)
        most = sum(self.chains[i].cost_range.upper for i in positions)
        most += sum(max(entries(cost)) for cost in shared)
        own = {self.component_of[i] for i in positions}
        named = [a for i in own for key, a in self.components[i].amounts() if key != "usage_rate"]
        sizes = (abs(entry) for cost in (*shared, *named) for entry in entries(cost) if entry)
        return CostScale(least, most, min(sizes, default=0.0))

    @property
    def least_cost(self) -> float:
        """No policy costs less, in the units of a result."""
        return self.rate * self.horizon_weight * self.cost_scale.least

    def revenue_in(self, period: int) -> float:
        return self.step * at(self.revenue_rate or 0.0, period)

    def revenue_from(self, first: int = 0) -> float:
        """From the period `first` on, in the units of a result: a present value, or a rate."""
        if self.revenue_rate is None:
            return 0.0
        count = self.periods - first if self.periods else len(entries(self.revenue_rate))
        rates, discount = over(self.revenue_rate, first, count), self.discount_factor
        if self.is_average:
            return float(rates.mean())
        value = self.step * float(rates @ discount ** np.arange(count))
        return value if self.periods else value / -math.expm1(count * math.log(discount))

    def as_value(self, cost: float) -> float:
        """The cost itself, or the profit if the model has a revenue."""
        return cost if self.revenue_rate is None else self.revenue_from() - cost

    def rounding_notes(self) -> list[str]:
        """Where the model was not taken quite as it was given."""
        chains = dict(zip(self.component_of, self.chains, strict=True))
        notes = [input_note(part, chains[i]) for i, part in enumerate(self.components)]
        if any(operation.duration for operation in self.operations):
            notes.append("A replacement takes no time in this model: `duration` is not used.")
        return [note for note in notes if note]

    def _log_reliability_when_new(self, part: Component, usage: Floats) -> Floats:
        return chain_of(self, part).log_reliability_when_new(usage)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_options_have_a_subject()
        for part in self.components:
            if part.chain is not None:
                self._check_chain(part)
            elif part.life is not None and self.failures == "first":
                self._check_first_failure(part)
        return self

    def _check_options_have_a_subject(self) -> None:
        if any(part.life is not None for part in self.components):
            return
        has_subject = {
            "maintain": any(chain.can_fail or chain.can_fall_due for chain in self.chains),
            "failures": False,
            "min_reliability": any(chain.can_fail for chain in self.chains),
        }
        for key in has_subject:
            if not has_subject[key] and getattr(self, key) != Replacement.model_fields[key].default:
                raise FieldError(
                    key,
                    f"{getattr(self, key)!r} has no meaning here, as no part has a life "
                    "and so none can fail in that way. Remove the key.",
                )

    def _check_chain(self, part: Component) -> None:
        assert part.chain is not None
        key = f"{job_path(part)}.chain"
        if part.chain.terminal_costs and self.periods is None:
            raise FieldError(f"{key}.terminal_costs", "need a last period. Give `periods`.")
        if part.chain.failed and self.failures != "independent":
            raise FieldError(
                f"{key}.failed",
                f"can't be timed within a period, as failures = {self.failures!r} needs. Use "
                '"independent", or give the part a life.',
            )
        if "replace" in part.chain.action_names and None not in part.chain.costs_of("replace"):
            return
        names = {copy.name for copy in part.copies()}
        for job in (*self.components, *self.operations):
            if names & (job.after or {}).keys():
                raise FieldError(
                    f"{job_path(job)}.after",
                    f"names {part.name!r}, which can't be replaced in every state, and so can't "
                    'always give access. Allow its action "replace" everywhere.',
                )

    def _check_first_failure(self, part: Component) -> None:
        assert part.life is not None
        if part.life.survival_jumps() and not isinstance(part.life, Fixed):
            raise FieldError(
                f"{job_path(part)}.life",
                'holds a fixed life, which failures = "first" can\'t time inside a structure. '
                'Use `max_age` for it, or "first_approx".',
            )
