"""A joint action gives each part one of its actions. It has three forms.

a row      the number of each part's action, for arrays of many at once
a code     that row as one number, whose digit i runs over the actions of part i, lowest first;
           where each part is kept or replaced, this is a bit mask
a decision for users: the name of each part that is replaced, and (part, action) for the others
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maintmodels.core.errors import InputError, suggest
from maintmodels.core.validation import brief
from maintmodels.replacement.model import Replacement

#: One row for each joint action, one column for each part.
Actions = NDArray[np.uint8]
Decision = tuple[str | tuple[str, str], ...]


def place_values(counts: Sequence[int]) -> list[int]:
    """What each part's action counts in a code. `counts` has the number of its actions."""
    return [math.prod(counts[:part]) for part in range(len(counts))]


def encode(actions: Actions, counts: Sequence[int]) -> Any:
    return actions @ np.array(place_values(counts))


def decode(codes: Any, counts: Sequence[int]) -> Actions:
    digits = np.asarray(codes, dtype=np.int64)[..., None] // place_values(counts) % counts
    return digits.astype(np.uint8)


def summed_by_code(amounts: Sequence[Any]) -> Any:
    """For each code, the sum over the parts i of `amounts[i][action of i]`."""
    total = np.zeros(1, dtype=np.int64)
    for own in amounts:
        total = np.add.outer(own, total).ravel()
    return total


def maintained_by_code(counts: Sequence[int]) -> Any:
    """For each code, the number of parts that are not kept."""
    return summed_by_code([np.arange(count).clip(max=1) for count in counts])


def all_actions(counts: Sequence[int]) -> Actions:
    """Every joint action, those that maintain the fewest parts first."""
    return _all_actions(tuple(counts))


@lru_cache(64)
def _all_actions(counts: tuple[int, ...]) -> Actions:
    return decode(np.argsort(maintained_by_code(counts), kind="stable"), counts)


def decision_of(model: Replacement, row: Actions) -> Decision:
    decision: list[str | tuple[str, str]] = []
    for part in np.flatnonzero(row).tolist():
        name, action = model.parts[part].name, model.chains[part].actions[row[part]]
        decision.append(name if action == "replace" else (name, action))
    return tuple(decision)


def as_json(model: Replacement, decision: Decision) -> dict[str, Any]:
    found: dict[str, Any] = {"replace": [item for item in decision if isinstance(item, str)]}
    if model.has_further_actions:
        found["actions"] = dict(item for item in decision if not isinstance(item, str))
    return found


def as_rows(model: Replacement, decisions: Iterable[Any]) -> Actions:
    """From decisions, each of which may also be one part's name, or a dict of actions by part."""
    listed = [_by_part(decision) for decision in decisions]
    rows = np.zeros((len(listed), len(model.parts)), dtype=np.uint8)
    for row, by_part in zip(rows, listed, strict=True):
        for name in model.in_model_order(by_part):
            part, action = model.position_of[name], by_part[name]
            actions = model.chains[part].actions
            if not isinstance(action, str) or action not in actions:
                hint = suggest(str(action), actions)
                raise InputError(f"{name!r} has no action {brief(action)}. {hint}")
            row[part] = actions.index(action)
    return rows


def _by_part(decision: Any) -> Mapping[str, Any]:
    if isinstance(decision, Mapping):
        if isinstance(decision.get("replace"), list):  # as a result's `decision` has it
            return _by_part([*decision["replace"], *decision.get("actions", {}).items()])
        return decision
    by_part: dict[str, Any] = {}
    items: Any = [decision] if isinstance(decision, str) else decision
    for item in items:
        is_pair = isinstance(item, tuple | list) and len(item) == 2
        name, action = item if is_pair else (item, "replace")
        if by_part.setdefault(name, action) != action:
            raise InputError(f"{name!r} is given two actions at once. Give it one.")
    return by_part
