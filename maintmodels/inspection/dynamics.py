"""The rules of the inspection model (Gröger, section 6.3). All else reads them from here.

A part is a controlled Markov chain. Its state is DOWN, or its age N and its age n at the last
inspection, since those two fix what is known of its cracks. With H as in `reliability.cracks`:

    state    action    cost                     post-decision state
    (N, n)   keep      0                        (N, n)
    (N, n)   inspect   finding_cost, if found   (0, 0) if a crack is found, and else (N, N)
    (N, n)   replace   0                        (0, 0)
    DOWN     keep      down_cost                DOWN
    DOWN     replace   failure_cost             (0, 0)

A crack is found with probability 1 - exp(H(N, n) - H(N, N)). A part at its `max_age` can only be
replaced. In the period, the post-decision state (N, n) moves to (N + 1, n) with probability
exp(H(N, n) - H(N + 1, n)), and else to DOWN. Ages are counted in periods, so that they lie on a
grid whatever the usage; the cycles behind them depend on the period if usage varies.

Parts move independently. A joint action also pays for access, and is subject to `system.coupling`.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats, Ints, partial_sums
from maintmodels.core.errors import TooLargeError
from maintmodels.core.limits import count_text, require_memory
from maintmodels.core.validation import ROUNDING
from maintmodels.inspection.model import MAX_INSPECTED_PARTS, Inspection
from maintmodels.reliability.cracks import Passed
from maintmodels.system.amounts import at, entries
from maintmodels.system.components import Component

#: What can be done to one part. A joint action is a number in base 3, the first part last.
KEEP, INSPECT, REPLACE = ACTIONS = range(3)
#: A state is the key `age * BASE + last inspection`, or `DOWN` for a failed part, which sorts last.
BASE = 2**31
DOWN = BASE**2
#: The key of a new part, and also its index among the post-decision states.
NEW = 0
#: The oldest that a part can start, in periods.
MAX_START_AGE = 10**9


class History(NamedTuple):
    """In cycles: now, at the last inspection, and at the end of the period."""

    age: Floats
    last_inspection: Floats
    next_age: Floats


class Risk(NamedTuple):
    """That some flaw shows itself, and that none does. Either can be too small to subtract."""

    some: Floats
    none: Floats


@dataclass(frozen=True)
class PartChain:
    """One part in one period. The last of its states, and of the next period's, is `DOWN`."""

    keys: Ints
    next_size: int
    #: By action and state: the cost without access or a finding, infinite where the action is
    #: barred; the probability of a finding; and the post-decision state without one.
    sure_costs: Floats
    finding: Risk
    post: Ints
    #: A finding costs this, and leads to the post-decision state `NEW`.
    finding_cost: float
    #: By post-decision state: its key, the probability of failing, and the next state otherwise.
    post_keys: Ints
    failure: Risk
    successors: Ints

    @cached_property
    def costs(self) -> Floats:
        """Expected, by action and state."""
        return self.sure_costs + self.finding.some * self.finding_cost

    @cached_property
    def probabilities(self) -> Floats:
        """By action, state and outcome: runs on; is found cracked and a new one runs; fails."""
        finding, failure, post = self.finding, self.failure, self.post
        fails = finding.none * failure.some[post] + finding.some * failure.some[NEW]
        lasts = finding.none * failure.none[post], finding.some * failure.none[NEW]
        return np.stack([*lasts, fails], axis=2)

    @cached_property
    def targets(self) -> Ints:
        """The next state of each outcome."""
        targets = np.full((*self.post.shape, 3), self.next_size - 1)
        targets[:, :, 0], targets[:, :, 1] = self.successors[self.post], self.successors[NEW]
        return targets

    @cached_property
    def log_reliability(self) -> Floats:
        """By action and state, before an inspection's outcome is known."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log1p(-self.probabilities[:, :, 2].clip(max=1)))

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        """For each action, by state and next state."""
        matrices, size = [], len(self.keys)
        for probabilities, targets in zip(self.probabilities, self.targets, strict=True):
            rows = probabilities.ravel(), targets.ravel(), 3 * np.arange(size + 1)
            matrices.append(sparse.csr_array(rows, (size, self.next_size), copy=True))
            matrices[-1].eliminate_zeros()  # times an infinite cost they would give NaN
        return matrices


class ObservedPart:
    """The states of one part, stage by stage from the state `start`."""

    def __init__(self, model: Inspection, component: Component) -> None:
        assert component.crack is not None
        self.model, self.component, self.crack = model, component, component.crack
        self.start = DOWN
        self.usage = model.step * np.array(entries(component.usage_rate))
        self._used = partial_sums(self.usage)
        #: The most periods that a part can have run. A caller may lower it: see `automatic`.
        self.oldest = self._oldest()

    def chain(self, keys: Ints, next_keys: Ints, period: int) -> PartChain:
        """For the sorted `keys` of one period and of the next."""
        component, shape = self.component, (len(ACTIONS), len(keys))
        costs = np.zeros(shape)
        costs[KEEP, -1] = at(component.down_cost or 0.0, period)
        costs[REPLACE, -1] = at(component.failure_cost, period)
        costs[~self.allowed(keys, period)] = np.inf
        finding = Risk(np.zeros(shape), np.ones(shape))
        finding.some[INSPECT], finding.none[INSPECT] = self.finding(keys, period)
        after = np.concatenate([keys, just_inspected(keys), np.full_like(keys, NEW)])
        post_keys, post = np.unique(after, return_inverse=True)

        failure = self.failure(post_keys, period)
        failure.some[-1], failure.none[-1] = 0.0, 1.0  # a part that waits can't fail again
        # Past the oldest age, the search ends at `DOWN`.
        successors = np.searchsorted(next_keys, np.minimum(post_keys + BASE, DOWN))
        decision = costs, finding, post.reshape(shape), at(component.finding_cost, period)
        return PartChain(keys, len(next_keys), *decision, post_keys, failure, successors)

    def allowed(self, keys: Ints, period: int) -> Any:
        """By action, and then as `keys` are."""
        is_due = self.history(keys, period).age >= self.component.due_age
        if not self.fails_when_oldest:
            is_due |= keys // BASE >= self.oldest
        can_run = (keys != DOWN) & ~is_due
        can_wait = (keys == DOWN) & (self.component.down_cost is not None)
        return np.stack([can_run | can_wait, can_run, np.ones_like(can_run)])

    def finding(self, keys: Ints, period: int) -> Risk:
        """That an inspection now finds a crack."""
        age, last, _ = self.history(keys, period)
        return self.risk((age, last), (age, age))

    def failure(self, keys: Ints, period: int) -> Risk:
        """That the part fails in the period."""
        age, last, next_age = self.history(keys, period)
        return self.risk((age, last), (next_age, last))

    def risk(self, known: Passed, passed: Passed) -> Risk:
        """Of a flaw that `passed` rules out, given none that `known` does."""
        flaws = self.crack.flaws_ruled_out(known, passed)
        return Risk(-np.expm1(-flaws), np.exp(-flaws))

    @property
    def fails_when_oldest(self) -> bool:
        """To force a replacement on a crew that is too small could leave no allowed action."""
        return self.component.max_age is None and self.model.has_crew_limit

    @property
    def start_age(self) -> int:
        return self.start % DOWN // BASE

    def cycles(self, since: Ints | int, until: Ints | int) -> Floats:
        """The usage between two periods. Before period 0 it goes on as if it repeated."""
        (rounds, place), (later, end) = (np.divmod(p, len(self.usage)) for p in (since, until))
        return np.asarray((later - rounds) * self._used[-1] + (self._used[end] - self._used[place]))

    def key_of(self, age: float, last_inspection: float, period: int) -> int:
        """The state nearest to these ages, which are in cycles."""
        if age > self.usage.mean() * MAX_START_AGE:
            raise TooLargeError(
                f"The age of {self.component.name!r} is over {MAX_START_AGE:,} periods. Check it."
            )
        length, around = len(self.usage), int(age / self.usage.mean())
        periods = np.arange(max(around - length, 0), around + length + 2)
        count = _nearest(periods, self.cycles(period - periods, period), age)
        around = min(int(last_inspection / self.usage.mean()), count)
        periods = np.arange(max(around - length, 0), min(around + length + 1, count) + 1)
        born = period - count
        return count * BASE + _nearest(periods, self.cycles(born, born + periods), last_inspection)

    def history(self, keys: Ints, period: int) -> History:
        """A failed part counts as new here."""
        ages, lasts = np.divmod(keys % DOWN, BASE)
        born = period - ages
        return History(*(self.cycles(born, end) for end in (period, born + lasts, period + 1)))

    def without_idle_periods(self, keys: Ints, period: int) -> Ints:
        """Keys that count only periods with usage. Those that agree stand for the same cycles."""
        in_use = np.append(0, np.cumsum(self.usage > 0))

        def used_before(periods: Ints | int) -> Any:
            rounds, place = np.divmod(periods, len(self.usage))
            return rounds * in_use[-1] + in_use[place]

        ages, lasts = np.divmod(keys % DOWN, BASE)
        born = period - ages
        age, last = (used_before(end) - used_before(born) for end in (period, born + lasts))
        return np.where(keys == DOWN, DOWN, age * BASE + last)

    def size(self, t: int) -> int:
        """The number of states of stage t, without listing them."""
        young = self._young(t)
        age, last = divmod(self.start, BASE)
        own = t + (last < age) if t and self.model.periods else 1
        return young * (young + 1) // 2 + 1 + (own if self._stands_out(t) else 0)

    def keys(self, t: int) -> Ints:
        """Over a finite horizon, the states that can be reached; else those of all stages."""
        ages, lasts = np.tril_indices(self._young(t) + 1, -1)
        keys: list[Any] = [ages * BASE + lasts, [DOWN]]
        if self._stands_out(t) and self.model.periods is None:
            keys.append([self.start])
        elif self._stands_out(t):
            age, last = divmod(self.start, BASE)
            keys.append((age + t) * BASE + np.append(last, age + np.arange(t)))
        return np.unique(np.concatenate(keys))

    def _young(self, t: int) -> int:
        """Up to this age, a stage has all states."""
        return int(self.oldest if self.model.periods is None else min(t, self.oldest))

    def _stands_out(self, t: int) -> bool:
        """Whether the first part may still be there, in a state that no later part has."""
        age, last = divmod(self.start, BASE)
        if self.start == DOWN:
            return False
        if self.model.periods is None:
            return not last < age <= self.oldest
        return t == 0 or 0 < age <= self.oldest - t

    def _oldest(self) -> float:
        if self.component.due_age > self.usage.mean() * MAX_START_AGE:
            return math.inf
        starts = np.arange(len(self.usage))
        rounds, rest = np.divmod(self._used[starts] + self.component.due_age, self._used[-1])
        ends = rounds * len(starts) + np.searchsorted(self._used, rest)
        spare = 1 if len(starts) > 1 else 0  # for rounding
        return max(int((ends - starts).max()) + spare, 1)


@dataclass(frozen=True)
class JointChain:
    """All parts in one period. `states` has an array for each part, and they broadcast."""

    model: Inspection
    chains: Sequence[PartChain]
    #: By joint action, as `action_costs_of` gives them.
    action_costs: Floats

    def costs(self, states: Sequence[Any], actions: Any) -> Floats:
        """The expected cost of the period; infinite where the joint action is barred."""
        own = sum(chain.costs[cell] for chain, cell in self._cells(states, actions))
        costs = np.asarray(self.action_costs[actions] + own)
        if self.model.is_constrained:
            return np.where(self.meets_constraints(states, actions), costs, np.inf)
        return costs

    def rows(self, states: Sequence[Ints], actions: Any) -> sparse.csr_array:
        """Where each of some states leads under its joint action."""
        cells = self._cells(states, actions)
        return joint_rows([(c.targets[i], c.probabilities[i], c.next_size) for c, i in cells])

    def meets_constraints(self, states: Sequence[Any], actions: Any) -> Any:
        """Those that depend on the state: the floor, and the need for an occasion."""
        coupling = self.model.coupling
        meets_floor = coupling.meets_floor(self._log_reliability(states, actions))
        if not coupling.only_on_failure:
            return meets_floor
        pairs = zip(self.chains, states, strict=True)
        failed_or_due = reduce(np.logical_or, (np.isinf(c.costs[INSPECT, s]) for c, s in pairs))
        is_occasion = coupling.is_occasion(failed_or_due, self._log_reliability(states, KEEP))
        return meets_floor & (is_occasion | (actions == KEEP))

    def projected(self, states: Sequence[Ints], proposed: Any) -> Ints:
        """Each proposed action, with the replacements that it needs; less work only if it must."""
        cells = self._cells(states, proposed)
        actions = joint(np.where(np.isinf(c.costs[cell]), REPLACE, cell[0]) for c, cell in cells)
        actions = with_access(self.model, self.action_costs, actions)
        if self.model.is_constrained:
            barred = np.flatnonzero(np.isinf(self.costs(states, actions)))
            actions[barred] = self._nearest([own[barred] for own in states], actions[barred])
        return actions

    def _nearest(self, states: Sequence[Ints], proposed: Ints) -> Ints:
        """Of the allowed actions with no further inspection: the least dropped, then cheapest."""
        table = action_table(self.model)
        wanted, best = table[proposed], proposed.copy()
        fewest, least = np.full((2, len(proposed)), np.inf)
        for action, own in enumerate(table):
            costs = self.costs(states, np.array(action))
            costs[((own == INSPECT) & (wanted != INSPECT)).any(axis=1)] = np.inf
            dropped = np.where(costs < np.inf, (own < wanted).sum(axis=1), np.inf)
            is_better = (dropped < fewest) | ((dropped == fewest) & (costs < least))
            best[is_better] = action
            fewest[is_better], least[is_better] = dropped[is_better], costs[is_better]
        return best

    def _log_reliability(self, states: Sequence[Any], actions: Any) -> Any:
        return sum(chain.log_reliability[cell] for chain, cell in self._cells(states, actions))

    def _cells(self, states: Sequence[Any], actions: Any) -> Iterable[tuple[PartChain, Any]]:
        """Each part's chain, with its action and its state."""
        cells = zip(by_part(actions, len(self.chains)), states, strict=True)
        return zip(self.chains, cells, strict=True)


