"""A schedule of stops as a policy."""

import math
from typing import Any, NamedTuple

from maintmodels.core.errors import InputError
from maintmodels.core.policy import Policy
from maintmodels.interval.dynamics import Dynamics, Schedule


class Stopping(NamedTuple):
    """The running time between stops, and each part with its multiple. None is never."""

    interval: float | None
    every: tuple[tuple[str, int | None], ...]


class IntervalPolicy(Policy[Stopping]):
    """One schedule for all time."""

    def __init__(self, dynamics: Dynamics, schedule: Schedule) -> None:
        super().__init__(seed=0)
        self.dynamics, self.schedule = dynamics, schedule

    def __repr__(self) -> str:
        return f"IntervalPolicy(interval={self.schedule.interval:.7g})"

    def chances(self, state: Any = None, period: int = 0) -> dict[Stopping, float]:
        model = self.dynamics.model
        interval, multiples = self.schedule
        if state is not None:
            if not hasattr(state, "keys"):
                raise InputError("A schedule of stops does not depend on a state. Leave it out.")
            model.in_model_order(state.keys())
        pairs = zip(model.parts, model.component_of, strict=True)
        every = tuple((part.name, multiples[origin] or None) for part, origin in pairs)
        return {Stopping(interval if interval < math.inf else None, every): 1.0}

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Stopping, float]:
        """Minus the present value, from the model's start."""
        return dict.fromkeys(self.chances(state, period), -self.dynamics.value(self.schedule))

    def as_decision(self, action: Stopping) -> dict[str, Any]:
        return {"interval": action.interval, "every": dict(action.every)}

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return self.as_decision(self.decide()), {}
