"""Other kinds of policy as batch policies: a user's own, solved tables, another model's."""

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from maintmodels.errors import InputError
from maintmodels.models.replacement import Replacement
from maintmodels.policies.allowed import allowed_near
from maintmodels.policies.base import Policy
from maintmodels.policies.batch import BatchPolicy, Memory, Mixture, draw_from
from maintmodels.policies.replacement import ReplacementPolicy, as_rows
from maintmodels.policies.tables import GroupTable, StageTable, rows_of
from maintmodels.processes.ages import DOWN
from maintmodels.processes.dynamics import Dynamics, Sets, States, Tables
from maintmodels.reliability.lives import Floats
from maintmodels.validation import FieldError, brief


class Adapter(BatchPolicy):
    """Checks the sets of a policy that does not know this model's constraints.

    With `repair`, a set that breaks one is bent to fit; without, it is an error.
    """

    _is_random = True

    def __init__(self, plant: Dynamics, repair: bool, seed: int = 0) -> None:
        super().__init__(plant, seed)
        self._repair = repair

    def _wishes(self, now: Tables, period: int, states: States) -> Mixture:
        raise NotImplementedError

    def _choose(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        return draw_from(self._mix(now, period, states), len(states), rng)

    def _mix(self, now: Tables, period: int, states: States) -> Mixture:
        rows, sets, chances = self._wishes(now, period, states)
        states = states[rows]
        if (wrong := np.flatnonzero(np.isinf(now.costs(states, sets)))).size:
            if not self._repair:
                raise InputError(self._complaint(now, period, states[wrong[0]], sets[wrong[0]]))
            sets[wrong] = allowed_near(now, states[wrong], sets[wrong])
        return Mixture(rows, sets, chances)

    def _complaint(self, now: Tables, period: int, state: States, chosen: Sets) -> str:
        plant = self._plant
        if (left := now.is_due[state] & ~chosen).any():
            reason = f"{self._names(left)[0]!r} must be replaced"
        elif chosen.any() and not now.may_maintain(state[None])[0]:
            reason = "the model allows maintenance only on failure"
        elif chosen.sum() > plant.crew:
            reason = f"max_replacements is {plant.crew}"
        elif now.log_reliability[plant.replaced(state, chosen)].sum() < self._model._log_floor:
            reason = "that leaves the plant below min_reliability"
        else:
            reason = "the dependency graph gives no access to that set"
        return (
            f"In period {period} and the state {brief(now.described(state))}, the policy replaces "
            f"{brief(list(self._names(chosen)))}, but {reason}. Change the policy, or have its "
            "sets bent to the constraints with make_policy(model, function, repair=True)."
        )


class OwnPolicy(Adapter):
    """A user's function of the state, and of the period if it takes that; or their `Policy`."""

    _name, _effort = "own", 50.0
    _memory: Memory

    def __init__(self, plant: Dynamics, own: Any, repair: bool = False, seed: int = 0) -> None:
        super().__init__(plant, repair, seed)
        self._own, self._memory = own, Memory(self)
        self._takes_period = isinstance(own, Policy) or takes_period(own)
        self._cycle = None if self._takes_period else plant.cycle

    def _wishes(self, now: Tables, period: int, states: States) -> Mixture:
        def ask(rows: States) -> list[tuple[Sets, Floats]]:
            return [self._ask(now.described(row), period) for row in rows]

        return _spread(*self._memory.recall(now, period, states, ask))

    def _ask(self, state: Any, period: int) -> tuple[Sets, Floats]:
        if isinstance(self._own, Policy):
            chances = self._own.chances(state, period)
            return as_rows(self._model, chances), np.array(list(chances.values()))
        names = self._own(state, period) if self._takes_period else self._own(state)
        if isinstance(names, dict) or not isinstance(names, Iterable | None):
            raise InputError(
                f"The policy gave {brief(names)}. It must give a list of the names to replace."
            )
        return as_rows(self._model, [() if names is None else names]), np.ones(1)


class FromTables(Adapter):
    """Reads solved tables for many states at once.

    States that they lack go to `otherwise`.
    """

    _name, _effort = "solved", 3.0

    def __init__(
        self, plant: Dynamics, tables: Sequence[GroupTable], otherwise: BatchPolicy,
        repair: bool = False, positions: Sequence[int] | None = None,
    ) -> None:  # fmt: skip
        super().__init__(plant, repair)
        self._tables, self._otherwise = tables, otherwise
        #: Where each part of the tables' own model is in this one.
        self._positions = np.array(positions or range(plant.parts))
        self._cycle = math.lcm(plant.cycle, len(tables[0].stages))
        self._is_random = any(s.record.mixtures is not None for t in tables for s in t.stages)

    def _wishes(self, now: Tables, period: int, states: States) -> Mixture:
        rows, chances = np.arange(len(states)), np.ones(len(states))
        sets, is_lacking = np.zeros(states.shape, dtype=bool), np.zeros(len(states), dtype=bool)
        for table in self._tables:
            stage = table.stages[period % len(table.stages)]
            for copy in table.copies:
                members = [self._positions[list(axis)] for axis in copy]
                found = self._look_up(now, table, stage, members, states)
                is_lacking |= found < 0
                source, codes, shares = _codes(stage, found[rows])
                if len(source) > len(rows):
                    rows, sets, chances = rows[source], sets[source], chances[source] * shares
                for axis, own in enumerate(members):
                    sets[:, own] = (codes >> axis & 1 > 0)[:, None]
                    if len(own) > 1:  # of a pool, only the parts that have failed
                        sets[:, own] &= states[:, own][rows] == self._plant.first[own]
        if not is_lacking.any():
            return Mixture(rows, sets, chances)
        lacking, kept = np.flatnonzero(is_lacking), ~is_lacking[rows]
        other = self._otherwise._mix(now, period, states[lacking])
        rows = np.append(rows[kept], lacking[other.rows])
        order = np.argsort(rows, kind="stable")
        sets, chances = np.vstack([sets[kept], other.sets]), np.append(chances[kept], other.chances)
        return Mixture(rows[order], sets[order], chances[order])

    def _look_up(
        self, now: Tables, table: GroupTable, stage: StageTable, members: Any, states: States
    ) -> States:
        """The row of each state in the stage's record, or -1."""
        plant = self._plant
        cells, is_held = np.zeros(len(states), dtype=np.int64), np.ones(len(states), dtype=bool)
        for own, listed, cap in zip(members, stage.states, table.caps, strict=True):
            if len(own) > 1:
                ages = np.array([DOWN, 0.0])
                slots = (states[:, own] != plant.first[own]).all(axis=1).astype(int)
            else:
                first = plant.first[own[0]]
                ages = np.minimum(now.states[first : first + plant.sizes[own[0]]], cap)
                slots = states[:, own[0]] - first
            places = nearest(listed, ages)
            is_held &= (np.abs(listed[places] - ages) <= 1e-9 * np.abs(ages))[slots]
            cells = cells * len(listed) + places[slots]
        found = np.where(is_held, rows_of(stage.record.cells, cells), -1)
        codes = stage.record.codes
        return np.where(codes[found] == np.iinfo(codes.dtype).max, -1, found)


class Borrowed(Adapter):
    """A batch policy that was made for another model with the same parts."""

    def __init__(self, plant: Dynamics, policy: BatchPolicy, repair: bool = False) -> None:
        super().__init__(plant, repair, policy._seed)
        self._policy, self._positions = policy, positions_in(plant.model, policy._model)
        self._name, self._effort = policy._name, policy._effort + 2
        self._is_random = policy._is_random
        self._cycle = policy._cycle and math.lcm(plant.cycle, policy._cycle)

    def _wishes(self, now: Tables, period: int, states: States) -> Mixture:
        plant, other = self._plant, self._policy._plant
        theirs, slots = other.at(period), np.empty(plant.slots, dtype=np.int64)
        for part, first, size in zip(self._positions, other.first, other.sizes, strict=True):
            own = slice(plant.first[part], plant.first[part] + plant.sizes[part])
            listed = theirs.states[first + 1 : first + size]
            order = np.argsort(listed, kind="stable")
            slots[own] = first + 1 + order[nearest(listed[order], now.states[own])]
            slots[own.start] = first
        rows, sets, chances = self._policy._mix(theirs, period, slots[states[:, self._positions]])
        return Mixture(rows, sets[:, np.argsort(self._positions)], chances)


def positions_in(model: Replacement, other: Any) -> list[int]:
    """Where the parts of another model are in this one, if a policy can be carried over."""

    def outline(plant: Replacement) -> dict[str, int]:
        return {p.name: len(p.condition.transitions) if p.condition else 0 for p in plant.parts}

    if not isinstance(other, Replacement) or outline(other) != outline(model):
        raise FieldError("policy", "was made for a model with other parts. Solve this one.")
    if other.periods is not None and other.periods < (model.periods or math.inf):
        problem = f"was made for {other.periods:,} periods, and this model has more. Solve it."
        raise FieldError("policy", problem)
    return [model._position[part.name] for part in other.parts]


def nearest(listed: Floats, values: Floats) -> States:
    """For each value, the place of the nearest among those `listed` in order."""
    return np.searchsorted((listed[1:] + listed[:-1]) / 2, values)


def _codes(stage: StageTable, found: States) -> tuple[States, States, Floats]:
    """Each code that is used in the rows `found`: which of those it is for, and its chance."""
    codes, mixed = stage.record.codes[found].astype(np.int64), stage.record.mixtures
    if mixed is None or not len(mixed):
        return np.arange(len(found)), codes, np.ones(len(found))
    mixed = mixed[np.argsort(mixed[:, 0], kind="stable")]
    begin, end = (np.searchsorted(mixed[:, 0], found, side) for side in ("left", "right"))
    source, entry = _runs(begin, np.maximum(end - begin, 1))
    is_mixed, picked = (end > begin)[source], mixed[np.minimum(entry, len(mixed) - 1)]
    codes = np.where(is_mixed, picked[:, 1].astype(np.int64), codes[source])
    return source, codes, np.where(is_mixed, picked[:, 2], 1.0)


def _spread(answers: list[tuple[Sets, Floats]], which: States) -> Mixture:
    counts = np.array([len(chances) for _, chances in answers])
    rows, entry = _runs((np.cumsum(counts) - counts)[which], counts[which])
    sets, chances = map(np.concatenate, zip(*answers, strict=True))
    return Mixture(rows, sets[entry], chances[entry])


def _runs(begin: States, counts: States) -> tuple[States, States]:
    """Runs of `counts` numbers from `begin` on, end to end; and before them, whose each is."""
    source = np.repeat(np.arange(len(counts)), counts)
    return source, np.arange(len(source)) + (begin - np.cumsum(counts) + counts)[source]


def takes_period(function: Callable[..., Any], key: str = "policy") -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    named = list(signature.parameters.values())[1:2]
    if named and named[0].default is not named[0].empty and named[0].name not in ("period", "t"):
        return False  # a setting of the function's own
    for arguments in ((None, 0), (None,)):
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        return len(arguments) == 2
    raise FieldError(key, "must be a function of (state) or of (state, period).")


def as_batch(model: Replacement, policy: Any, repair: bool = False) -> BatchPolicy:
    """Any policy as one that decides for many states of this model."""
    if isinstance(policy, BatchPolicy):
        if is_same(policy._model, model):
            return policy
        return Borrowed(Dynamics(model, true_ages=True), policy, repair)
    if not isinstance(policy, ReplacementPolicy):
        if type(policy).__module__.startswith("maintmodels."):
            raise FieldError("policy", "was made for another kind of model. Solve this one.")
        return OwnPolicy(Dynamics(model, true_ages=True), policy, repair, policy._seed)
    positions, is_own = positions_in(model, policy._model), is_same(policy._model, model)
    plant = Dynamics(model, true_ages=not is_own and _ages_matter(model, policy._model))
    return FromTables(plant, policy._tables, OwnPolicy(plant, policy, repair), repair, positions)


def is_same(model: Replacement, other: Any) -> bool:
    return model is other or model == other


def _ages_matter(model: Replacement, other: Replacement) -> bool:
    """Whether the other model may tell ages apart that are all the same to this one."""
    lives = [{p.name: (p.life, p.max_age) for p in plant.parts} for plant in (model, other)]
    return lives[0] != lives[1]
