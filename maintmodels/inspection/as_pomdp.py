"""The inspection model as the POMDP of Gröger, section 6.3, with conditional chances.

A part's state is its age, its age at the last inspection, and whether it has a crack that an
inspection would find; or it is failed. The observation is the state without the crack.

A POMDP allows every action in every state. So a part that must be replaced is replaced whatever
the action says, and any other barred action stands for the nearest that is allowed.
"""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.errors import InputError
from maintmodels.core.limits import count_text, require_memory
from maintmodels.inspection.crack_ages import BASE, DOWN, Axis, Track
from maintmodels.inspection.dynamics import Inspected
from maintmodels.inspection.model import INSPECT, KEEP, REPLACE, Inspection
from maintmodels.inspection.stage import InspectedStage, joint_rows
from maintmodels.pomdp.model import POMDP
from maintmodels.system.amounts import at, entries

_MOST_NAMES = 100_000
_VERBS = {INSPECT: "inspect", REPLACE: "replace"}


class _Part(NamedTuple):
    """One part in one period. Arrays go by move and hidden state, then by outcome."""

    costs: Floats
    targets: Ints
    chances: Floats


def to_pomdp(model: Inspection) -> POMDP:
    return Hidden(Inspected(model)).pomdp


class Hidden:
    """The POMDP, and the way between its states and those of the observed form.

    Where anything varies by period, the period is part of the state: its phase.
    """

    def __init__(self, plant: Inspected) -> None:
        model = self.model = plant.model
        if model.is_average:
            raise InputError(
                "A POMDP has no long-run average. Give `periods` or a `discount`, or use the "
                "method auto."
            )
        if model.periods is None and any(math.isinf(track.oldest) for track in plant.tracks):
            raise InputError("As a POMDP with an infinite horizon, each part needs a `max_age`.")
        if model.has_crew_limit:
            raise InputError(
                "A POMDP can't bar the states from which `max_replacements` can't be kept. "
                "Use the method auto."
            )
        cycle = math.lcm(model.cycle_length, len(entries(model.revenue_rate or 0.0)))
        self.plant, self.phases = plant, min(cycle, model.periods or cycle)
        self.keys = [
            _all_keys(track, self.phases * 3 ** len(model.parts)) for track in plant.tracks
        ]
        #: For each part: the observed state behind each hidden one, and whether it is cracked.
        self.seen, self.cracked = zip(*map(_hidden_states, self.keys), strict=True)
        self.shape = (self.phases, *map(len, self.seen))
        size, actions = math.prod(self.shape), 3 ** len(model.parts)
        subject = f"As a POMDP the model has {count_text(size)} states and {actions:,} actions"
        require_memory(80 * size * actions * 3 ** len(model.parts), subject, "Use the method auto.")
        self.pomdp = self._build()

    def clean_states(self, keys: list[Ints], period: int) -> Ints:
        """For the tensor of these observed states, the hidden state of each with no crack."""
        triples = zip(self.seen, self.keys, keys, strict=True)
        firsts = [np.searchsorted(seen, np.searchsorted(own, some)) for seen, own, some in triples]
        cells: Any = np.ix_(np.array([period % self.phases]), *firsts)
        return np.ravel_multi_index(cells, self.shape).ravel()

    def chances(self, period: int) -> Floats:
        """The chance of each hidden state of this period, given what is observed in it."""
        chances = []
        for track, keys, seen, cracked in self._parts():
            finding = track.risks(keys, period).finding
            chances.append(np.where(cracked, finding.some[seen], finding.none[seen]))
        return np.tile(reduce(np.multiply.outer, chances).ravel(), self.phases)

    def _parts(self) -> Iterator[tuple[Track, Ints, Ints, Any]]:
        return zip(self.plant.tracks, self.keys, self.seen, self.cracked, strict=True)

    def _build(self) -> POMDP:
        model, phases = self.model, [self._phase(period) for period in range(self.phases)]
        onward = np.roll(np.arange(self.phases), -1)
        transitions = []
        for matrices in zip(*(own for own, _ in phases), strict=True):
            moves = sparse.block_diag(matrices, "csr")
            phase, state = np.divmod(moves.indices, matrices[0].shape[1])
            columns = onward[phase] * matrices[0].shape[1] + state
            transitions.append(sparse.csr_array((moves.data, columns, moves.indptr), moves.shape))
        seen_shape = (self.phases, *map(len, self.keys))
        cells: Any = np.ix_(np.arange(self.phases), *self.seen)
        seen = np.ravel_multi_index(cells, seen_shape).ravel()
        sights = sparse.csr_array((np.ones(len(seen)), seen, np.arange(len(seen) + 1)))
        start = seen[self.clean_states([np.array([t.start]) for t in self.plant.tracks], 0)]
        money = np.concatenate([costs for _, costs in phases])
        is_profit = model.revenue_rate is not None
        return POMDP(
            transitions,
            [sights] * len(transitions),
            costs=None if is_profit else money,
            rewards=-money if is_profit else None,
            discount=model.discount_factor,
            periods=model.periods,
            start=self.chances(0) * (seen == start),
            state_names=self._names(with_cracks=True),
            action_names=[_action_name(model, moves) for moves in model._moves],
            observation_names=self._names(with_cracks=False),
        )

    def _phase(self, period: int) -> tuple[list[sparse.csr_array], Floats]:
        """The transitions of each action within one phase, and costs less revenue."""
        model = self.model
        axes = [track.axis(keys, keys, period) for track, keys, _, _ in self._parts()]
        parts = [_part(axis, *own, period) for axis, own in zip(axes, self._parts(), strict=True)]
        states = np.unravel_index(np.arange(math.prod(self.shape[1:])), self.shape[1:])
        observed = [seen[own] for seen, own in zip(self.seen, states, strict=True)]
        action_costs = model._action_costs(period)
        stage = InspectedStage(model, axes, action_costs)
        revenue = model.step * at(model.revenue_rate or 0.0, period)
        matrices, columns = [], []
        for asked in range(len(action_costs)):
            done = stage.allowed_near(observed, np.full(len(states[0]), asked))
            cells = list(zip(parts, zip(model._moves[done].T, states, strict=True), strict=True))
            matrices.append(
                joint_rows([(p.targets[c], p.chances[c], len(p.costs[0])) for p, c in cells])
            )
            columns.append(action_costs[done] + sum(p.costs[c] for p, c in cells) - revenue)
        return matrices, np.column_stack(columns)

    def _names(self, with_cracks: bool) -> list[str] | None:
        if math.prod(self.shape) > _MOST_NAMES:
            return None
        words = [[f"period{phase}" for phase in range(self.phases)]] if self.phases > 1 else []
        for _, keys, seen, cracked in self._parts():
            own = ["failed" if k == DOWN else "age{}-last{}".format(*divmod(k, BASE)) for k in keys]
            pairs = zip(seen, cracked, strict=True)
            words.append([own[i] + "-cracked" * int(c) for i, c in pairs] if with_cracks else own)
        return list(map("_".join, product(*words)))


