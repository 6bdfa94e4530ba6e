"""The simulation of a plan of outages."""

import numpy as np

from maintmodels.core.monte_carlo import Batch, Draws
from maintmodels.outage.dynamics import Dynamics, Plan
from maintmodels.outage.policy import downtime_notes


class PlanSimulator:
    """A part fails once its summed hazard passes an exponential draw, the same for every plan."""

    def __init__(self, dynamics: Dynamics, plan: Plan, periods: int) -> None:
        trajectory = dynamics.trajectory(plan)
        discounts = dynamics.discounts[:periods]
        self._hazard = trajectory.hazard[:, :periods].cumsum(axis=1)
        self._is_replaced = (trajectory.last == dynamics.periods)[:, :periods]
        earned = (discounts * trajectory.cash[:periods]).cumsum()
        #: By the period of the failure; the last entry is for none.
        self._outcomes = np.append(earned - discounts * dynamics.loss_cost[:periods], earned[-1])
        self._notes = downtime_notes(dynamics, plan, periods)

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
