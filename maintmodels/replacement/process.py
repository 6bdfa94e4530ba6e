"""What `process(model)` gives for a replacement model: the whole plant as one decision process.

No parts are pooled, and no groups are split off, so a state has an entry for each part. Nothing is
listed until it is asked for.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial, reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.limits import require_memory, usable_cores
from maintmodels.core.options import DEFAULT_TOLERANCE
from maintmodels.core.policy import Policy
from maintmodels.core.result import Sense
from maintmodels.core.validation import checked_index
from maintmodels.mdp.engine import NO_ACTION, DecisionProcess
from maintmodels.mdp.process import Process, Record, Rule
from maintmodels.mdp.sparse_stage import SparseStage
from maintmodels.replacement.dynamics import Period, States
from maintmodels.replacement.evaluation import states_of_cells
from maintmodels.replacement.exact.policy import ReplacementPolicy
from maintmodels.replacement.exact.problem import solve_from, whole_plant
from maintmodels.replacement.exact.sizing import check_size
from maintmodels.replacement.exact.subsystem import Subsystem
from maintmodels.replacement.exact.tables import table_of
from maintmodels.replacement.exact.tensor import TensorStage
from maintmodels.replacement.joint_actions import Decision, decision_of, decode, encode
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.policy import BatchPolicy, Mixture
from maintmodels.replacement.transfer import FromTables, as_batch
from maintmodels.system.amounts import at, entries

#: Arrays the size of the values that a user's method is taken to hold at once.
_VECTORS = 12


class PlantProcess(DecisionProcess):
    def __init__(self, model: Replacement, seed: int) -> None:
        super().__init__(_Source(model))
        self._rng = np.random.default_rng(seed)


class _Source:
    def __init__(self, model: Replacement) -> None:
        self.model, self.discount = model, model.discount_factor
        self.sense: Sense = "min" if model.revenue_rate is None else "max"
        revenue_cycle = len(entries(model.revenue_rate or 0.0))
        self.length = model.periods or math.lcm(model.cycle_length, revenue_cycle)
        self._as_batch = lru_cache(1)(partial(_as_batch, model))

    @cached_property
    def group(self) -> Subsystem:
        group = whole_plant(self.model)
        check_size(group, _VECTORS)
        return group

    @cached_property
    def process(self) -> Process:
        own = self.group.process(usable_cores())
        process = replace(own, length=self.length, finite=self.model.periods is not None)
        if own.finite or (process.finite and self.model.failures == "independent"):
            return process
        return replace(process, stage=lambda t: own.stage(t % own.length))

    def revenue(self, t: int) -> float:
        return self.model.step * at(self.model.revenue_rate or 0.0, t)

    def policy(self, records: Sequence[Record]) -> ReplacementPolicy:
        table = table_of(self.group, [range(len(self.model.parts))], records)
        # Solving again would give the optimum, not this policy. So older parts count as capped.
        table = replace(table, trusted=[math.inf] * len(table.caps))
        resolve = partial(solve_from, self.model, DEFAULT_TOLERANCE, usable_cores())
        return ReplacementPolicy(self.model, [table], resolve)

    def states(self, t: int) -> Any:
        import pandas as pd

        group, cells = self.group, self._cells(t)
        subject = f"The table has {len(cells):,} rows"
        require_memory(24 * len(cells) * len(group.spaces), subject, "Use a longer `step`.")
        places = np.unravel_index(cells, [len(space.states(t)) for space in group.spaces])
        columns = {}
        for part, axis in zip(self.model.parts, self._axis_of_part, strict=True):
            space = group.spaces[axis]
            labels = [space.chain.label(level) for level in space.states(t).tolist()]
            columns[part.name] = np.array(labels, dtype=object)[places[axis]]
        return pd.DataFrame(columns)

    def action(self, code: int) -> Decision:
        counts = self.group.action_counts
        by_axis = decode(checked_index("code", code, math.prod(counts)), counts)
        return decision_of(self.model, by_axis[self._axis_of_part])

    def follow(self, actions: Ints | Policy[Any], t: int) -> Rule:
        if isinstance(actions, Policy):
            return self._follow_policy(self._as_batch(actions), t)
        stage = self.process.stage(t)
        assert isinstance(stage, SparseStage | TensorStage)
        return stage.follow_codes(actions)

    def _follow_policy(self, policy: BatchPolicy, t: int) -> Rule:
        """A randomised policy is a mixture of rules: each state's first choice, its second, ..."""
        group, cells = self.group, self._cells(t)
        asked = (
            np.flatnonzero(self._alive[t]) if self.model.has_dead_ends else np.arange(len(cells))
        )
        states = states_of_cells(policy.plant, group, t, cells[asked])
        mixture = policy.mixture(policy.plant.at(t), t, states)
        rows, actions, probabilities = Mixture._make(x[mixture.probabilities > 0] for x in mixture)
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        own_codes = encode(actions[:, np.argsort(self._axis_of_part)], group.action_counts)
        codes, rules, weights = np.full(len(cells), NO_ACTION), [], []
        for rank in range(ranks.max(initial=0) + 1):
            places, weight = asked[rows[ranks == rank]], np.zeros(len(cells))
            codes[places], weight[places] = own_codes[ranks == rank], probabilities[ranks == rank]
            rules.append(self.follow(codes, t))
            weights.append(weight)
        return rules[0] if len(rules) == 1 else _mixed(rules, weights)

    @cached_property
    def _alive(self) -> list[Any]:
        """By period, the states that are no dead ends."""
        process, alive = self.process, []
        values = process.terminal_values() if process.finite else process.blank_values()
        for t in reversed(range(process.length)):
            values = process.stage(t).backup(values, process.discount)[0]
            alive.append(np.isfinite(values))
        return alive[::-1]

    @cached_property
    def _axis_of_part(self) -> Ints:
        return np.argsort([members[0] for members in self.group.members])

    def _cells(self, t: int) -> Ints:
        """Each state's place in the tensor of all combinations."""
        stage = self.process.stage(t)
        cells = stage.cells if isinstance(stage, SparseStage) else None
        return np.arange(stage.size) if cells is None else cells


class _Undecided(BatchPolicy):
    def mixture_for(self, now: Period, period: int, states: States) -> Mixture:
        return Mixture(np.zeros(0, dtype=np.int64), states[:0].astype(np.uint8), np.zeros(0))


def _as_batch(model: Replacement, policy: Policy[Any]) -> BatchPolicy:
    """A table leaves the states that it lacks undecided, as each would take a solve of its own."""
    batch = as_batch(model, policy)
    if isinstance(batch, FromTables) and batch is not policy:
        batch.otherwise = _Undecided(batch.plant)
    return batch


def _mixed(rules: Sequence[Rule], weights: Sequence[Floats]) -> Rule:
    """Each rule is followed with a probability for each state."""
    pairs = list(zip(rules, weights, strict=True))
    is_barred = np.isinf([rule.cost for rule in rules]).any(axis=0)
    cost = reduce(add, (w * np.where(is_barred, 0.0, rule.cost) for rule, w in pairs))
    return Rule(
        np.where(is_barred, np.inf, cost),
        lambda values: reduce(add, (w * rule.carry(values) for rule, w in pairs)),
        lambda: reduce(add, (sparse.diags_array(w) @ rule.matrix() for rule, w in pairs)),
    )
