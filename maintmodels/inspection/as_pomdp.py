"""The inspection model as the POMDP of Gröger, section 6.3, with conditional probabilities.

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
from maintmodels.inspection.dynamics import (
    ACTIONS,
    BASE,
    DOWN,
    INSPECT,
    KEEP,
    NEW,
    REPLACE,
    JointChain,
    ObservedPart,
    PartChain,
    action_costs_of,
    action_table,
    joint_rows,
    just_inspected,
)
from maintmodels.inspection.model import Inspection
from maintmodels.inspection.observed_form import ObservedForm
from maintmodels.pomdp.model import POMDP
from maintmodels.system.amounts import at, entries

_MOST_NAMES = 100_000
_VERBS = {INSPECT: "inspect", REPLACE: "replace"}


class _HiddenChain(NamedTuple):
    """One part in one period. Arrays go by action and hidden state, then by outcome."""

    costs: Floats
    targets: Ints
    probabilities: Floats


def to_pomdp(model: Inspection) -> POMDP:
    return HiddenForm(ObservedForm(model)).pomdp


class HiddenForm:
    """The POMDP, and the way between its states and those of the observed form.

    Where anything varies by period, the period is part of the state: its phase.
    """

    def __init__(self, form: ObservedForm) -> None:
        model = self.model = form.model
        if model.is_average:
            raise InputError(
                "A POMDP has no long-run average. Give `periods` or a `discount`, or use the "
                "method auto."
            )
        if model.periods is None and any(math.isinf(part.oldest) for part in form.parts):
            raise InputError("As a POMDP with an infinite horizon, each part needs a `max_age`.")
        if model.has_crew_limit:
            raise InputError(
                "A POMDP can't bar the states from which `max_replacements` can't be kept. "
                "Use the method auto."
            )
        cycle = math.lcm(model.cycle_length, len(entries(model.revenue_rate or 0.0)))
        self.form, self.phases = form, min(cycle, model.periods or cycle)
        self.keys = [_all_keys(part, self.phases * 3 ** len(model.parts)) for part in form.parts]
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

    def probabilities(self, period: int) -> Floats:
        """The probability of each hidden state of this period, given what is observed in it."""
        probabilities = []
        for part, keys, seen, cracked in self._parts():
            finding = part.finding(keys, period)
            probabilities.append(np.where(cracked, finding.some[seen], finding.none[seen]))
        return np.tile(reduce(np.multiply.outer, probabilities).ravel(), self.phases)

    def _parts(self) -> Iterator[tuple[ObservedPart, Ints, Ints, Any]]:
        return zip(self.form.parts, self.keys, self.seen, self.cracked, strict=True)

    def _build(self) -> POMDP:
        model, phases = self.model, [self._phase(period) for period in range(self.phases)]
        transitions = []
        for matrices in zip(*(own for own, _ in phases), strict=True):
            matrix = sparse.block_diag(matrices, "csr")
            phase, state = np.divmod(matrix.indices, matrices[0].shape[1])
            columns = (phase + 1) % self.phases * matrices[0].shape[1] + state
            transitions.append(
                sparse.csr_array((matrix.data, columns, matrix.indptr), matrix.shape)
            )
        seen_shape = (self.phases, *map(len, self.keys))
        cells: Any = np.ix_(np.arange(self.phases), *self.seen)
        seen = np.ravel_multi_index(cells, seen_shape).ravel()
        observations = sparse.csr_array((np.ones(len(seen)), seen, np.arange(len(seen) + 1)))
        start = seen[self.clean_states([np.array([t.start]) for t in self.form.parts], 0)]
        money = np.concatenate([costs for _, costs in phases])
        is_profit = model.revenue_rate is not None
        return POMDP(
            transitions,
            [observations] * len(transitions),
            costs=None if is_profit else money,
            rewards=-money if is_profit else None,
            discount=model.discount_factor,
            periods=model.periods,
            start=self.probabilities(0) * (seen == start),
            state_names=self._names(with_cracks=True),
            action_names=[_action_name(model, actions) for actions in action_table(model)],
            observation_names=self._names(with_cracks=False),
        )

    def _phase(self, period: int) -> tuple[list[sparse.csr_array], Floats]:
        """The transitions of each action within one phase, and costs less revenue."""
        model, table = self.model, action_table(self.model)
        chains = [part.chain(keys, keys, period) for part, keys, _, _ in self._parts()]
        hidden = [
            _hidden_chain(chain, part, seen, cracked, period)
            for chain, (part, _, seen, cracked) in zip(chains, self._parts(), strict=True)
        ]
        states = np.unravel_index(np.arange(math.prod(self.shape[1:])), self.shape[1:])
        observed = [seen[own] for seen, own in zip(self.seen, states, strict=True)]
        rules = JointChain(model, chains, action_costs_of(model, period))
        revenue = model.step * at(model.revenue_rate or 0.0, period)
        matrices, columns = [], []
        for proposed in range(len(table)):
            done = rules.projected(observed, np.full(len(states[0]), proposed))
            cells = list(zip(hidden, zip(table[done].T, states, strict=True), strict=True))
            matrices.append(
                joint_rows([(p.targets[c], p.probabilities[c], len(p.costs[0])) for p, c in cells])
            )
            columns.append(rules.action_costs[done] + sum(p.costs[c] for p, c in cells) - revenue)
        return matrices, np.column_stack(columns)

    def _names(self, with_cracks: bool) -> list[str] | None:
        if math.prod(self.shape) > _MOST_NAMES:
            return None
        words = [[f"period{phase}" for phase in range(self.phases)]] if self.phases > 1 else []
        for _, keys, seen, cracked in self._parts():
            own = ["failed" if k == DOWN else "age{}-last{}".format(*divmod(k, BASE)) for k in keys]
            hidden = np.char.add(np.array(own)[seen], np.where(cracked, "-cracked", "")).tolist()
            words.append(hidden if with_cracks else own)
        return list(map("_".join, product(*words)))


def _all_keys(part: ObservedPart, copies: int) -> Ints:
    """Every state up to the oldest age, whether or not the horizon reaches it."""
    reached = part.start_age + (part.model.periods or 0)
    oldest = int(part.oldest if part.oldest < math.inf else reached)
    subject = f"As a POMDP, {part.component.name!r} has {oldest * (oldest + 1):,} states"
    require_memory(240 * oldest**2 * copies, subject, "Use the method auto.")
    ages, lasts = np.tril_indices(oldest + 1, -1)
    return np.unique(np.append(ages * BASE + lasts, [part.start, DOWN]))


def _hidden_states(keys: Ints) -> tuple[Ints, Any]:
    ages, lasts = np.divmod(keys % DOWN, BASE)
    seen = np.repeat(np.arange(len(keys)), 1 + (ages > lasts))
    return seen, np.diff(seen, prepend=-1) == 0


def _hidden_chain(
    chain: PartChain, part: ObservedPart, seen: Ints, cracked: Any, period: int
) -> _HiddenChain:
    """The observed chain, given the crack. The outcomes are: no crack, a crack, a failure."""
    actions = np.array(ACTIONS)[:, None]
    is_found, stays_cracked = cracked & (actions == INSPECT), cracked & (actions == KEEP)
    costs = chain.sure_costs[:, seen] + np.where(is_found, chain.finding_cost, 0.0)
    post = np.where(is_found, NEW, chain.post[:, seen])
    clean, flawed = _outcomes(part, chain, period)
    probabilities = np.where(stays_cracked[:, :, None], flawed[post], clean[post])
    first, down = np.searchsorted(seen, chain.successors[post]), len(seen) - 1
    targets = np.stack([first, np.minimum(first + 1, down), np.full_like(first, down)], axis=2)
    return _HiddenChain(costs, targets, probabilities)


def _outcomes(part: ObservedPart, chain: PartChain, period: int) -> tuple[Floats, Floats]:
    """By post-decision state and outcome: without a crack, and with one."""
    keys, failure = chain.post_keys, chain.failure
    age, last, next_age = part.history(keys, period)
    finding, clean_failure = part.finding(keys, period), part.failure(just_inspected(keys), period)
    # Without a crack a part is as if it had just been inspected.
    lasts, new_crack = clean_failure.none, part.risk((next_age, age), (next_age, next_age))
    clean = np.column_stack([lasts * new_crack.none, lasts * new_crack.some, clean_failure.some])
    clean[-1] = 0.0, 0.0, 1.0  # a failed part that waits
    # With one, it runs on if the flaw that is already long enough to find does not break it.
    is_possible = finding.some > 0
    given = np.where(is_possible, finding.some, 1.0)
    still_there = part.risk((next_age, last), (next_age, age))
    holds = (failure.none * still_there.some / given).clip(0, 1)
    fails = (clean_failure.some + (failure.some - clean_failure.some) / given).clip(0, 1)
    # The smaller of the two keeps its digits.
    is_safe = is_possible & (fails < holds)
    holds, fails = np.where(is_safe, 1 - fails, holds), np.where(is_safe, fails, 1 - holds)
    return clean, np.column_stack([np.zeros(len(keys)), holds, fails])


def _action_name(model: Inspection, actions: Ints) -> str:
    pairs = zip(actions.tolist(), model.parts, strict=True)
    return ", ".join(f"{_VERBS[m]} {part.name}" for m, part in pairs if m != KEEP) or "nothing"
