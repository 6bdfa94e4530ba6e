"""How often a policy, which may be randomised, takes each choice from the start state."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats
from maintmodels.core.timer import Timer
from maintmodels.mdp.explicit import closed_classes, listed_stages
from maintmodels.mdp.linear_systems import solve_sparse
from maintmodels.mdp.multichain import reachable_states
from maintmodels.mdp.process import Process


def frequencies_of(
    process: Process, probabilities: Sequence[Floats], guess: Floats
) -> list[Floats]:
    """By stage and choice, in the sense of `formulations.frequency_lp`.

    `guess` has the frequency of each state of each stage, as far as it is known.
    """
    stages = listed_stages(process)
    matrices = [stage.mix(p).matrix() for stage, p in zip(stages, probabilities, strict=True)]
    if process.finite:
        visits = [_unit_vector(stages[0].size, process.start)]
        for matrix in matrices[:-1]:
            visits.append(visits[-1] @ matrix)
    else:
        order = np.roll(np.arange(len(guess)), stages[0].size)  # the last stage leads to the first
        matrix = sparse.csr_array(sparse.block_diag(matrices, format="csr"))[:, order]
        matrix.eliminate_zeros()
        if process.is_average:
            joined = _long_run_shares(matrix, process.start, guess)
        else:
            start = _unit_vector(len(guess), process.start)
            joined = _visits(process.discount * matrix, start, guess)
        visits = np.split(joined, np.cumsum([stage.size for stage in stages])[:-1])
    return [
        own[stage.owner] * p for stage, own, p in zip(stages, visits, probabilities, strict=True)
    ]


def _long_run_shares(matrix: sparse.csr_array, start: int, guess: Floats) -> Floats:
    """Each closed class's stationary distribution, times the probability of ending in it."""
    labels, closed = closed_classes(matrix)
    reached = reachable_states(matrix, start)
    ends = np.intersect1d(closed, labels[reached])
    weights = np.ones(1)
    if len(ends) > 1:
        transient = reached[~np.isin(labels[reached], closed)]
        rows = matrix[transient]
        passing = _visits(rows[:, transient], (transient == start).astype(float), None)
        weights = np.bincount(labels, passing @ rows)[ends]
    shares = np.zeros(len(guess))
    for label, weight in zip(ends, weights / weights.sum(), strict=True):
        states = np.flatnonzero(labels == label)
        shares[states] = weight * _stationary(matrix[states][:, states], guess[states])
    return shares


def _stationary(matrix: sparse.csr_array, guess: Floats) -> Floats:
    """In proportion to the visits between two returns to the most frequent state."""
    anchor = _unit_vector(len(guess), int(guess.argmax()))
    until_return = matrix @ sparse.diags_array(1 - anchor)
    visits = _visits(until_return, anchor, guess / (guess.max() or 1.0))
    return visits / visits.sum()


def _visits(matrix: sparse.csr_array, arrivals: Floats, guess: Floats | None) -> Floats:
    """Solve x = arrivals + x matrix."""
    return solve_sparse(sparse.csr_array(matrix.T), arrivals, None, Timer(), guess)[0]


def _unit_vector(size: int, position: int) -> Floats:
    return (np.arange(size) == position).astype(float)
