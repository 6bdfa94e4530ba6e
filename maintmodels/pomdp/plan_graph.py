"""The plans of one period over all states, as other solvers keep them.

A block's plan says nothing of the observations that can't follow from that block. Going on with
any plan after those makes it a plan for every state, worth the same within its own block.
"""

from typing import NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.limits import require_memory
from maintmodels.pomdp.dynamics import Beliefs, Layer


class PlanGraph(NamedTuple):
    actions: Ints
    #: Rewards, by plan and state.
    vectors: Floats
    #: By plan and observation: a plan of the next period, or -1 if that can't be observed. Over
    #: an infinite horizon, a plan of this same graph.
    links: Ints


def plan_graph(beliefs: Beliefs, layer: Layer, following: Layer) -> PlanGraph:
    model, (states, _, observations) = beliefs.model, beliefs.model._sizes
    count = sum(len(plans.actions) for plans in layer.values()) + 1
    subject = f"The policy has {count:,} vectors of {states:,} states"
    require_memory(24 * count * (states + observations), subject, "Ask the policy itself.")
    actions, choices = _choices(beliefs, layer, following)

    later = [following[block].vectors for block in range(len(beliefs.members))]
    entries = np.concatenate([vectors.ravel() for vectors in later])
    counts, sizes = np.array([vectors.shape for vectors in later]).T
    first_plan, first_entry = (np.cumsum(n) - n for n in (counts, counts * sizes))
    vectors, links = np.empty((len(actions), states)), np.full(choices.shape, -1)
    for action in np.unique(actions):
        sights, moves = model.observations[action].tocoo(), model.transitions[action]
        blocks = beliefs.block_of[sights.row]
        cells = first_entry[blocks] + beliefs.place[sights.row]
        possible = (moves.sum(axis=0) > 0)[sights.row]
        for plan in np.flatnonzero(actions == action):
            chosen = choices[plan, sights.col]
            onward = np.bincount(sights.row, sights.data * entries[cells + chosen * sizes[blocks]])
            vectors[plan] = beliefs.gains[:, action] + model.discount * (moves @ onward)
            links[plan, sights.col[possible]] = (first_plan[blocks] + chosen)[possible]
    if model.periods is None:
        links = np.where(links < 0, -1, _stand_ins(layer, following)[links])
    return PlanGraph(actions, vectors, links)


def _choices(beliefs: Beliefs, layer: Layer, following: Layer) -> tuple[Ints, Ints]:
    """Each plan's action, and for each observation the plan to go on with, within its block."""
    model = beliefs.model
    actions, choices = [], []
    for block, plans in sorted(layer.items()):
        for action, links in zip(plans.actions.tolist(), plans.links, strict=True):
            seen = np.concatenate([b.sight.observations for b in beliefs.branches(block)[action]])
            actions.append(action)
            choices.append(np.zeros(model._sizes[2], dtype=np.int64))
            choices[-1][seen] = links[: len(seen)]
    if np.ptp(beliefs.block_of[model.start > 0]):  # the start is in no one block
        actions.append(int(beliefs.look_ahead(model.start[None], following).argmax()))
        choices.append(np.zeros(model._sizes[2], dtype=np.int64))
        arrived = model.start @ model.transitions[actions[-1]]
        for block, own in enumerate(beliefs.members):
            seen, chances = beliefs.sight(actions[-1], block)
            choices[-1][seen] = ((chances * arrived[own]) @ following[block].vectors.T).argmax(1)
    return np.array(actions), np.array(choices)


def _stand_ins(layer: Layer, following: Layer) -> Ints:
    """For each plan of `following`, the plan of `layer` that is best where it was."""
    found, first = [], 0
    for block, plans in sorted(layer.items()):
        found.append(first + (following[block].witnesses @ plans.vectors.T).argmax(axis=1))
        first += len(plans.actions)
    return np.concatenate(found)
