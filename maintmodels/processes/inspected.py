"""The inspection model in its exact, fully observed form, as stages with no transition matrix.

Values are a tensor with an axis for each part. Under a joint action the parts move independently,
so the expectation is one small sparse matrix along each axis in turn, and actions that agree on
the parts done so far share that work. The joint action's own cost can be any set function.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from maintmodels.limits import count_text, require_memory
from maintmodels.models.inspection import INSPECT, MOVES, REPLACE, Inspection
from maintmodels.models.series import entries, over
from maintmodels.processes.beliefs import Ints
from maintmodels.processes.crack_ages import Axis, Track
from maintmodels.processes.process import Actions, Process, Record, Rule
from maintmodels.reliability.lives import Floats

#: Stages that are kept for another use hold at most so many states of single parts.
_MOST_REMEMBERED = 500_000
#: Bytes for one state of a single part, and for one joint state while solving.
_PER_SINGLE, _PER_JOINT, _PER_JOINT_ITERATING = 600, 64, 400


@dataclass(frozen=True)
class InspectedStage:
    """Implements `process.Stage`. An action is a joint action's number."""

    axes: Sequence[Axis]
    #: Set-up and access, by joint action.
    action_costs: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.keys) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def next_size(self) -> int:
        return math.prod(axis.next_size for axis in self.axes)

    @property
    def is_sparse(self) -> bool:
        return len(self.axes) <= 2

    def backup(self, following: Floats, discount: float) -> tuple[Floats, Actions]:
        best = np.full(self.size, np.inf)
        actions = np.zeros(self.size, np.min_scalar_type(len(self.action_costs)))
        for action, costs in self._outcomes(discount * following, self.action_costs < np.inf, True):
            is_better = costs < best
            np.copyto(best, costs, where=is_better)
            np.copyto(actions, action, where=is_better, casting="unsafe")
        return best, actions

    def expect(self, following: Floats) -> Floats:
        """An inspection's outcome depends on the state, so next states stand for those between."""
        return following

    def follow(self, actions: Actions) -> Rule:
        states = np.unravel_index(np.arange(self.size), self.shape)
        cost = self.costs(states, actions)
        matrix = partial(self._matrix, actions)
        # With its matrix at hand, a policy's equations can be swept from the oldest age back.
        listing = (lambda: (matrix(), np.arange(self.size))) if self.is_sparse else None
        return Rule(cost, partial(self._carry, actions), matrix, listing)

    def record(self, actions: Actions, onward: Floats | None = None) -> Record:
        return Record(actions, onward=onward)

    def costs(self, states: Sequence[Any], actions: Actions) -> Floats:
        """The expected cost of the period, for arrays of each part's state and of joint actions."""
        triples = zip(self.axes, self.moves(actions), states, strict=True)
        own = sum(axis.costs[moves, state] for axis, moves, state in triples)
        return np.asarray(self.action_costs[actions] + own)

    def moves(self, actions: Actions) -> list[Actions]:
        return [actions // 3**part % 3 for part in range(len(self.axes))]

    def rows(self, states: Sequence[Ints], actions: Actions) -> sparse.csr_array:
        """Where each of some states leads under its action."""
        triples = zip(self.axes, self.moves(actions), states, strict=True)
        return joint_rows(
            [(a.targets[move, own], a.chances[move, own], a.next_size) for a, move, own in triples]
        )

    def _outcomes(
        self, values: Floats, wanted: Any, priced: bool, done: int = 0, action: int = 0
    ) -> Iterator[tuple[int, Floats]]:
        """For each wanted joint action, the expected values; if `priced`, with the period's costs.

        The last axis is moved to the front as it is done, so in the end all are back in order.
        """
        part = len(self.axes) - 1 - done
        axis = self.axes[part]
        turned = np.ascontiguousarray(values.reshape(-1, axis.next_size).T)
        for move in MOVES:
            first = action + move * 3**part
            if not wanted[first : first + 3**part].any():
                continue
            moved = axis.matrices[move] @ turned
            if priced:
                moved += (axis.costs[move] + (0 if part else self.action_costs[first]))[:, None]
            if part:
                yield from self._outcomes(moved, wanted, priced, done + 1, first)
            else:
                yield first, moved.ravel()

    def _carry(self, actions: Actions, following: Floats) -> Floats:
        expected, in_use = np.empty(self.size), np.bincount(actions, None, len(self.action_costs))
        for action, values in self._outcomes(following, in_use, False):
            np.copyto(expected, values, where=actions == action)
        return expected

    def _matrix(self, actions: Actions) -> sparse.csr_array:
        return self.rows(np.unravel_index(np.arange(self.size), self.shape), actions)


def with_access(model: Inspection, action_costs: Floats, actions: Any) -> Ints:
    """Each joint action, or if it has no access, the cheapest that replaces more parts too."""
    moves, mended = model._moves, np.arange(len(action_costs))
    for action in np.flatnonzero(np.isinf(action_costs)):
        covers = ((moves == moves[action]) | (moves == REPLACE)).all(axis=1)
        mended[action] = np.where(covers, action_costs, np.inf).argmin()
    return mended[actions]


def joint_rows(parts: Sequence[tuple[Ints, Floats, int]]) -> sparse.csr_array:
    """Independent parts as one matrix. Each gives targets and chances by row, and its states."""
    count, most = len(parts[0][0]), math.prod(chances.shape[1] for _, chances, _ in parts)
    subject = f"A transition matrix has {count_text(count)} rows"
    require_memory(40 * count * most, subject, "Use a longer step, or fewer parts.")
    rows, columns, weights = np.arange(count), np.zeros(count, dtype=np.int64), np.ones(count)
    for targets, chances, size in parts:
        entry, outcome = np.nonzero(chances[rows])
        rows = rows[entry]
        columns = columns[entry] * size + targets[rows, outcome]
        weights = weights[entry] * chances[rows, outcome]
    return sparse.csr_array((weights, (rows, columns)), (count, math.prod(p[2] for p in parts)))


class Inspected:
    """A model's stages from the period `first` and the keys `start`; by default its own start."""

    def __init__(self, model: Inspection, first: int = 0, start: Sequence[int] = ()) -> None:
        self.model, self.first = model, first
        self.tracks = [Track(model, part) for part in model.parts]
        for i, (track, part) in enumerate(zip(self.tracks, model.parts, strict=True)):
            if start:
                track.start = start[i]
            elif not part.failed:
                track.start = track.key_of(part.age, part.last_inspection, first)
        self.length = model.periods - first if model.periods else model._cycle
        #: Set to False, before any stage is built, for the best that replacements alone can do.
        self.may_inspect = True
        self._keys: tuple[int, list[Ints]] = -1, []
        self._stages: dict[tuple[int, int], InspectedStage] = {}

    @cached_property
    def largest(self) -> int:
        """The states of the largest stage."""
        return max(self._sizes)

    def check_size(self, alone: bool = False) -> None:
        """`alone` is for a use that holds no tensor over all parts."""
        single = _PER_SINGLE * max(
            sum(track.size(t) for track in self.tracks) for t in self._changing
        )
        rest = (self.length - len(self._sizes)) * self._sizes[-1]
        if self.model.periods:
            joint = _PER_JOINT * self.largest + 2 * (sum(self._sizes) + rest)
        else:
            joint = self.largest * (_PER_JOINT_ITERATING + 40 * self.length)
            single *= self.length
        subject = f"The model has {count_text(self.largest)} states in a period"
        advice = "Use a longer `step`, a lower `max_age`, fewer periods or fewer parts."
        require_memory(single + (0 if alone else joint), subject, advice)

    def process(self) -> Process:
        self.check_size()
        start = np.ravel_multi_index(self.start_states(), self.stage(0).shape)
        is_finite = self.model.periods is not None
        return Process(self.stage, self.length, is_finite, self.model._factor, int(start))

    def start_states(self) -> list[Any]:
        return [np.searchsorted(track.keys(0), track.start) for track in self.tracks]

    def keys(self, t: int) -> list[Ints]:
        """Each part's states in stage t. The latest are kept, as they are often asked for again."""
        if self._keys[0] != (t := min(t, self._changing[-1])):
            self._keys = t, [track.keys(t) for track in self.tracks]
        return self._keys[1]

    def stage(self, t: int) -> InspectedStage:
        """Over an infinite horizon, t may go past the cycle."""
        key = min(t, self._changing[-1]), t % self.model._cycle
        if key not in self._stages:
            held = len(self._stages) * sum(track.size(t) for track in self.tracks)
            if self.model.periods and held > _MOST_REMEMBERED:
                self._stages.clear()
            period = self.first + t
            axes = [own.axis(own.keys(t), own.keys(t + 1), period) for own in self.tracks]
            action_costs = self.model._action_costs(period)
            if not self.may_inspect:
                action_costs[(self.model._moves == INSPECT).any(axis=1)] = np.inf
            self._stages[key] = InspectedStage(axes, action_costs)
        return self._stages[key]

    def revenue(self) -> float:
        """From period 0: a present value, or for a long-run average that of one period."""
        model, discount = self.model, self.model._factor
        rates = model.revenue_rate or 0.0
        count = model.periods or len(entries(rates))
        value = model.step * float(over(rates, 0, count) @ discount ** np.arange(count))
        if model.periods:
            return value
        return value / (count if discount == 1 else 1 - discount**count)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_stages": {}}

    @cached_property
    def _changing(self) -> range:
        """The stages up to the one from which all have the same states."""
        if self.model.periods is None:
            return range(1)
        return range(int(min(max(track.oldest for track in self.tracks) + 2, self.length + 1)))

    @cached_property
    def _sizes(self) -> list[int]:
        stages = self._changing[: self.length]
        return [math.prod(track.size(t) for track in self.tracks) for t in stages]
