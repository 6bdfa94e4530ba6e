"""An MDP's arrays as the process that the exact methods work on."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import InputError
from maintmodels.core.result import Sense
from maintmodels.mdp.model import MDP, first_true
from maintmodels.mdp.process import Process, Record
from maintmodels.mdp.sparse_stage import SparseStage


def sense_of(mdp: MDP) -> Sense:
    return "min" if mdp.rewards is None else "max"


def costs_of(mdp: MDP) -> Floats:
    """By pair, with a reward as a negative cost."""
    if mdp.rewards is not None:
        return -mdp.rewards
    assert mdp.costs is not None
    return mdp.costs


def named(numbers: Any, names: Sequence[str] | None) -> Any:
    """An array of the names of states or actions; without names, their numbers."""
    return numbers if names is None else np.array(names, dtype=object)[numbers]


def stage_of(mdp: MDP) -> SparseStage:
    """Each pair of a state and an action is a post-decision state."""
    pairs, size = mdp.transitions.shape
    return SparseStage(
        first=np.searchsorted(mdp.states, np.arange(size + 1)),
        cost=np.array(costs_of(mdp)),
        post=np.arange(pairs, dtype=np.int32),
        code=mdp.actions,
        moves=mdp.transitions,
        code_count=int(mdp.actions.max()) + 1,
    )


def process_of(mdp: MDP) -> Process:
    stage = stage_of(mdp)
    return Process(
        stage=lambda t: stage,
        length=mdp.periods or 1,
        finite=mdp.periods is not None,
        discount=mdp.discount or 1.0,
        start=mdp.start,
        terms=int(np.diff(mdp.transitions.indptr).max()) + 2,
        cost_range=Bounds(float(stage.cost.min()), float(stage.cost.max())),
    )


def pairs_of(mdp: MDP, state: int) -> slice:
    return slice(*np.searchsorted(mdp.states, [state, state + 1]))


def pair_probabilities(model: MDP, record: Record) -> Floats:
    """For each pair of a state and an action, the probability that the policy takes it there."""
    size = model.transitions.shape[1]
    if record.codes.shape != (size,):
        raise InputError(f"The policy has {record.codes.size:,} states, and the model {size:,}.")
    probabilities = (model.actions == record.codes[model.states]).astype(float)
    if record.mixtures is not None:
        probabilities[np.isin(model.states, record.mixtures[:, 0])] = 0.0
        for row, action, probability in record.mixtures:
            pairs = pairs_of(model, row)
            probabilities[pairs] += probability * (model.actions[pairs] == action)
    if (state := first_true(np.bincount(model.states, probabilities, size) < 1 - 1e-6)) is not None:
        raise InputError(
            f"In state {state} the policy takes action {record.codes[state]}, which the model "
            f"does not allow there. Allowed: {model.actions[model.states == state].tolist()[:20]}."
        )
    return probabilities
