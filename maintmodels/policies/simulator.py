"""Simulate a replacement model: all the runs of a batch go through each period together.

Every run draws one number for each part in each period, whatever the policy does, so runs of the
same number meet the same luck under all policies. A run's outcome is a weighted sum of its costs.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from maintmodels.limits import MAX_PERIODS, require_memory
from maintmodels.models.replacement import Replacement
from maintmodels.models.series import over
from maintmodels.policies.runs import Batch, Draws
from maintmodels.processes.dynamics import Dynamics, States, Tables
from maintmodels.processes.outcomes import draw, luck_of
from maintmodels.reliability.lives import Floats
from maintmodels.validation import FieldError

if TYPE_CHECKING:
    from maintmodels.policies.batch import BatchPolicy

#: A discounted run ends when this share of the weight is left, or after so many lifespans.
_LEFT_OVER, _LIFESPANS = 1e-3, 40
#: Within so many periods, it goes on until the square of that share is left.
_CHEAP = 200
#: Rough runs, which only have to rank policies, end sooner.
_ROUGH = 0.05
_LEAST_PERIODS, _MOST_PERIODS = 400, 20_000
#: An infinite horizon's events are counted over so many periods, unless it is cut off.
_COUNTED = 120
#: The table by period and part is left out when it would have more rows.
_MOST_ROWS = 50_000
_UNSETTLED = (
    "The cost per period had not settled when the runs ended, so their mean may miss the "
    "long-run average. Give a longer `horizon`."
)


def discounts(plant: Dynamics, count: int) -> Floats:
    return np.power(plant.discount, np.arange(count), dtype=np.float64)


def period_weights(plant: Dynamics, first: int = 0, rough: bool = False) -> Floats:
    """What the cost of each period from `first` on counts in a run's outcome.

    The periods after a run's end count as its later periods did on average. That average is
    tapered at both ends, which cancels the cycles of prices and of fixed lives.
    """
    model, discount = plant.model, plant.discount
    if model.periods is not None:
        return discounts(plant, model.periods - first)
    count = min(max(_LIFESPANS * plant.lifespan, _LEAST_PERIODS), _MOST_PERIODS)
    count, left_over = (count // 4, _ROUGH) if rough else (count, _LEFT_OVER)
    if discount < 1:
        enough = math.ceil(math.log(left_over) / math.log(discount))
        count = min(count, enough if rough else max(enough, min(2 * enough, _CHEAP)))
    window = plant.cycle * max(math.ceil(0.7 * count / plant.cycle), 2)
    count = max(count, math.ceil(window / 0.7))
    taper = np.zeros(count)
    taper[-window:] = np.sin(np.pi * (np.arange(window) + 0.5) / window) ** 2
    taper /= taper.sum()
    if discount == 1:
        return taper / model.step
    return discounts(plant, count) + taper * discount**count / (1 - discount)


@dataclass(frozen=True)
class PlantSimulator:
    policy: "BatchPolicy"
    weights: Floats
    #: The periods whose events are counted.
    counted: int = 0
    #: For a profit: the revenue that the costs are taken from.
    revenue: float | None = None
    notes: tuple[str, ...] = ()
    #: Whether the outcome stands for a long-run average, so that the costs should have settled.
    must_settle: bool = False

    def __call__(self, batch: Batch) -> Draws:
        plant, chance, choice = self.policy._plant, batch.rng(0), batch.rng(1)
        states, values = plant.start.repeat(batch.count, axis=0), np.zeros(batch.count)
        failures, replacements = np.zeros((2, self.counted, plant.parts))
        occasions, spent = np.zeros((2, self.counted))
        tilts, drifts = _tilted(self.weights), np.zeros(batch.count)
        for period, weight in enumerate(self.weights):
            now = plant.at(period)
            sets = self.policy._choose(now, period, states, choice)
            costs, post = now.costs(states, sets), plant.replaced(states, sets)
            values += weight * costs
            drifts += tilts[period] * costs
            states = draw(now, post, luck_of(plant, chance, batch.count))
            if period < self.counted:
                failures[period] = ((states == plant.first) & (post != plant.first)).sum(axis=0)
                replacements[period] = sets.sum(axis=0)
                occasions[period], spent[period] = sets.any(axis=1).sum(), costs.sum()
        counts = {"failures": failures, "replacements": replacements, "occasions": occasions}
        noise = 5 * drifts.std() / math.sqrt(batch.count) + 0.002 * values.mean()
        notes = self.notes + (_UNSETTLED,) * bool(self.must_settle and abs(drifts.mean()) > noise)
        values = values if self.revenue is None else self.revenue - values
        return Draws(values, counts | {"cost": spent}, notes)


def simulator_of(policy: "BatchPolicy", horizon: float | None, revenue: float) -> PlantSimulator:
    """`revenue` is that of the model's own horizon."""
    plant, model = policy._plant, policy._model
    notes = policy._notes
    if horizon is None:
        weights = period_weights(plant)
        counted = model.periods or min(len(weights), max(_COUNTED, plant.cycle))
    else:
        counted = _checked_horizon(model, horizon)
        weights = discounts(plant, counted)
        weights = weights / (counted * model.step) if plant.is_average else weights
        revenue = model.step * float(weights @ over(model.revenue_rate or 0.0, 0, counted))
        notes += (f"Nothing counts after the first {counted:,} periods.",)
    subject = f"The simulation counts {plant.parts:,} parts in {counted:,} periods"
    require_memory(64 * plant.parts * counted, subject, "Use a shorter horizon.")
    income = None if model.revenue_rate is None else revenue
    must_settle = plant.is_average and horizon is None
    return PlantSimulator(policy, weights, counted, income, notes, must_settle)


