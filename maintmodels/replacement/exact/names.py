"""Readable names for the states and sets of a listed stage."""

import re

import numpy as np

from maintmodels.mdp.sparse_stage import Indices, SparseStage
from maintmodels.replacement.exact.ages import DOWN
from maintmodels.replacement.exact.subsystem import Subsystem
from maintmodels.system.components import FAILED


def state_names(
    group: Subsystem, t: int, stage: SparseStage, which: Indices | slice = slice(None)
) -> list[str]:
    """Such as "seal=failed, bearing=5"."""
    assert stage.cells is not None
    states = [track.states(t) for track in group.tracks]
    slots = np.unravel_index(stage.cells[which], [len(own) for own in states])
    columns = []
    for i in _model_order(group):
        ages = states[i].tolist()
        texts = [FAILED if age == DOWN else f"{age:.12g}" for age in ages]
        if len(set(texts)) < len(texts):  # sums of a varying usage that differ by rounding alone
            texts = [FAILED if age == DOWN else repr(age) for age in ages]
        name = _axis_name(group, i)
        columns.append([f"{name}={texts[slot]}" for slot in slots[i].tolist()])
    return [", ".join(row) for row in zip(*columns, strict=True)]


def set_name(group: Subsystem, code: int) -> str:
    """Such as "{seal, bearing}", or "{}"."""
    return "{" + ", ".join(_axis_name(group, i) for i in _model_order(group) if code >> i & 1) + "}"


def _model_order(group: Subsystem) -> list[int]:
    return sorted(range(len(group.members)), key=group.members.__getitem__)


def _axis_name(group: Subsystem, axis: int) -> str:
    """The parts of a pool are joined by "|". Quotes keep odd names from reading as two."""
    names = (group.model.parts[i].name for i in group.members[axis])
    return "|".join(repr(name) if re.search("[,=|{}'\"]", name) else name for name in names)