def by_part(actions: Any, parts: int) -> list[Any]:
    """Each part's action in some joint actions."""
    return [actions // 3**part % 3 for part in range(parts)]


def joint(actions: Iterable[Any]) -> Any:
    """The inverse of `by_part`."""
    return sum(3**part * np.asarray(own, dtype=np.int64) for part, own in enumerate(actions))


def action_table(model: Inspection) -> Ints:
    """By joint action and part."""
    if (count := len(model.parts)) > MAX_INSPECTED_PARTS:
        raise TooLargeError(
            f"This takes all {count} parts together, which is past the limit of "
            f"{MAX_INSPECTED_PARTS}. Do it on a model of fewer parts."
        )
    return np.column_stack(by_part(np.arange(3**count), count))


def action_costs_of(model: Inspection, period: int) -> Floats:
    """Access and set-up of each joint action; infinite without access, or past the crew."""
    count, table, graph = len(model.parts), action_table(model), model.access_graph
    # The graph's jobs are the replacements, then the inspections.
    sets = np.hstack([table == REPLACE, table == INSPECT]) @ (1 << np.arange(2 * count))
    access = graph.all_costs(list(graph.jobs)[: 2 * count], period)[sets]
    return np.asarray(access + model.coupling.stop_cost((table != KEEP).sum(axis=1), period))


def with_access(model: Inspection, action_costs: Floats, actions: Any) -> Ints:
    """Each joint action, or if it has no access, the cheapest that replaces more parts too."""
    table, mended = action_table(model), np.arange(len(action_costs))
    for action in np.flatnonzero(np.isinf(action_costs)):
        covers = ((table == table[action]) | (table == REPLACE)).all(axis=1)
        if (costs := np.where(covers, action_costs, np.inf)).min() < np.inf:
            mended[action] = costs.argmin()
    return mended[actions]


def joint_rows(parts: Sequence[tuple[Ints, Floats, int]]) -> sparse.csr_array:
    """Independent parts as one matrix. Each gives rows of targets and probabilities, and a size."""
    count, most = len(parts[0][0]), math.prod(targets.shape[1] for targets, _, _ in parts)
    subject = f"A transition matrix has {count_text(count)} rows"
    require_memory(40 * count * most, subject, "Use a longer step, or fewer parts.")
    rows, columns, weights = np.arange(count), np.zeros(count, dtype=np.int64), np.ones(count)
    for targets, probabilities, size in parts:
        entry, outcome = np.nonzero(probabilities[rows])
        rows = rows[entry]
        columns = columns[entry] * size + targets[rows, outcome]
        weights = weights[entry] * probabilities[rows, outcome]
    return sparse.csr_array((weights, (rows, columns)), (count, math.prod(p[2] for p in parts)))


def just_inspected(keys: Ints) -> Ints:
    """The states after an inspection that finds nothing."""
    return keys % DOWN // BASE * (BASE + 1)


def _nearest(periods: Ints, cycles: Floats, wanted: float) -> int:
    """Half way rounds up; of periods with the same cycles, the fewest."""
    return int(periods[np.abs(cycles - wanted * (1 + ROUNDING)).argmin()])