def run_on(
    policy: "BatchPolicy", now: Tables, period: int, post: States, weights: Floats, runs: int,
    seed: int,
) -> tuple[Floats, States]:  # fmt: skip
    """From each row of `post`, [row, run]: the weighted costs of the periods after `period`.

    All rows meet the same luck. Also gives the states in which the runs end.
    """
    plant = policy._plant
    chance, choice = np.random.default_rng([seed, 2]), np.random.default_rng([seed, 3])
    states = draw(now, post.repeat(runs, axis=0), luck_of(plant, chance, runs))
    costs = np.zeros(len(states))
    for later, weight in enumerate(weights, period + 1):
        now = plant.at(later)
        sets = policy._choose(now, later, states, choice)
        costs += weight * now.costs(states, sets)
        states = draw(now, plant.replaced(states, sets), luck_of(plant, chance, runs))
    return costs.reshape(len(post), runs), states


def count_tables(model: Replacement, counts: dict[str, Floats]) -> dict[str, Any]:
    """What to expect of one run: by period, by part, and by both."""
    names, periods = list(model._position), np.arange(len(counts["occasions"]))
    events = {key: counts[key] for key in ("failures", "replacements")}
    by_period = {key: count.sum(axis=1) for key, count in events.items()}
    by_period |= {key: counts[key] for key in ("occasions", "cost")}
    tables = {
        "periods": {"period": periods, **by_period},
        "parts": {"part": names, **{key: count.sum(axis=0) for key, count in events.items()}},
    }
    if len(names) * len(periods) <= _MOST_ROWS:
        cells = {"period": periods.repeat(len(names)), "part": names * len(periods)}
        tables["parts_by_period"] = cells | {key: count.ravel() for key, count in events.items()}
    return tables


def _tilted(weights: Floats) -> Floats:
    """Weights that set the earlier half of the tapered periods against the later half."""
    count = np.count_nonzero(weights)
    return weights * np.sin(2 * np.pi * (np.arange(len(weights))[::-1] + 0.5) / max(count, 1))


def _checked_horizon(model: Replacement, horizon: float) -> int:
    most = model.periods or MAX_PERIODS
    if horizon != int(horizon) or horizon > most:
        problem = f"must be a whole number of periods, at most {most:,}; not {horizon:g}."
        raise FieldError("horizon", problem)
    return int(horizon)
