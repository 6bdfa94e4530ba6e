"""The inspection model in its exact, fully observed form, as a sequence of stages."""

import math
import sys
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.limits import count_text, require_memory
from maintmodels.inspection.crack_ages import DOWN, Track
from maintmodels.inspection.model import INSPECT, Inspection
from maintmodels.inspection.stage import InspectedStage, with_access
from maintmodels.mdp.process import Process
from maintmodels.system.amounts import entries, over

#: Stages that are kept for another use hold at most so many states of single parts.
_MOST_REMEMBERED = 500_000
#: Bytes for one state of a single part, and for one joint state while solving.
_PER_SINGLE, _PER_JOINT, _PER_JOINT_ITERATING = 600, 64, 400
_ROUNDINGS_OF_A_REVENUE = 4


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
        self.length = model.periods - first if model.periods else model.cycle_length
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
        model, is_finite = self.model, self.model.periods is not None
        return Process(
            self.stage,
            self.length,
            is_finite,
            model.discount_factor,
            int(start),
            model.has_crew_limit,
        )

    def allowed_near(self, keys: Sequence[Ints], asked: Any, period: int) -> Ints:
        """For any keys, which broadcast against each other. What is due is already in `asked`."""
        model, action_costs = self.model, self.model._action_costs(period)
        if not model._is_constrained:
            return with_access(model, action_costs, asked)
        known = [np.union1d(own, DOWN) for own in keys]
        axes = [track.axis(own, own, period) for track, own in zip(self.tracks, known, strict=True)]
        asked, *states = np.broadcast_arrays(asked, *map(np.searchsorted, known, keys))
        stage = InspectedStage(model, axes, action_costs)
        flat = stage.allowed_near([own.ravel() for own in states], asked.ravel())
        return flat.reshape(asked.shape)

    def first_alike(self, keys: Sequence[Ints], period: int) -> list[Ints]:
        """For each part's keys, the period's first state with the same ages in cycles, if any.

        A period without usage adds to the key and not to the cycles, which are all that a user
        can tell a policy.
        """
        if all(all(entries(part.usage_rate)) for part in self.model.parts):
            return list(keys)
        found = []
        for track, held, own in zip(self.tracks, self.keys(period - self.first), keys, strict=True):
            distinct, first = np.unique(track.without_idle_periods(held, period), return_index=True)
            wanted = track.without_idle_periods(own, period)
            places = np.searchsorted(distinct, wanted)
            found.append(np.where(distinct[places] == wanted, held[first[places]], own))
        return found

    def start_states(self) -> list[Any]:
        return [np.searchsorted(track.keys(0), track.start) for track in self.tracks]

    def keys(self, t: int) -> list[Ints]:
        """Each part's states in stage t. The latest are kept, as they are often asked for again."""
        if self._keys[0] != (t := min(t, self._changing[-1])):
            self._keys = t, [track.keys(t) for track in self.tracks]
        return self._keys[1]

    def stage(self, t: int) -> InspectedStage:
        """Over an infinite horizon, t may go past the cycle."""
        key = min(t, self._changing[-1]), t % self.model.cycle_length
        if key not in self._stages:
            held = len(self._stages) * sum(track.size(t) for track in self.tracks)
            if self.model.periods and held > _MOST_REMEMBERED:
                self._stages.clear()
            period = self.first + t
            axes = [own.axis(own.keys(t), own.keys(t + 1), period) for own in self.tracks]
            action_costs = self.model._action_costs(period)
            if not self.may_inspect:
                action_costs[(self.model._moves == INSPECT).any(axis=1)] = np.inf
            self._stages[key] = InspectedStage(self.model, axes, action_costs)
        return self._stages[key]

    def revenue(self) -> float:
        """From period 0: a present value, or for a long-run average that of one period."""
        return float(self._revenues.sum())

    def revenue_error(self) -> float:
        """What rounding can do to `revenue`, and to a cost of its size that is taken from it."""
        roundings = len(self._revenues) + _ROUNDINGS_OF_A_REVENUE
        return roundings * sys.float_info.epsilon * float(np.abs(self._revenues).sum())

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_stages": {}}

    @cached_property
    def _revenues(self) -> Floats:
        """What each period of the horizon, or each phase of the cycle, adds to `revenue`."""
        model, discount = self.model, self.model.discount_factor
        rates = model.revenue_rate or 0.0
        count = model.periods or len(entries(rates))
        values = model.step * over(rates, 0, count) * discount ** np.arange(count)
        if model.periods:
            return values
        return values / (count if discount == 1 else -math.expm1(count * math.log(discount)))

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
