"""Policies for the inspection model: a solved table, and rules."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Ints
from maintmodels.core.errors import InfeasibleError, InputError, suggest
from maintmodels.core.policy import ONLY_A_RULE, Policy, ranked
from maintmodels.core.validation import FieldError, brief, checked, non_negative
from maintmodels.inspection.crack_ages import BASE, DOWN, Track
from maintmodels.inspection.dynamics import Inspected
from maintmodels.inspection.model import INSPECT, KEEP, REPLACE
from maintmodels.mdp.process import NO_POLICY, Actions, Record
from maintmodels.system.components import FAILED

#: The optimal policy from a period and the keys of a state.
Resolve = Callable[[int, Sequence[int]], "TablePolicy"]


class Work(NamedTuple):
    """The names of the parts to inspect, and of those to replace."""

    inspect: tuple[str, ...] = ()
    replace: tuple[str, ...] = ()


class InspectionPolicy(Policy[Work]):
    """A state gives each part "failed", its age, or its age and its age at the last inspection."""

    def __init__(self, plant: Inspected, seed: int = 0) -> None:
        super().__init__(seed)
        self._plant, self._model = plant, plant.model

    def chances(self, state: Any = None, period: int = 0) -> dict[Work, float]:
        period = self._model.checked_period(period)
        keys = [np.array([key]) for key in self._read(state, period)]
        return {self._work(int(self._actions(keys, period)[0])): 1.0}

    @property
    def _groups(self) -> list[tuple["InspectionPolicy", list[list[int]]]]:
        """The policy of each group that it treats apart, and the positions of its copies."""
        return [(self, [list(range(len(self._model.parts)))])]

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Work, float]:
        raise InputError(ONLY_A_RULE)

    @abstractmethod
    def _actions(self, keys: Sequence[Ints], period: int) -> Actions:
        """The joint actions for each part's keys, which broadcast against each other."""

    def as_decision(self, action: Work) -> dict[str, Any]:
        return {"replace": list(action.replace), "inspect": list(action.inspect)}

    def _work(self, action: int) -> Work:
        pairs = [(action // 3**i % 3, name) for i, name in enumerate(self._model.position_of)]
        return Work(*(tuple(n for m, n in pairs if m == move) for move in (INSPECT, REPLACE)))

    def _read(self, state: Any, period: int) -> list[int]:
        state = self._by_name(state)
        return [_read_part(track, state[track.part.name], period) for track in self._plant.tracks]

    def _by_name(self, state: Any) -> Mapping[str, Any]:
        model = self._model
        if state is None:
            return {p.name: FAILED if p.failed else (p.age, p.last_inspection) for p in model.parts}
        if not isinstance(state, Mapping):
            example = {model.parts[0].name: (900, 450)}
            raise InputError(f"A state maps names to ages, such as {example}; not {brief(state)}.")
        model.in_model_order(state)
        if missing := [name for name in model.position_of if name not in state]:
            listed = ", ".join(map(repr, missing))
            raise InputError(f"The state leaves out {listed}. Give each an age or {FAILED!r}.")
        return state


class TablePolicy(InspectionPolicy):
    """Has the states that can be reached. Asked about another, it solves the model from there."""

    def __init__(
        self, plant: Inspected, records: Sequence[Record], resolve: Resolve, seed: int = 0
    ) -> None:
        super().__init__(plant, seed)
        self._records, self._resolve = records, resolve

    def __repr__(self) -> str:
        return f"<inspection policy for {self._plant.largest:,} states>"

    def chances(self, state: Any = None, period: int = 0) -> dict[Work, float]:
        period = self._model.checked_period(period)
        keys = self._read(state, period)
        source = self if self._cells(keys, period) is not None else self._resolve(period, keys)
        if (action := int(source._codes(keys, period))) >= 3 ** len(keys):
            raise InfeasibleError(NO_POLICY)
        return {self._work(action): 1.0}

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Work, float]:
        period = self._model.checked_period(period)
        keys, source = self._read(state, period), self
        if self._cells(keys, period) is None or self._record(period).onward is None:
            source = self._resolve(period, keys)
        stage = source._plant.stage(period - source._plant.first)
        actions = np.arange(len(stage.action_costs))
        states = [np.full(len(actions), own) for own in source._cells(keys, period) or ()]
        costs = (
            stage.costs(states, actions)
            + stage.rows(states, actions) @ source._record(period).onward
        )
        is_average = self._model.is_average
        return ranked([self._work(action) for action in actions.tolist()], costs, is_average)

    def _actions(self, keys: Sequence[Ints], period: int) -> Actions:
        codes = self._codes(keys, period)
        return np.where(codes < 3 ** len(keys), codes, KEEP)  # at a dead end any will do

    def _read(self, state: Any, period: int) -> list[int]:
        keys = [np.array(key) for key in super()._read(state, period)]
        return [int(key) for key in self._plant.first_alike(keys, period)]

    def _codes(self, keys: Sequence[Any], period: int) -> Actions:
        if (cells := self._cells(keys, period)) is None:
            raise InputError(
                "This policy was solved from another start, or with other age limits, and lacks "
                "some states of this model. Solve this model instead."
            )
        shape = [len(own) for own in self._plant.keys(period - self._plant.first)]
        return self._record(period).codes.reshape(shape)[tuple(cells)]

    def _record(self, period: int) -> Record:
        return self._records[(period - self._plant.first) % len(self._records)]

    def _cells(self, keys: Sequence[Any], period: int) -> list[Ints] | None:
        pairs = list(zip(self._plant.keys(period - self._plant.first), keys, strict=True))
        cells = [np.searchsorted(own, some) for own, some in pairs]
        is_held = all(np.all(own[c] == some) for c, (own, some) in zip(cells, pairs, strict=True))
        return cells if is_held else None

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = {"codes": np.concatenate([record.codes for record in self._records])}
        arrays["sizes"] = np.array([len(record.codes) for record in self._records])
        if onward := [record.onward for record in self._records if record.onward is not None]:
            arrays["onward"] = np.array(onward)
        return {"oldest": [track.oldest for track in self._plant.tracks]}, arrays


class CalendarPolicy(InspectionPolicy):
    """Inspects each part `every` so many periods of its life, and replaces it at `age` periods."""

    def __init__(self, plant: Inspected, every: float = np.inf, age: float = np.inf) -> None:
        super().__init__(plant)
        self._every, self._age = every, age

    def __repr__(self) -> str:
        return f"<policy: inspect every {self._every} periods, replace after {self._age}>"

    def _actions(self, keys: Sequence[Ints], period: int) -> Actions:
        actions = 0
        for i, (track, own) in enumerate(zip(self._plant.tracks, keys, strict=True)):
            ages, lasts = np.divmod(own, BASE)
            is_due = track.is_due(own, period) | (own == DOWN) | (ages >= self._age)
            moves = np.where(is_due, REPLACE, np.where(ages - lasts >= self._every, INSPECT, KEEP))
            actions = actions + 3**i * moves
        return self._plant.allowed_near(keys, actions, period)


class FunctionPolicy(InspectionPolicy):
    """The user's `function(state, period)`, which gives {"inspect": names, "replace": names}.

    Its state gives each part "failed" or a pair of ages. What must be replaced is added.
    """

    def __init__(self, plant: Inspected, function: Callable[[dict[str, Any], int], Any]) -> None:
        super().__init__(plant)
        self._rule = function

    def __repr__(self) -> str:
        return f"<policy {getattr(self._rule, '__name__', 'from a function')}>"

    def _actions(self, keys: Sequence[Ints], period: int) -> Actions:
        cells = np.stack(np.broadcast_arrays(*keys), axis=-1)
        rows, which = np.unique(cells.reshape(-1, len(keys)), axis=0, return_inverse=True)
        states, forced = [], []
        for track, own in zip(self._plant.tracks, rows.T, strict=True):
            ages, lasts, _ = (cycles.tolist() for cycles in track.history(own, period))
            triples = zip(own, ages, lasts, strict=True)
            states.append([FAILED if key == DOWN else (age, last) for key, age, last in triples])
            forced.append(
                track.is_due(own, period) | ((own == DOWN) & (track.part.down_cost is None))
            )
        names = list(self._model.position_of)
        asked = (dict(zip(names, own, strict=True)) for own in zip(*states, strict=True))
        moves = np.array([self._moves(self._rule(state, period)) for state in asked])
        moves[(moves == INSPECT) & (rows == DOWN)] = KEEP
        moves[np.column_stack(forced)] = REPLACE
        actions = (moves @ 3 ** np.arange(len(names)))[which].reshape(cells.shape[:-1])
        return self._plant.allowed_near(keys, actions, period)

    def _moves(self, answer: Any) -> list[int]:
        answer = answer._asdict() if isinstance(answer, Work) else answer or {}
        if not isinstance(answer, Mapping):
            example = {"inspect": [self._model.parts[0].name], "replace": []}
            raise InputError(
                f"The function must give a dict such as {example}; not {brief(answer)}."
            )
        for key in answer.keys() - set(Work._fields):
            raise InputError(
                f"The function gave the key {key!r}. {suggest(str(key), Work._fields)}"
            )
        inspect, replace = (self._model.in_model_order(answer.get(key, ())) for key in Work._fields)
        return [
            REPLACE if name in replace else INSPECT if name in inspect else KEEP
            for name in self._model.position_of
        ]


def _read_part(track: Track, value: Any, period: int) -> int:
    key = f"state[{track.part.name!r}]"
    forms = f"must be {FAILED!r}, an age, or an age and that of the last inspection as in 900,450"
    if isinstance(value, str):
        if value.strip().lower() == FAILED:
            return DOWN
        try:
            value = [float(word) for word in value.split(",")]
        except ValueError:
            raise FieldError(key, f"{forms}; not {brief(value)}.") from None
    ages = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if len(ages) not in (1, 2):
        raise FieldError(key, f"{forms}; not {brief(value)}.")
    age, last = (checked(key, non_negative, own) for own in [*ages, 0.0][:2])
    if last > age:
        raise FieldError(key, f"the last inspection, at age {last:g}, is after the age {age:g}.")
    return track.key_of(age, last, period)
