"""Follow an inspection policy: in simulated runs, or along the path on which nothing is found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.cutoff import Cutoff
from maintmodels.core.monte_carlo import Batch, DeadEndError, Draws
from maintmodels.core.reports import Table
from maintmodels.inspection.crack_ages import DOWN
from maintmodels.inspection.dynamics import Inspected
from maintmodels.inspection.model import INSPECT, KEEP, REPLACE
from maintmodels.inspection.policy import InspectionPolicy
from maintmodels.system.amounts import at

EVENTS = ("failures", "inspections", "findings", "replacements")
#: The calendar ends after so many periods, or rows.
_MOST_PERIODS, _MOST_ROWS = 1000, 50_000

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


class Assignment(NamedTuple):
    """A policy, the stages that it runs on, and the positions of each copy of their parts."""

    plant: Inspected
    policy: InspectionPolicy
    copies: list[list[int]]


def check_allowed(costs: Any) -> None:
    if np.isinf(costs).any():
        raise DeadEndError(
            "This policy does what this model bars: it keeps a part that must be replaced, "
            "takes on work with no access, or breaks a constraint. Solve this model instead."
        )


@dataclass(frozen=True)
class InspectionSimulator:
    """Each run draws two numbers for each part in each period, whatever the policy does."""

    groups: Sequence[Assignment]
    cutoff: Cutoff
    #: What the weighted costs are taken from, for a profit.
    revenue: float | None

    def __call__(self, batch: Batch) -> Draws:
        parts = sum(len(positions) for group in self.groups for positions in group.copies)
        counts = np.zeros((len(EVENTS), len(self.cutoff.weights), parts))
        totals, spent = np.zeros(batch.count), np.zeros(len(self.cutoff.weights))
        for plant, policy, copies in self.groups:
            for positions in copies:
                by_run, by_period, events = self._run(plant, policy, positions, batch)
                totals += by_run
                spent += by_period
                counts[:, :, positions] = events
        values = totals if self.revenue is None else self.revenue - totals
        by_event = dict(zip(EVENTS, counts, strict=True))
        return Draws(values, by_event, self.cutoff.notes, self.cutoff.changes(spent))

    def _run(
        self, plant: Inspected, policy: InspectionPolicy, positions: list[int], batch: Batch
    ) -> tuple[Floats, Floats, Floats]:
        """Each run's cost, each period's cost over all runs, and the events by period and part."""
        streams, weights = list(map(batch.rng, positions)), self.cutoff.weights
        states = [np.full(batch.count, own) for own in plant.start_states()]
        totals, counts = np.zeros(batch.count), np.zeros((len(EVENTS), len(weights), len(states)))
        spent = np.zeros(len(weights))
        for period, weight in enumerate(weights):
            stage, luck = plant.stage(period), [rng.random((2, batch.count)) for rng in streams]
            keys = [axis.keys[own] for axis, own in zip(stage.axes, states, strict=True)]
            actions = policy._actions(keys, period)
            check_allowed(costs := stage.costs(states, actions))
            for i, (axis, moves) in enumerate(zip(stage.axes, stage.moves(actions), strict=True)):
                chance = np.where(moves == INSPECT, axis.finding[states[i]], 0.0)
                is_found = luck[i][0] < chance
                costs += (is_found - chance) * at(plant.model.parts[i].finding_cost, period)
                # The outcome in which it runs on, given whether it is a new part.
                is_new = is_found | (moves == REPLACE)
                runs = moves, states[i], is_new.astype(int)
                lasts = luck[i][1] * np.where(is_found, chance, 1 - chance) < axis.chances[runs]
                states[i] = np.where(lasts, axis.targets[runs], axis.next_size - 1)
                fails = ~lasts & (is_new | (keys[i] != DOWN))
                events = fails, moves == INSPECT, is_found, moves == REPLACE
                counts[:, period, i] = [np.count_nonzero(event) for event in events]
            totals += weight * costs
            spent[period] = costs.sum()
        return totals, spent, counts


def calendar(policy: InspectionPolicy) -> tuple[Table, str]:
    """What the policy does as long as nothing fails and nothing is found, and where that ends."""
    parts = policy._model.parts
    longest = min(_MOST_PERIODS, _MOST_ROWS // len(parts))
    rows, ends = [], set()
    for own, copies in policy._groups:
        path, end = _quiet_path(own, longest)
        rows += [(period, positions[i], *rest) for positions in copies for period, i, *rest in path]
        ends.add(end)
    rows.sort(key=lambda row: row[:2])
    table = dict(zip(_CALENDAR, map(list, zip(*rows, strict=True)), strict=True))
    table["part"] = [parts[position].name for position in table["part"]]
    differing = f"Each part's calendar ends where it repeats, or after {longest:,} periods."
    return table, ends.pop() if len(ends) == 1 else differing


def _quiet_path(policy: InspectionPolicy, longest: int) -> tuple[list[Sequence[Any]], str]:
    """The rows, with parts by position. Over an infinite horizon they end where they repeat."""
    plant, model, states = policy._plant, policy._model, policy._plant.start_states()
    rows: list[Sequence[Any]] = []
    seen: dict[tuple[int, ...], int] = {}
    for period in range(min(model.periods or longest, longest)):
        if model.periods is None:
            first = seen.setdefault((period % plant.length, *map(int, states)), period)
            if first < period:
                return rows, f"Periods {first} to {period - 1} then repeat."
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
            rows.append((period, i, *ages, action, finding, failure))
            states[i] = axis.next_size - 1 if waits else axis.targets[runs]
    is_whole = (model.periods or np.inf) <= longest
    return rows, "" if is_whole else f"The calendar ends after {longest:,} periods."
