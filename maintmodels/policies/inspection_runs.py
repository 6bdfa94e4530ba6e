"""Follow an inspection policy: in simulated runs, or along the path on which nothing is found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from maintmodels.errors import InputError
from maintmodels.models.inspection import INSPECT, KEEP, REPLACE
from maintmodels.models.series import at
from maintmodels.policies.cutoff import Cutoff
from maintmodels.policies.inspection import InspectionPolicy
from maintmodels.policies.runs import Batch, Draws
from maintmodels.processes.crack_ages import DOWN
from maintmodels.processes.inspected import Inspected
from maintmodels.reliability.lives import Floats
from maintmodels.reports import Table

EVENTS = ("failures", "inspections", "findings", "replacements")
#: The calendar ends after so many periods.
MOST_CALENDAR_PERIODS = 1000

_MOVE_NAMES = {KEEP: "run", INSPECT: "inspect", REPLACE: "replace"}
_CALENDAR = (
    "period",
    "part",
    "age",
    "last_inspection",
    "action",
    "finding_chance",
    "failure_chance",
)


def check_allowed(costs: Floats) -> None:
    if np.isinf(costs).any():
        raise InputError(
            "This policy does what this model bars: it keeps a part that must be replaced, or "
            "takes on work with no access. Solve this model instead."
        )


@dataclass(frozen=True)
class InspectionSimulator:
    """Each run draws two numbers for each part in each period, whatever the policy does."""

    plant: Inspected
    policy: InspectionPolicy
    cutoff: Cutoff
    #: What the weighted costs are taken from, for a profit.
    revenue: float | None

    def __call__(self, batch: Batch) -> Draws:
        plant, rng, weights = self.plant, batch.rng(), self.cutoff.weights
        states = [np.full(batch.count, own) for own in plant.start_states()]
        totals, counts = np.zeros(batch.count), np.zeros((len(EVENTS), len(weights), len(states)))
        for period, weight in enumerate(weights):
            stage, luck = plant.stage(period), rng.random((len(states), 2, batch.count))
            keys = [axis.keys[own] for axis, own in zip(stage.axes, states, strict=True)]
            actions = self.policy._actions(keys, period)
            check_allowed(costs := stage.costs(states, actions))
            for i, (axis, moves) in enumerate(zip(stage.axes, stage.moves(actions), strict=True)):
                chance = np.where(moves == INSPECT, axis.finding[states[i]], 0.0)
                is_found = luck[i, 0] < chance
                costs += (is_found - chance) * at(plant.model.parts[i].finding_cost, period)
                # The outcome in which it runs on, given whether it is a new part.
                is_new = is_found | (moves == REPLACE)
                runs = moves, states[i], is_new.astype(int)
                lasts = luck[i, 1] * np.where(is_found, chance, 1 - chance) < axis.chances[runs]
                states[i] = np.where(lasts, axis.targets[runs], axis.next_size - 1)
                fails = ~lasts & (is_new | (keys[i] != DOWN))
                events = fails, moves == INSPECT, is_found, moves == REPLACE
                counts[:, period, i] = [np.count_nonzero(event) for event in events]
            totals += weight * costs
        values = totals if self.revenue is None else self.revenue - totals
        return Draws(values, dict(zip(EVENTS, counts, strict=True)), self.cutoff.notes)


def calendar(plant: Inspected, policy: InspectionPolicy) -> tuple[Table, int | None]:
    """What the policy does as long as nothing fails and nothing is found.

    Over an infinite horizon it ends where it starts to repeat, and says from which period.
    """
    model, states = plant.model, plant.start_states()
    rows: list[Sequence[Any]] = []
    seen: dict[tuple[int, ...], int] = {}
    repeats_from = None
    for period in range(min(model.periods or MOST_CALENDAR_PERIODS, MOST_CALENDAR_PERIODS)):
        if model.periods is None:
            first = seen.setdefault((period % plant.length, *map(int, states)), period)
            if first < period:
                repeats_from = first
                break
        stage = plant.stage(period)
        keys = [axis.keys[[own]] for axis, own in zip(stage.axes, states, strict=True)]
        moves = stage.moves(policy._actions(keys, period))
        for i, (track, axis, (move,)) in enumerate(
            zip(plant.tracks, stage.axes, moves, strict=True)
        ):
            (age,), (last,), _ = track.history(keys[i], period)
            is_down, finding = keys[i][0] == DOWN, axis.finding[states[i]]
            runs = move, states[i], int(move == REPLACE)
            passes = 1 - finding if move == INSPECT else 1.0
            waits = is_down and move == KEEP
            failure = 0.0 if waits else 1 - min(axis.chances[runs] / (passes or 1.0), 1.0)
            ages = (None, None) if is_down else (age, last)
            action = "wait" if waits else _MOVE_NAMES[int(move)]
            rows.append((period, track.part.name, *ages, action, finding, failure))
            states[i] = axis.next_size - 1 if waits else axis.targets[runs]
    return dict(zip(_CALENDAR, map(list, zip(*rows, strict=True)), strict=True)), repeats_from
