"""Follow an inspection policy: in simulated runs, or along the path on which nothing is found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.cutoff import Cutoff
from maintmodels.core.monte_carlo import Batch, DeadEndError, Draws
from maintmodels.core.reports import Table
from maintmodels.inspection.dynamics import DOWN, INSPECT, KEEP, NEW, REPLACE, by_part
from maintmodels.inspection.observed_form import ObservedForm
from maintmodels.inspection.policy import InspectionPolicy

EVENTS = ("failures", "inspections", "findings", "replacements")
#: The calendar ends after so many periods, or rows.
_MOST_PERIODS, _MOST_ROWS = 1000, 50_000

_ACTION_NAMES = {KEEP: "run", INSPECT: "inspect", REPLACE: "replace"}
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

    form: ObservedForm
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
        for form, policy, copies in self.groups:
            for positions in copies:
                by_run, by_period, events = self._run(form, policy, positions, batch)
                totals += by_run
                spent += by_period
                counts[:, :, positions] = events
        values = totals if self.revenue is None else self.revenue - totals
        by_event = dict(zip(EVENTS, counts, strict=True))
        return Draws(values, by_event, self.cutoff.notes, self.cutoff.changes(spent))

    def _run(
        self, form: ObservedForm, policy: InspectionPolicy, positions: list[int], batch: Batch
    ) -> tuple[Floats, Floats, Floats]:
        """Each run's cost, each period's cost over all runs, and the events by period and part."""
        streams, weights = list(map(batch.rng, positions)), self.cutoff.weights
        states = [np.full(batch.count, own) for own in form.start_states()]
        totals, counts = np.zeros(batch.count), np.zeros((len(EVENTS), len(weights), len(states)))
        spent = np.zeros(len(weights))
        for period, weight in enumerate(weights):
            stage, uniforms = form.stage(period), [rng.random((2, batch.count)) for rng in streams]
            keys = [chain.keys[own] for chain, own in zip(stage.chains, states, strict=True)]
            actions = policy.joint_actions(keys, period)
            check_allowed(costs := stage.costs(states, actions))
            part_actions = by_part(actions, len(keys))
            for i, (chain, own) in enumerate(zip(stage.chains, part_actions, strict=True)):
                finding = chain.finding.some[own, states[i]]
                is_found = uniforms[i][0] < finding
                costs += (is_found - finding) * chain.finding_cost  # in place of its expectation
                post = np.where(is_found, NEW, chain.post[own, states[i]])
                fails = uniforms[i][1] >= chain.failure.none[post]
                states[i] = np.where(fails, chain.next_size - 1, chain.successors[post])
                events = fails, own == INSPECT, is_found, own == REPLACE
                counts[:, period, i] = [np.count_nonzero(event) for event in events]
            totals += weight * costs
            spent[period] = costs.sum()
        return totals, spent, counts


def calendar(policy: InspectionPolicy) -> tuple[Table, str]:
    """What the policy does as long as nothing fails and nothing is found, and where that ends."""
    parts = policy.model.parts
    longest = min(_MOST_PERIODS, _MOST_ROWS // len(parts))
    rows, ends = [], set()
    for own, copies in policy.groups:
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
    form, model, states = policy.form, policy.model, policy.form.start_states()
    rows: list[Sequence[Any]] = []
    seen: dict[tuple[int, ...], int] = {}
    for period in range(min(model.periods or longest, longest)):
        if model.periods is None:
            first = seen.setdefault((period % form.length, *map(int, states)), period)
            if first < period:
                return rows, f"Periods {first} to {period - 1} then repeat."
        chains = form.stage(period).chains
        keys = [chain.keys[[own]] for chain, own in zip(chains, states, strict=True)]
        actions = by_part(int(policy.joint_actions(keys, period)[0]), len(keys))
        for i, (part, chain, action) in enumerate(zip(form.parts, chains, actions, strict=True)):
            (age,), (last,), _ = part.history(keys[i], period)
            is_down, post = keys[i][0] == DOWN, chain.post[action, states[i]]
            ages = (None, None) if is_down else (age, last)
            name = "wait" if is_down and action == KEEP else _ACTION_NAMES[action]
            risks = chain.finding.some[INSPECT, states[i]], chain.failure.some[post]
            rows.append((period, i, *ages, name, *risks))
            states[i] = chain.successors[post]
    is_whole = (model.periods or np.inf) <= longest
    return rows, "" if is_whole else f"The calendar ends after {longest:,} periods."
