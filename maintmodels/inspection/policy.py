"""Policies for the inspection model: a solved table, rules, and one for each uncoupled group."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Ints
from maintmodels.core.errors import InfeasibleError, InputError, suggest
from maintmodels.core.policy import Policy, ranked
from maintmodels.core.validation import FieldError, brief, checked, non_negative
from maintmodels.inspection.dynamics import (
    BASE,
    DOWN,
    INSPECT,
    KEEP,
    REPLACE,
    ObservedPart,
    by_part,
    joint,
)
from maintmodels.inspection.model import MAX_INSPECTED_PARTS, Inspection
from maintmodels.inspection.observed_form import ObservedForm
from maintmodels.mdp.process import NO_POLICY, Actions, Record
from maintmodels.system.components import FAILED

#: The optimal policy from a period and the keys of a state.
Resolve = Callable[[int, Sequence[int]], "TablePolicy"]

_MOST_CHANGES = 100


class Work(NamedTuple):
    """The names of the parts to inspect, and of those to replace."""

    inspect: tuple[str, ...] = ()
    replace: tuple[str, ...] = ()


class InspectionPolicy(Policy[Work]):
    """A state gives each part "failed", its age, or its age and its age at the last inspection."""

    def __init__(self, form: ObservedForm, seed: int = 0) -> None:
        super().__init__(seed)
        self.form, self.model = form, form.model

    def chances(self, state: Any = None, period: int = 0) -> dict[Work, float]:
        period = self.model.checked_period(period)
        keys = [np.array([key]) for key in self._read(state, period)]
        return {self._work(int(self.joint_actions(keys, period)[0])): 1.0}

    @property
    def groups(self) -> list[tuple["InspectionPolicy", list[list[int]]]]:
        """The policy of each group that it treats apart, and the positions of its copies."""
        return [(self, [list(range(len(self.model.parts)))])]

    @abstractmethod
    def joint_actions(self, keys: Sequence[Ints], period: int) -> Actions:
        """The joint actions for each part's keys, which broadcast against each other."""

    def as_decision(self, action: Work) -> dict[str, Any]:
        return {"replace": list(action.replace), "inspect": list(action.inspect)}

    def _work(self, action: int) -> Work:
        pairs = list(
            zip(by_part(action, len(self.form.parts)), self.model.position_of, strict=True)
        )
        return Work(*(tuple(name for own, name in pairs if own == a) for a in (INSPECT, REPLACE)))

    def _read(self, state: Any, period: int) -> list[int]:
        state = self._by_name(state)
        return [_read_part(part, state[part.component.name], period) for part in self.form.parts]

    def _by_name(self, state: Any) -> Mapping[str, Any]:
        model = self.model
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
        self, form: ObservedForm, records: Sequence[Record], resolve: Resolve, seed: int = 0
    ) -> None:
        super().__init__(form, seed)
        self._records, self._resolve = records, resolve

    def __repr__(self) -> str:
        return f"<inspection policy for {self.form.largest:,} states>"

    def chances(self, state: Any = None, period: int = 0) -> dict[Work, float]:
        period = self.model.checked_period(period)
        keys = self._read(state, period)
        source = self if self._cells(keys, period) is not None else self._resolve(period, keys)
        if (action := int(source._codes(keys, period))) >= 3 ** len(keys):
            raise InfeasibleError(NO_POLICY)
        return {self._work(action): 1.0}

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Work, float]:
        period = self.model.checked_period(period)
        keys, source = self._read(state, period), self
        if self._cells(keys, period) is None or self._record(period).continuation is None:
            source = self._resolve(period, keys)
        stage = source.form.stage(period - source.form.first)
        actions = np.arange(len(stage.action_costs))
        states = [np.full(len(actions), own) for own in source._cells(keys, period) or ()]
        costs = (
            stage.costs(states, actions)
            + stage.rows(states, actions) @ source._record(period).continuation
        )
        is_average = self.model.is_average
        return ranked([self._work(action) for action in actions.tolist()], costs, is_average)

    def joint_actions(self, keys: Sequence[Ints], period: int) -> Actions:
        codes = self._codes(keys, period)
        return np.where(codes < 3 ** len(keys), codes, KEEP)  # at a dead end any will do

    def _read(self, state: Any, period: int) -> list[int]:
        keys = [np.array(key) for key in super()._read(state, period)]
        return [int(key) for key in self.form.first_alike(keys, period)]

    def _codes(self, keys: Sequence[Any], period: int) -> Actions:
        if (cells := self._cells(keys, period)) is None:
            raise InputError(
                "This policy was solved from another start, or with other age limits, and lacks "
                "some states of this model. Solve this model instead."
            )
        shape = [len(own) for own in self.form.keys(period - self.form.first)]
        return self._record(period).codes.reshape(shape)[tuple(cells)]

    def _record(self, period: int) -> Record:
        return self._records[(period - self.form.first) % len(self._records)]

    def _cells(self, keys: Sequence[Any], period: int) -> list[Ints] | None:
        pairs = list(zip(self.form.keys(period - self.form.first), keys, strict=True))
        cells = [np.searchsorted(own, some) for own, some in pairs]
        is_held = all(np.all(own[c] == some) for c, (own, some) in zip(cells, pairs, strict=True))
        return cells if is_held else None

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = {"codes": np.concatenate([record.codes for record in self._records])}
        arrays["sizes"] = np.array([len(record.codes) for record in self._records])
        if continuation := [
            record.continuation for record in self._records if record.continuation is not None
        ]:
            arrays["onward"] = np.array(continuation)
        return {"oldest": [part.oldest for part in self.form.parts]}, arrays


