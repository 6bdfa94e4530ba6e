"""A plan of outages as a policy, and its simulation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from maintmodels.core.errors import InputError
from maintmodels.core.monte_carlo import Batch, Draws
from maintmodels.core.policy import Policy, ranked
from maintmodels.core.validation import ROUNDING, FieldError, brief, checked, non_negative
from maintmodels.outage.dynamics import Calendar, Plan
from maintmodels.system.components import FAILED

#: With more parts, `cost_to_go` lists only the sets that differ from the plan's in one part.
_MOST_PARTS_LISTED = 8

Scope = tuple[str, ...]


class OutagePlan(Policy[Scope]):
    """Dates and scopes that are fixed in advance, so the decision does not depend on the ages."""

    def __init__(self, calendar: Calendar, plan: Plan) -> None:
        super().__init__(seed=0)
        self._calendar, self._plan = calendar, dict(sorted(plan.items()))

    def __repr__(self) -> str:
        return f"OutagePlan(periods={brief(list(self._plan))})"

    @property
    def outages(self) -> dict[int, Scope]:
        """The parts to replace, by period."""
        return {period: self._calendar.scope(mask) for period, mask in self._plan.items()}

    def chances(self, state: Any = None, period: int = 0) -> dict[Scope, float]:
        period = self._calendar.model.checked_period(period)
        self._given_ages(state)
        return {self._calendar.scope(self._plan.get(period, 0)): 1.0}

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Scope, float]:
        """Minus the profit of taking each set now and keeping to the plan afterwards.

        A part that the state leaves out has the age that the plan leads to.
        """
        calendar, model = self._calendar, self._calendar.model
        period, given = model.checked_period(period), self._given_ages(state)
        last = calendar.course({k: m for k, m in self._plan.items() if k < period}).last[:, period]
        ages = [
            given.get(name, float(wear.age(replaced, period)))
            for name, wear, replaced in zip(calendar.names, calendar.wear, last, strict=True)
        ]
        rest = Calendar(model, period, ages)
        later = {k - period: mask for k, mask in self._plan.items() if k > period}
        masks = [planned := self._plan.get(period, 0)]
        if rest.is_open[0] and len(ages) <= _MOST_PARTS_LISTED:
            masks += [mask for mask in range(calendar.everything + 1) if mask != planned]
        elif rest.is_open[0]:
            masks = list(dict.fromkeys([planned, 0, *(planned ^ 1 << i for i in range(len(ages)))]))
        costs = np.array([-rest.value(later | ({0: mask} if mask else {})) for mask in masks])
        return ranked(list(map(calendar.scope, masks)), costs, relative=False)

    def _given_ages(self, state: Any) -> dict[str, float]:
        state = state.to_dict() if hasattr(state, "to_dict") else {} if state is None else state
        if not isinstance(state, Mapping):
            example = {self._calendar.names[0]: 0}
            raise InputError(f"A state maps names to ages, such as {example}; not {brief(state)}.")
        self._calendar.model.in_model_order(state)
        for name, age in state.items():
            if isinstance(age, str) and age.strip().lower() == FAILED:
                problem = (
                    "a failure ends the plant's life, so nothing is left to decide. Give an age."
                )
                raise FieldError(f"state[{name!r}]", problem)
        return {name: checked(f"state[{name!r}]", non_negative, x) for name, x in state.items()}

    def _listed(self) -> list[dict[str, Any]]:
        return [{"period": k, "replace": list(scope)} for k, scope in self.outages.items()]

    def as_decision(self, action: Scope) -> dict[str, Any]:
        return {"replace": list(action)}

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"outages": self._listed()}, {}


def downtime_notes(calendar: Calendar, plan: Plan, periods: int) -> tuple[str, ...]:
    """What the plan earns in so many periods, where the price of its start may mislead."""
    model, downtime = calendar.model, calendar.downtime(plan)
    long_outages = np.flatnonzero(downtime[:periods] > model.step * (1 + ROUNDING))
    prices_vary = np.ptp(calendar.revenue_rate) > 0
    if model.downtime_price == "covered" or not prices_vary or not len(long_outages):
        return ()
    weights, profits = calendar.weights_and_profits(calendar.course(plan))
    uncharged = calendar.lost_revenue(downtime, "covered") - calendar.lost_revenue(downtime)
    earned = weights[:periods] @ (profits - uncharged)[:periods]
    return (
        f"The outage in period {long_outages[0]} is longer than a period, and all its downtime is "
        "charged at that period's revenue rate. At the rates of the periods that its outages "
        f'cover, this plan earns {earned:.7g}. Set downtime_price = "covered" to plan by those.',
    )


class PlanSimulator:
    """A part fails once its summed hazard passes an exponential draw, the same for every plan."""

    def __init__(self, calendar: Calendar, plan: Plan, periods: int) -> None:
        course, discounts = calendar.course(plan), calendar.discounts[:periods]
        self._hazard = course.hazard[:, :periods].cumsum(axis=1)
        self._is_replaced = (course.last == calendar.periods)[:, :periods]
        earned = (discounts * course.cash[:periods]).cumsum()
        #: By the period of the failure; the last entry is for none.
        self._outcomes = np.append(earned - discounts * calendar.loss_cost[:periods], earned[-1])
        self._notes = downtime_notes(calendar, plan, periods)

    def __call__(self, batch: Batch) -> Draws:
        parts, periods = self._hazard.shape
        draws = batch.rng().exponential(size=(parts, batch.count))
        ends = np.array([np.searchsorted(*pair) for pair in zip(self._hazard, draws, strict=True)])
        first = ends.min(axis=0)
        failures = [np.bincount(own[own == first], minlength=periods + 1)[:-1] for own in ends]
        running = np.bincount(first, minlength=periods + 1)[::-1].cumsum()[::-1][:-1]
        counts = {
            "failures": np.array(failures, float),
            "replacements": self._is_replaced * running,
        }
        return Draws(self._outcomes[first], counts, self._notes)
