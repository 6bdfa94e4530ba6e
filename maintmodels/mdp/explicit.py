"""Processes that are held whole, as linear programs and exported arrays need them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from maintmodels.core.errors import InfeasibleError
from maintmodels.mdp.process import NO_POLICY, Process
from maintmodels.mdp.sparse_stage import Indices, SparseStage


def listed_stages(process: Process) -> list[SparseStage]:
    stages = [process.stage(t) for t in range(process.length)]
    return [stage for stage in stages if isinstance(stage, SparseStage)]


def trimmed(process: Process) -> Process:
    """Without the dead ends, the choices that risk them, and the states that can't be reached."""
    stages = listed_stages(process)
    values = process.terminal_values() if process.finite else process.blank_values()
    safe: list[Indices] = []
    for stage in reversed(stages):
        safe.insert(0, np.isfinite(stage.expect(values))[stage.post])
        values = np.where(np.isfinite(stage.backup(values, 1.0)[0]), 0.0, np.inf)
    if np.isinf(values[process.start]):
        raise InfeasibleError(NO_POLICY)

    reached = _reached(process, stages, safe)
    result = []
    for t, stage in enumerate(stages):
        owner = stage.owner
        choices = np.flatnonzero(safe[t] & reached[t][owner])
        states = np.flatnonzero(reached[t])
        posts, post = np.unique(stage.post[choices], return_inverse=True)
        assert stage.cells is not None
        assert stage.post_cells is not None
        result.append(
            replace(
                stage,
                first=np.append(np.searchsorted(owner[choices], states), len(choices)),
                cost=stage.cost[choices],
                post=post.astype(np.int32),
                code=stage.code[choices],
                moves=stage.moves[posts][:, np.flatnonzero(reached[t + 1])],
                cells=stage.cells[states],
                post_cells=stage.post_cells[posts],
            )
        )
    start = int(reached[0][: process.start].sum())
    terminal = None if process.terminal is None else process.terminal[reached[-1]]
    return replace(
        process, stage=result.__getitem__, start=start, has_dead_ends=False, terminal=terminal
    )


def _reached(
    process: Process, stages: Sequence[SparseStage], safe: Sequence[Indices]
) -> list[Indices]:
    """A mask for each stage, and for the one after the last."""
    graph, offsets = state_graph(process, stages, safe)
    order = csgraph.breadth_first_order(graph, process.start, return_predecessors=False)
    mask = np.zeros(graph.shape[0], dtype=bool)
    mask[order] = True
    masks = np.split(mask, offsets[1:])[: len(offsets) - 1]
    return masks if process.finite else [*masks, masks[0]]


def state_graph(
    process: Process, stages: Sequence[SparseStage], taken: Sequence[Indices]
) -> tuple[sparse.csr_array, Indices]:
    """Arcs from states through the choices `taken` to post-decision states, and on to states.

    The states of each stage come first, from the returned offsets on; post-decision states follow.
    """
    sizes = [stage.size for stage in stages]
    if process.finite:
        sizes.append(stages[-1].next_size)
    offsets = np.cumsum([0, *sizes])
    sources, targets, post_at = [], [], offsets[-1]
    for t, (stage, mask) in enumerate(zip(stages, taken, strict=True)):
        rows, columns = stage.moves.tocoo().coords
        sources += [offsets[t] + stage.owner[mask], post_at + rows]
        targets += [post_at + stage.post[mask], offsets[(t + 1) % len(sizes)] + columns]
        post_at += stage.moves.shape[0]
    arcs = np.concatenate(sources), np.concatenate(targets)
    return sparse.csr_array((np.ones(len(arcs[0])), arcs), (post_at, post_at)), offsets


def has_single_gain(process: Process) -> bool:
    """Whether the best long-run average is sure to be the same from every state.

    It is if the states that lead to one another form one closed class, and no policy can stay
    outside that class for ever: the process is weakly communicating.
    """
    stages = listed_stages(process)
    graph, offsets = state_graph(process, stages, [np.ones(len(s.cost), bool) for s in stages])
    labels, closed = closed_classes(graph)
    if len(closed) > 1:
        return False
    outside = np.split(labels != closed[0], offsets[1:])[: len(stages)]
    while outside[0].any():
        before = sum(mask.sum() for mask in outside)
        for t, stage in reversed(list(enumerate(stages))):
            stays = stage.expect(1.0 - outside[(t + 1) % len(stages)])[stage.post] == 0
            outside[t] &= np.bincount(stage.owner, stays, stage.size) > 0
        if sum(mask.sum() for mask in outside) == before:
            return False
    return True


def closed_classes(graph: sparse.csr_array) -> tuple[Indices, Indices]:
    """The class of each node, and the classes that no arc leaves."""
    count, labels = csgraph.connected_components(graph, connection="strong")
    source, target = (labels[ends] for ends in graph.tocoo().coords)
    return labels, np.setdiff1d(np.arange(count), source[source != target])
