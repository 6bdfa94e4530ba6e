"""How far values on a grid are from solving the group's Bellman equation.

V1 is taken to be V itself, so the errors are those of T V - V: of the interpolation, of the
quadrature over time and of the iteration, all in one. They are measured with twice the steps of
time that the values were computed with.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.group.dynamics import GroupValues, Paths, Waits, ordered_points
from maintmodels.semi_markov.algorithm import Errors

#: Of a finer grid with more points than this, a sample is looked at.
_MOST_CHECKS = 10_000
#: Steps of the mesh on which the start state's cost is checked.
_START_STEPS = 8192
#: What rounding can add over all steps of a mesh, as a share of the cost of a cycle.
_ROUNDING = 1e-11

#: The operator on W at some points, whose entries are positions among some ages.
Backup = Callable[[Floats, Any], Waits]
#: The same, as a row of lower and a row of upper bounds on the cost.
Enclosure = Callable[[Floats, Any], Floats]


@dataclass(frozen=True)
class Measurement:
    errors: Errors
    #: The part of them that shows at the nodes, where nothing is interpolated.
    at_nodes: float
    #: For each interval between two knots, the largest error that is due to it.
    by_interval: Floats
    #: The best waits at the nodes.
    waits: Floats
    #: Points of the finer grid, and the size of the error at each.
    checks: tuple[Any, Floats] | None = None


def estimated(values: GroupValues, backup: Backup) -> Measurement:
    """On a grid that has a knot more between each two."""
    knots = values.knots
    finer = halved(knots, np.arange(len(knots) - 1))
    points = ordered_points(len(finer), values.process.parts - 1)
    between = (points % 2).sum(axis=1)
    share = max(_MOST_CHECKS, 2 * len(values.values)) / len(points)
    # Points with one used part are few, but the most often met.
    is_taken = (between == 0) | ((points > 0).sum(axis=1) < 2)
    is_taken |= np.random.default_rng(0).random(len(points)) < share
    points, between = points[is_taken], between[is_taken]
    cost, waits, _ = backup(finer, points)
    residual = _residual(values, cost, finer[points], _touches_use(values, points))
    by_interval, edges = np.zeros(len(knots) - 1), points[between == 1]
    np.maximum.at(by_interval, edges[edges % 2 == 1] // 2, np.abs(residual[between == 1]))
    at_nodes = float(np.abs(residual[between == 0]).max())
    errors = _errors(residual, at_nodes)
    return Measurement(errors, at_nodes, by_interval, waits[between == 0], (points, abs(residual)))


def guaranteed(values: GroupValues, backup: Backup, enclose: Enclosure) -> Measurement:
    """V and T V both rise with each age, so within a cell they lie between two of its corners."""
    knots, axes, process = values.knots, values.process.parts - 1, values.process
    points = ordered_points(len(knots), axes)
    lower, upper = (
        _residual(values, cost, knots[points], False) for cost in enclose(knots, points)
    )
    at_stops = values.tensor(values.at_stops(knots[points])[0])
    rise = at_stops[(slice(1, None),) * axes] - at_stops[(slice(None, -1),) * axes]
    by_interval = np.zeros(len(knots) - 1)
    if axes:
        by_interval = np.diff(at_stops, axis=0).reshape(len(knots) - 1, -1).max(axis=1)
    residual = np.concatenate([lower, upper])
    rounding = _ROUNDING * (process.full_stop + values.gain * process.block_policy.cycle)
    errors = _errors(residual, rounding + float(np.abs(rise).max()))
    at_nodes = float(np.abs(residual).max())
    return Measurement(errors, at_nodes, by_interval, backup(knots, points).wait)


def rising(values: GroupValues) -> GroupValues:
    """The least values above these that never fall with an age, as the guarantee needs them."""
    tensor = values.tensor(values.values)
    for axis in range(tensor.ndim):
        tensor = np.maximum.accumulate(tensor, axis=axis)
    points = ordered_points(len(values.knots), tensor.ndim)
    return replace(values, values=np.atleast_1d(tensor[tuple(points.T)]))


def at_start(values: GroupValues, ages: Floats, steps: int, is_guaranteed: bool) -> float:
    """The error of the cost to go that a policy computes for running parts of these ages."""
    process, ages = values.process, np.sort(ages)[::-1]
    cost, _ = values.wait_from(ages)
    if not is_guaranteed:
        return 2 * abs(cost - values.wait_from(ages, _START_STEPS)[0])
    mesh = process.hazard.resolved(process.mesh(max(steps, _START_STEPS), ages), ages)
    ends = values.enclosure(Paths(process, values.knots, ages, mesh), np.arange(len(ages))[None])
    return float(np.abs(ends - cost).max())


def largest_nearby(values: GroupValues, points: Any, sizes: Floats) -> Floats:
    """For each node, the largest of the errors at the points of the finer grid around it."""
    largest = np.zeros((len(values.knots),) * points.shape[1])
    for nodes in _nodes_around(points):
        np.maximum.at(largest, nodes, sizes)
    return largest[tuple(ordered_points(len(values.knots), points.shape[1]).T)]


def halved(knots: Floats, intervals: Any) -> Floats:
    return np.union1d(knots, (knots[intervals] + knots[intervals + 1]) / 2)


def _nodes_around(points: Any) -> Iterator[tuple[Any, ...]]:
    """Each corner of the cells of the finer grid's points, as an index with the oldest first."""
    for upward in product((0, 1), repeat=points.shape[1]):
        yield tuple(np.sort((points + np.array(upward, dtype=int)) // 2).T[::-1])


def _touches_use(values: GroupValues, points: Any) -> Any:
    """Whether a corner of each point's cell has ages that are kept at a stop.

    The edge of those ages may lie short of the cell's middle, which would then hide the error.
    """
    axes = points.shape[1]
    _, kept = values.at_stops(values.knots[ordered_points(len(values.knots), axes)])
    is_used = values.tensor(kept.all(axis=1)) > 0
    return reduce(np.logical_or, (is_used[nodes] for nodes in _nodes_around(points)))


def _residual(values: GroupValues, cost: Floats, ages: Floats, counts_anyway: Any) -> Floats:
    """T V - V, as far as it stems from keeping the parts of each row, which has this `cost`."""
    at_stop, kept = values.at_stops(ages)
    # Where V replaces some of these parts, T V is not above V on their account.
    unused = np.minimum(cost - at_stop, 0.0)
    counts = counts_anyway | kept.all(axis=1) | ~ages.any(axis=1)
    return np.where(counts, cost - values.interpolated(ages), unused)


def _errors(residual: Floats, unseen: float) -> Errors:
    """`unseen` covers what the residual at some points leaves out."""
    below, above = max(-float(residual.min()), 0.0), max(float(residual.max()), 0.0)
    return Errors(below + unseen, above + unseen)
