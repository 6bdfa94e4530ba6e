"""Tune simple policies by simulation, on random numbers that no final value is taken from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.monte_carlo import Batch, DeadEndError
from maintmodels.core.options import SolveOptions
from maintmodels.core.timer import Timer
from maintmodels.replacement.approximate.greedy import Greedy, PartValueFunction
from maintmodels.replacement.approximate.lagrangian import Multipliers, solve_parts
from maintmodels.replacement.dynamics import Dynamics
from maintmodels.replacement.heuristics import AgeLimits
from maintmodels.replacement.policy import BatchPolicy
from maintmodels.replacement.simulate import PlantSimulator, period_weights

#: The number of the first run of a trial, far from any that a simulation has.
_TRIAL_RUNS = 2**40
#: Part-periods in one trial, and the least and most runs.
_WORK, _LEAST_RUNS, _MOST_RUNS = 1.5e6, 8, 2000
#: Part-periods and periods in all the trials of one search.
_SEARCH_WORK, _SEARCH_PERIODS = 1.5e8, 30_000


class Trials:
    """Prices policies on the same runs, and keeps the best."""

    def __init__(
        self, plant: Dynamics, goal: SolveOptions, effort: float = 1.0, stream: int = 0
    ) -> None:
        self._goal, self._weights = goal, period_weights(plant, rough=True)
        per_run = (
            len(self._weights)
            * plant.part_count
            * (1 if plant.is_plain and not plant.has_dead_ends else 4)
        )
        per_run *= 1 if plant.model.failures == "independent" else 2
        runs = int(np.clip(effort * _WORK / per_run, _LEAST_RUNS, _MOST_RUNS * effort))
        self._batch = Batch(goal.seed, _TRIAL_RUNS + stream, runs)
        affordable = min(
            effort * _SEARCH_WORK / per_run / runs, _SEARCH_PERIODS / len(self._weights)
        )
        self._most, self._done = max(affordable, 30), 0
        self.best: Any = None
        self.least = np.inf

    @property
    def are_over(self) -> bool:
        return self.best is not None and (self._done >= self._most or self._goal.timer.expired)

    def improves(self, policy: BatchPolicy) -> bool:
        return not self.are_over and self.admit(policy)

    def admit(self, policy: BatchPolicy) -> bool:
        """Whether it is the best so far. The first stands if there is no time to try any."""
        self._done += 1
        self.best, timer = self.best or policy, self._goal.timer
        timer.show(f"tuning {policy.name}", self._done)
        try:
            draws = PlantSimulator(policy, self._weights)(
                self._batch, lambda _: timer.require_time()
            )
        except (DeadEndError, TimeoutError):
            return False
        cost = float(draws.values.mean())
        if is_better := cost < self.least:
            self.best, self.least = policy, cost
        return is_better

    def best_of(self, settings: Iterable[Any], make: Callable[[Any], BatchPolicy]) -> Any:
        """The setting that gave the best policy so far, if any of these did."""
        better = [one for one in settings if not self.are_over and self.improves(make(one))]
        return better[-1] if better else None


def guide_multipliers(plant: Dynamics, prices: Multipliers) -> Multipliers:
    """For values to decide by: others' failures bring stops, and a stop of one's own is shared."""
    rates = 1 / plant.remaining[plant.new].clip(1)
    probability = -np.expm1(-rates.sum() * (1 - 1 / plant.part_count))
    shares = np.full(plant.part_count, plant.part_count**-0.5)
    return replace(prices, shares=shares, opportunity=min(float(probability), 0.5))


def guide_of(plant: Dynamics, prices: Multipliers, timer: Timer) -> PartValueFunction:
    return PartValueFunction(solve_parts(plant, guide_multipliers(plant, prices), timer).values)


def tuned_greedy(
    plant: Dynamics, prices: Multipliers, goal: SolveOptions, effort: float = 1.0
) -> BatchPolicy:
    """Greedy for the parts' own values, with what they assume of the others tuned."""
    trials, start = Trials(plant, goal, effort), guide_multipliers(plant, prices)
    solved: dict[tuple[float, ...], Any] = {}

    def make(setting: Sequence[float]) -> BatchPolicy:
        share, probability, crew, risk, reluctance = setting
        if (key := (share, probability, crew, risk)) not in solved:
            odds = probability * (start.opportunity or 0.0)
            split = Multipliers(
                share * start.shares,
                crew * start.crew,
                risk * start.floor,
                opportunity=min(odds, 1.0),
            )
            latest = next(iter(solved.values()), None)
            solved.clear()
            solved[key] = solve_parts(plant, split, goal.timer, latest)
        return Greedy(plant, PartValueFunction(solved[key].values), "per-part", reluctance)

    has_setup = any(plant.at(t).setup for t in range(plant.cycle)) and plant.part_count > 1
    matters = has_setup, has_setup, start.crew, start.floor, has_setup
    best = [1.0] * len(matters)
    trials.improves(make(best))
    for factor, index in product((2.0, 1.4, 1.4, 1.15), np.flatnonzero(matters)[::-1]):
        for step in (factor, 1 / factor):
            trial = best.copy()
            trial[index] *= step
            while not trials.are_over and trials.improves(make(trial)):
                best = trial.copy()
                trial[index] *= step
    return trials.best


def tuned_ages(
    plant: Dynamics, guide: PartValueFunction, goal: SolveOptions, opportunistic: bool = True
) -> AgeLimits:
    """First limits that follow from a few common settings, then each component's own."""
    trials, now = Trials(plant, goal), plant.at(0)
    gains = guide.gains(now, 0).amounts
    is_used = (now.levels > 0) & ~now.is_due

    def reaching(scores: Floats, level: float) -> Floats:
        ages = np.where(is_used & (scores > level), now.levels, np.inf)
        return np.minimum.reduceat(ages, plant.first)

    def make(limits: Floats) -> AgeLimits:
        return AgeLimits(plant, limits[0], limits[int(opportunistic)])

    never = np.full(plant.part_count, np.inf)
    best = np.array([never, never])
    trials.improves(make(best))
    options = [reaching(gains, share * now.setup) for share in (0.0, 0.1, 0.3, 1.0)]
    options += [reaching(plant.wear, wear) for wear in (0.3, 0.5, 0.7)]
    options = list(np.unique(options, axis=0))
    rows = [1, 0] if opportunistic else [0]
    if opportunistic and plant.model.maintain == "on_failure":
        rows = [1]
    for row in rows * 2:
        tried = [np.where(np.arange(2)[:, None] == row, ages, best) for ages in options]
        best = found if (found := trials.best_of(tried, make)) is not None else best

    origin = np.array(plant.model.component_of)
    for share, row, component in product((0.3, 0.15, 0.0, 0.0), rows, np.unique(origin)):
        part = int(np.argmax(origin == component))
        ages = np.append(np.unique(now.levels[is_used & (plant.part_of == part)]), np.inf)
        likely = np.count_nonzero(is_used & (plant.part_of == part) & (plant.wear <= 1))
        place, step = int(np.searchsorted(ages, best[row, part])), max(round(share * likely), 1)
        tried = []
        for other in sorted({min(place, likely + step) - step, place + step}):
            if 0 <= other < len(ages) and (row or ages[other] >= best[1, part] or len(rows) == 1):
                tried.append(best.copy())
                tried[-1][row, origin == component] = ages[other]
        best = found if (found := trials.best_of(tried, make)) is not None else best
    return trials.best