def _all_keys(track: Track, copies: int) -> Ints:
    """Every state up to the oldest age, whether or not the horizon reaches it."""
    start_age = track.start % DOWN // BASE
    oldest = int(
        track.oldest if track.oldest < math.inf else start_age + (track.model.periods or 0)
    )
    subject = f"As a POMDP, {track.part.name!r} has {oldest * (oldest + 1):,} states"
    require_memory(240 * oldest**2 * copies, subject, "Use the method auto.")
    ages, lasts = np.tril_indices(oldest + 1, -1)
    return np.unique(np.append(ages * BASE + lasts, [track.start, DOWN]))


def _hidden_states(keys: Ints) -> tuple[Ints, Any]:
    ages, lasts = np.divmod(keys % DOWN, BASE)
    seen = np.repeat(np.arange(len(keys)), 1 + (ages > lasts))
    return seen, np.diff(seen, prepend=-1) == 0


def _part(axis: Axis, track: Track, keys: Ints, seen: Ints, cracked: Any, period: int) -> _Part:
    """The outcomes are: runs on without a crack, runs on with one, fails."""
    clean, flawed = _outcomes(track, keys, period)
    is_cracked, new = cracked[:, None], clean[-1]
    chances = np.empty((3, len(seen), 3))
    chances[KEEP] = np.where(is_cracked, flawed[seen], clean[seen])
    chances[INSPECT], chances[REPLACE] = np.where(is_cracked, new, clean[seen]), new
    chances[KEEP, -1] = 0.0, 0.0, 1.0
    renewed = axis.targets[REPLACE, seen, 1]
    onward = [
        axis.targets[KEEP, seen, 0],
        np.where(cracked, renewed, axis.targets[INSPECT, seen, 0]),
    ]
    first, down = np.searchsorted(seen, [*onward, renewed]), len(seen) - 1
    targets = np.stack([first, np.minimum(first + 1, down), np.full_like(first, down)], axis=2)
    costs = axis.costs[:, seen]
    found = cracked * at(track.part.finding_cost, period)
    costs[INSPECT] = np.where(np.isinf(costs[INSPECT]), np.inf, found)
    return _Part(costs, targets, chances)


def _outcomes(track: Track, keys: Ints, period: int) -> tuple[Floats, Floats]:
    """For a part that is kept, by state and outcome: without a crack, and with one."""
    age, last, next_age = track.history(keys, period)
    finding, failure, clean_failure = track.risks(keys, period)
    # Without a crack a part is as if it had just been inspected.
    lasts, new_crack = clean_failure.none, track.risk((next_age, age), (next_age, next_age))
    clean = np.column_stack([lasts * new_crack.none, lasts * new_crack.some, clean_failure.some])
    # With one, it runs on if the flaw that is already long enough to find does not break it.
    is_possible = finding.some > 0
    given = np.where(is_possible, finding.some, 1.0)
    still_there = track.risk((next_age, last), (next_age, age))
    holds = (failure.none * still_there.some / given).clip(0, 1)
    fails = (clean_failure.some + (failure.some - clean_failure.some) / given).clip(0, 1)
    # The smaller of the two keeps its digits.
    is_safe = is_possible & (fails < holds)
    holds, fails = np.where(is_safe, 1 - fails, holds), np.where(is_safe, fails, 1 - holds)
    return clean, np.column_stack([np.zeros(len(keys)), holds, fails])


def _action_name(model: Inspection, moves: Ints) -> str:
    pairs = zip(moves.tolist(), model.parts, strict=True)
    return ", ".join(f"{_VERBS[m]} {part.name}" for m, part in pairs if m != KEEP) or "nothing"
