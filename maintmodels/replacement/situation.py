"""A state that a user asks about, and what each set costs in it for one period."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats, Sets
from maintmodels.core.errors import InputError, suggest
from maintmodels.core.validation import FieldError, brief, checked, non_negative, whole
from maintmodels.reliability.periods import log_reliability
from maintmodels.replacement.model import Replacement
from maintmodels.system.amounts import at
from maintmodels.system.components import FAILED, Component, PartState


@cache
def all_sets(parts: int) -> Sets:
    """Every set of so many parts, the smallest first."""
    codes = np.arange(2**parts)
    codes = codes[np.argsort(np.bitwise_count(codes), kind="stable")]
    return (codes[:, None] >> np.arange(parts) & 1).astype(bool)


def read_state(model: Replacement, state: Mapping[str, PartState] | None) -> tuple[PartState, ...]:
    """The state of each part, checked, with ages rounded to the grid. None is the model's own."""
    if state is None:
        state = dict(zip(model.position_of, model._start, strict=True))
    if hasattr(state, "to_dict"):  # a row of a DataFrame
        state = state.to_dict()
    if not isinstance(state, Mapping):
        example = {model.parts[0].name: 0}
        raise InputError(f"A state maps names to ages, such as {example}; not {brief(state)}.")
    for name in state:
        if name not in model.position_of:
            raise InputError(f"No part is named {name!r}. {suggest(str(name), model.position_of)}")
    if missing := [p.name for p in model.parts if p.name not in state and not _is_ageless(p)]:
        listed = ", ".join(map(repr, missing[:10])) + ", ..." * (len(missing) > 10)
        raise InputError(f"The state leaves out {listed}. Give each an age, a state or {FAILED!r}.")
    return tuple(_read_part(model, part, state.get(part.name, 0.0)) for part in model.parts)


def _is_ageless(part: Component) -> bool:
    return part.life is not None and part.life.steady_from() == 0 and part.max_age is None


def _read_part(model: Replacement, part: Component, value: Any) -> PartState:
    key = f"state[{part.name!r}]"
    if part.condition is not None:
        size = len(part.condition.transitions)
        if isinstance(value, str) or checked(key, whole, value) >= size:
            raise FieldError(key, f"must be a condition from 0 to {size - 1}, not {brief(value)}.")
        return int(value)
    if isinstance(value, str):
        if value.strip().lower() != FAILED:
            raise FieldError(key, f"must be an age or {FAILED!r}, not {brief(value)}.")
        return FAILED
    return model.rounded_age(part, checked(key, non_negative, value))


def period_costs(
    model: Replacement, state: tuple[PartState, ...], period: int, sets: Sets
) -> Floats:
    """What each set costs in this period, running included; infinite if it is not allowed."""
    pairs = zip(model.parts, state, strict=True)
    figures: Any = np.array([_part_figures(model, part, found, period) for part, found in pairs])
    kept, replaced, log_kept, log_replaced = figures.T
    own: Floats = np.where(sets, replaced, kept)
    logs: Floats = np.where(sets, log_replaced, log_kept)
    costs = own.sum(axis=1) + _set_costs(model, period, sets)
    costs[logs.sum(axis=1) < model.log_floor] = np.inf
    occasion = FAILED in state or np.isinf(kept).any() or log_kept.sum() < model.log_floor
    if model.maintain == "on_failure" and not occasion:
        costs[sets.any(axis=1)] = np.inf
    return costs


def _part_figures(
    model: Replacement, part: Component, state: PartState, period: int
) -> tuple[float, float, float, float]:
    """The part's own cost if kept and if replaced, then its log reliability in each case."""
    if part.life is None:
        assert part.condition is not None
        costs = part.condition._costs
        return at(costs[int(state)], period), at(costs[0], period), 0.0, 0.0
    usage = model.step * at(part.usage_rate, period)
    age = 0.0 if state == FAILED else float(state)
    log_kept, log_new = log_reliability(part.life.on_grid(usage), np.array([age, 0.0]), usage)
    if state == FAILED:
        waiting = math.inf if part.down_cost is None else at(part.down_cost, period)
        return waiting, at(part.failure_cost, period), 0.0, log_new
    is_due = age >= part.due_age
    return math.inf if is_due else 0.0, 0.0, log_kept, log_new


def _set_costs(model: Replacement, period: int, sets: Sets) -> Floats:
    names = list(model.position_of)
    if len(sets) < 2 ** len(names) / 4:
        chosen = ([names[i] for i in np.flatnonzero(row)] for row in sets)
        return np.array([model.set_cost(one, period) for one in chosen])
    costs = model.access_graph.all_costs(names, period)[sets @ (1 << np.arange(len(names)))]
    costs += sets.any(axis=1) * at(model.setup_cost, period)
    return np.where(sets.sum(axis=1) > model.crew_size, np.inf, costs)