class CalendarPolicy(InspectionPolicy):
    """Inspects each part `every` so many periods of its life, and replaces it at `age` periods."""

    def __init__(self, form: ObservedForm, every: float = np.inf, age: float = np.inf) -> None:
        super().__init__(form)
        self.every, self.age = every, age

    def __repr__(self) -> str:
        return f"<policy: inspect every {self.every} periods, replace after {self.age}>"

    def joint_actions(self, keys: Sequence[Ints], period: int) -> Actions:
        actions = []
        for part, own in zip(self.form.parts, keys, strict=True):
            ages, lasts = np.divmod(own, BASE)
            is_due = ~part.allowed(own, period)[INSPECT] | (ages >= self.age)  # failed, or old
            otherwise = np.where(ages - lasts >= self.every, INSPECT, KEEP)
            actions.append(np.where(is_due, REPLACE, otherwise))
        return self.form.projected(keys, joint(actions), period)


class FunctionPolicy(InspectionPolicy):
    """The user's `function(state, period)`, which gives {"inspect": names, "replace": names}.

    Its state gives each part "failed" or a pair of ages. What must be replaced is added.
    """

    def __init__(self, form: ObservedForm, function: Callable[[dict[str, Any], int], Any]) -> None:
        super().__init__(form)
        self.function = function

    def __repr__(self) -> str:
        return f"<policy {getattr(self.function, '__name__', 'from a function')}>"

    def joint_actions(self, keys: Sequence[Ints], period: int) -> Actions:
        cells = np.stack(np.broadcast_arrays(*keys), axis=-1)
        rows, which = np.unique(cells.reshape(-1, len(keys)), axis=0, return_inverse=True)
        states, forced = [], []
        for part, own in zip(self.form.parts, rows.T, strict=True):
            ages, lasts, _ = (cycles.tolist() for cycles in part.history(own, period))
            triples = zip(own, ages, lasts, strict=True)
            states.append([FAILED if key == DOWN else (age, last) for key, age, last in triples])
            forced.append(~part.allowed(own, period)[KEEP])
        names = list(self.model.position_of)
        asked = (dict(zip(names, own, strict=True)) for own in zip(*states, strict=True))
        actions = np.array([self._part_actions(self.function(state, period)) for state in asked])
        actions[(actions == INSPECT) & (rows == DOWN)] = KEEP
        actions[np.column_stack(forced)] = REPLACE
        return self.form.projected(keys, joint(actions.T)[which].reshape(cells.shape[:-1]), period)

    def _part_actions(self, answer: Any) -> list[int]:
        answer = answer._asdict() if isinstance(answer, Work) else answer or {}
        if not isinstance(answer, Mapping):
            example = {"inspect": [self.model.parts[0].name], "replace": []}
            raise InputError(
                f"The function must give a dict such as {example}; not {brief(answer)}."
            )
        for key in answer:
            if key not in Work._fields:
                hint = suggest(str(key), Work._fields)
                raise InputError(f"The function gave the key {key!r}. {hint}")
        inspect, replace = (self.model.in_model_order(answer.get(key, ())) for key in Work._fields)
        actions = dict.fromkeys(inspect, INSPECT) | dict.fromkeys(replace, REPLACE)
        return [actions.get(name, KEEP) for name in self.model.position_of]


