"""The policies of an interval model. All are schedules."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from maintmodels.core.options import SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.protocols import Kind, ModuleMethod, PolicyReport
from maintmodels.core.reports import Table
from maintmodels.core.result import Sense
from maintmodels.core.validation import Description, FieldError, Positive, brief, refuse_options
from maintmodels.interval.dynamics import Dynamics, Schedule
from maintmodels.interval.model import Every, Interval
from maintmodels.interval.policy import IntervalPolicy
from maintmodels.interval.simulate import StopSimulator


class _Given(Description):
    interval: Positive | None
    every: Every = {}  # noqa: RUF012


class IntervalKind(Kind[Interval]):
    methods = (ModuleMethod("auto", "interval.search"),)
    policy_names = ("run-to-failure",)
    plot_modules = ("interval.plots",)

    def sense(self, model: Interval) -> Sense:
        return "max"

    def as_policy(
        self, model: Interval, given: Any, goal: SolveOptions, /, **options: Any
    ) -> IntervalPolicy:
        refuse_options(options, "a schedule of stops")
        return _read(model, math.inf if isinstance(given, str) else given)

    def exact_value(self, model: Interval, policy: Policy[Any], goal: SolveOptions) -> float | None:
        own = _read(model, policy)
        value = own.dynamics.value(own.schedule)
        return value if value > -math.inf else None

    def describe(self, model: Interval, policy: Policy[Any], goal: SolveOptions) -> PolicyReport:
        own = _read(model, policy)
        details = {"value_if_never_stopped": own.dynamics.value(own.dynamics.never)}
        return PolicyReport(own, details=details)

    def simulator(
        self, model: Interval, policy: Policy[Any], horizon: float | None
    ) -> StopSimulator:
        own = _read(model, policy)
        return StopSimulator(own.dynamics, own.schedule, horizon)

    def tables(self, model: Interval, counts: Mapping[str, Any]) -> dict[str, Table]:
        """For one run, on average. A failure ends the run."""
        return {"parts": {"part": [component.name for component in model.components], **counts}}

    def restore(
        self, model: Interval, header: Mapping[str, Any], arrays: Mapping[str, Any]
    ) -> IntervalPolicy:
        return _read(model, header)

    def horizon_words(self, model: Interval) -> str:
        return "over the plant's life"


KIND = IntervalKind()


def _read(model: Interval, given: Any) -> IntervalPolicy:
    """A schedule goes by names, so one from another model is checked like any other."""
    dynamics = Dynamics(model)
    if isinstance(given, IntervalPolicy):
        given = given.as_decision(given.decide())
    elif isinstance(given, Real):
        given = {"interval": None if given == math.inf else given}
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        example = {"interval": 100, "every": {model.components[-1].name: 1}}
        raise FieldError("plan", f"must be an interval, or like {example}; not {brief(given)}.")
    plan = _Given(**given)
    if plan.interval is None:
        return IntervalPolicy(dynamics, dynamics.never)
    return IntervalPolicy(dynamics, Schedule(plan.interval, model.multiples_of(plan.every)))