class GroupedPolicy(InspectionPolicy):
    """Each group follows a policy of its own, which its identical copies share."""

    def __init__(self, model: Inspection, policies: Sequence[InspectionPolicy]) -> None:
        super().__init__(ObservedForm(model), policies[0].draw_seed)
        self._policies = policies

    def __repr__(self) -> str:
        return f"<inspection policy for {len(self.model.coupled_positions):,} separate groups>"

    def chances(self, state: Any = None, period: int = 0) -> dict[Work, float]:
        works = (
            _renamed(policy.decide(own, period), names)
            for policy, own, names in self._split(state, period)
        )
        return {self._joined(works): 1.0}

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Work, float]:
        """With too many parts to list all: the best action, and its cheapest single changes."""
        choices = [
            [(_renamed(work, names), cost) for work, cost in policy.cost_to_go(own, period).items()]
            for policy, own, names in self._split(state, period)
        ]
        is_few = len(self.model.parts) <= MAX_INSPECTED_PARTS
        joints = list(product(*choices)) if is_few else _near_the_best(choices)
        works = [self._joined(work for work, _ in choice) for choice in joints]
        costs = [sum(cost for _, cost in choice) for choice in joints]
        return ranked(works, costs, relative=False)

    @property
    def groups(self) -> list[tuple[InspectionPolicy, list[list[int]]]]:
        pairs = zip(self._policies, self.model.uncoupled_groups, strict=True)
        return [(policy, group.copies) for policy, group in pairs]

    def joint_actions(self, keys: Sequence[Ints], period: int) -> Actions:
        actions: dict[int, Actions] = {}
        for policy, copies in self.groups:
            for positions in copies:
                own = policy.joint_actions([keys[i] for i in positions], period)
                actions.update(zip(positions, by_part(own, len(positions)), strict=True))
        return np.asarray(joint(actions[i] for i in range(len(keys))))

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        headers, arrays = zip(*(policy.to_saved() for policy in self._policies), strict=True)
        named = {f"{i}/{name}": own[name] for i, own in enumerate(arrays) for name in own}
        return {"groups": headers}, named

    def _split(
        self, state: Any, period: int
    ) -> Iterator[tuple[InspectionPolicy, dict[str, Any], dict[str, str]]]:
        """For each copy: its policy, its state under that policy's names, and its own names."""
        self._read(state, self.model.checked_period(period))  # so that errors name the copy
        state, parts = self._by_name(state), self.model.parts
        for policy, copies in self.groups:
            for positions in copies:
                pairs = zip(policy.model.position_of, positions, strict=True)
                names = {name: parts[position].name for name, position in pairs}
                yield policy, {name: state[own] for name, own in names.items()}, names

    def _joined(self, works: Iterable[Work]) -> Work:
        fields = zip(*works, strict=True)
        return Work(
            *(self.model.in_model_order(n for names in own for n in names) for own in fields)
        )


def _near_the_best(choices: list[list[tuple[Work, float]]]) -> list[Any]:
    """Each group's choices come cheapest first."""
    best = [own[0] for own in choices]
    changes = sorted(
        (cost - own[0][1], i, (work, cost))
        for i, own in enumerate(choices)
        for work, cost in own[1:]
    )
    return [best, *([*best[:i], other, *best[i + 1 :]] for _, i, other in changes[:_MOST_CHANGES])]


def _renamed(work: Work, names: dict[str, str]) -> Work:
    return Work(*(tuple(names[name] for name in own) for own in work))


def side_by_side(model: Inspection, policies: Sequence[InspectionPolicy]) -> InspectionPolicy:
    """From a policy for each of the model's groups."""
    return policies[0] if policies[0].model is model else GroupedPolicy(model, policies)


def _read_part(part: ObservedPart, value: Any, period: int) -> int:
    key = f"state[{part.component.name!r}]"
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
    return part.key_of(age, last, period)
