"""The tree by which a set of parts is reached in each period: its jobs, cost and downtime.

The tree is the cheapest one, and among those the one with the least downtime: the largest sum of
durations along a path. Where every job has one way in, it is simply the set's ancestors. Otherwise
it comes from the recursion in `access`, which here also carries the downtime and the arcs.
Sets of parts are bit masks.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError
from maintmodels.core.limits import MAX_LINKED_PARTS, require_memory
from maintmodels.system.access import AccessGraph
from maintmodels.system.amounts import over
from maintmodels.system.components import Operation

#: Costs this close, in relative terms, are a tie.
_TIE = 1e-12
#: Periods share their trees if their costs are in proportion to so many digits, finer than a tie.
_PATTERN_DIGITS = 13

#: Each job that is done, with the one before it; None is the root.
Tree = dict[str, str | None]


def members(mask: int) -> Iterator[int]:
    """The positions of the bits that are set."""
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


class Trees:
    """The trees of the periods `first` to `first + count - 1`, which are numbered from 0 here."""

    def __init__(self, graph: AccessGraph, parts: Sequence[str], first: int, count: int) -> None:
        self._graph, self._parts, self._count = graph, parts, count
        #: By job and the job before it, the cost in each period.
        self.costs = {
            job: {source: over(series, first, count) for source, series in arcs.items()}
            for job, arcs in graph.arcs.items()
        }
        self._clusters: list[tuple[int, _Forest | _Network]] = []
        for jobs in dict.fromkeys(map(graph.cluster, parts)):
            mask = sum(1 << i for i, name in enumerate(parts) if name in jobs)
            is_forest = all(len(graph.arcs[job]) == 1 for job in jobs)
            cluster = _Forest(graph) if is_forest else _Network(graph, jobs, self.costs)
            self._clusters.append((mask, cluster))

    def price(self, mask: int) -> tuple[Floats, Floats]:
        """The cost and the downtime in each period. With no tree, the cost is infinite."""
        cost, downtime = np.zeros(self._count), np.zeros(self._count)
        for periods, tree in self._pieces(mask):
            if tree is None:
                return cost + np.inf, downtime
            for job, source in tree.items():
                cost[periods] += self.costs[job][source][periods]
            downtime[periods] = np.maximum(downtime[periods], self._downtime(tree))
        return cost, downtime

    def tree(self, mask: int, period: int) -> Tree:
        found: Tree = {}
        for periods, tree in self._pieces(mask):
            if isinstance(periods, slice) or periods[period]:
                found |= tree or {}
        return found

    def _pieces(self, mask: int) -> Iterator[tuple[Any, Tree | None]]:
        """Each cluster's trees, with the periods in which they are used."""
        for own, cluster in self._clusters:
            if mask & own:
                yield from cluster.trees([self._parts[i] for i in members(mask & own)])

    def _downtime(self, tree: Tree) -> float:
        """A tree lists each job after the one before it."""
        finish: dict[str | None, float] = {None: 0.0}
        for job, source in tree.items():
            finish[job] = finish[source] + self._graph.jobs[job].duration
        return max(finish.values())


class _Forest:
    def __init__(self, graph: AccessGraph) -> None:
        self._graph = graph

    def trees(self, names: list[str]) -> list[tuple[Any, Tree | None]]:
        tree: Tree = {}
        for name in names:
            path = []
            job: str | None = name
            while job is not None and job not in tree:
                if job not in names and not isinstance(self._graph.jobs[job], Operation):
                    return [(slice(None), None)]
                (source,) = self._graph.arcs[job]
                path.append((job, source))
                job = source
            tree.update(reversed(path))
        return [(slice(None), tree)]


class _Ways(NamedTuple):
    """Arrays of one shape: the cost, the downtime, and the arcs used as a bit mask."""

    cost: Any
    time: Any
    arcs: Any

    def at(self, index: Any) -> "_Ways":
        return _Ways(*(array[index] for array in self))

    def then(self, other: "_Ways") -> "_Ways":
        return _Ways(self.cost + other.cost, self.time + other.time, self.arcs | other.arcs)

    def beside(self, other: "_Ways") -> "_Ways":
        time = np.maximum(self.time, other.time)
        return _Ways(self.cost + other.cost, time, self.arcs | other.arcs)

    def best(self) -> "_Ways":
        """Along the first axis: the cheapest, and of those the quickest."""
        ties = self.cost <= self.cost.min(axis=0) * (1 + _TIE)
        choice = np.where(ties, self.time, np.inf).argmin(axis=0)[None]
        return _Ways(*(np.take_along_axis(array, choice, 0)[0] for array in self))


def _stacked(ways: Sequence[_Ways]) -> _Ways:
    return _Ways(*(np.stack(arrays) for arrays in zip(*ways, strict=True)))


class _Network:
    """A cluster in which some job has several ways in. Arrays end in an axis of cost patterns."""

    def __init__(
        self, graph: AccessGraph, jobs: Sequence[str], costs: dict[str, dict[str | None, Floats]]
    ) -> None:
        self._graph = graph
        self._parts = [job for job in jobs if not isinstance(graph.jobs[job], Operation)]
        operations = [job for job in jobs if job not in self._parts]
        nodes = {name: i for i, name in enumerate([*self._parts, *operations, None])}
        self._arcs = [(source, job) for job in jobs for source in costs[job]]
        # Periods whose costs are in proportion have the same trees.
        table = np.array([costs[job][source] for source, job in self._arcs])
        table /= np.maximum(table.max(axis=0), np.finfo(float).tiny)
        mantissas, exponents = np.frexp(table)
        rounded = np.ldexp(mantissas.round(_PATTERN_DIGITS), exponents)
        _, firsts, self._pattern = np.unique(
            rounded, axis=1, return_index=True, return_inverse=True
        )
        self._check_size(len(nodes), len(firsts))

        shape = (len(nodes), len(nodes), len(firsts))
        bits = np.int64 if len(self._arcs) < 63 else object
        paths = _Ways(np.full(shape, np.inf), np.zeros(shape), np.zeros(shape, bits))
        for bit, (source, job) in enumerate(self._arcs):
            cell = nodes[source], nodes[job]
            paths.cost[cell], paths.time[cell] = table[bit, firsts], graph.jobs[job].duration
            paths.arcs[cell] = 1 << bit
        for i in map(nodes.__getitem__, operations):
            paths = _stacked([paths, paths.at(np.s_[:, [i]]).then(paths.at(np.s_[[i]]))]).best()
        #: By the end of a path through operations, then by its start.
        self._paths = _Ways(*(array.swapaxes(0, 1) for array in paths))
        self._hanging = _Ways(
            *(np.zeros((2 ** len(self._parts), *shape[1:]), array.dtype) for array in paths)
        )
        self._known = np.arange(2 ** len(self._parts)) == 0

    def trees(self, names: list[str]) -> list[tuple[Any, Tree | None]]:
        whole = sum(1 << self._parts.index(name) for name in names)
        subsets = _subsets(whole)
        for subset in subsets[~self._known[subsets]]:
            self._fill(int(subset))
        cost, _, arcs = self._hanging.at((whole, -1))
        if np.isinf(cost[0]):
            return [(slice(None), None)]
        used = arcs[self._pattern]
        return [(used == choice, self._as_tree(int(choice))) for choice in set(arcs.tolist())]

    def _fill(self, whole: int) -> None:
        """The best tree that hangs from each node and spans this set."""
        inside = np.array(list(members(whole)))
        last_parts = self._hanging.at((whole - (1 << inside), inside, None))
        options = [self._paths.at(inside).then(last_parts).best()]
        if len(inside) > 1:
            halves = _subsets(whole & (whole - 1))[1:]
            split = self._hanging.at(halves).beside(self._hanging.at(whole - halves)).best()
            operations = np.s_[len(self._parts) :]
            forks = self._paths.at(operations).then(split.at((operations, None)))
            options += [split, forks.best()]
        for array, best in zip(self._hanging, _stacked(options).best(), strict=True):
            array[whole] = best
        self._known[whole] = True

    def _as_tree(self, mask: int) -> Tree:
        """Branches may have reached a free operation twice; the earlier way stays."""
        arcs = [self._arcs[bit] for bit in members(mask)]
        finish: dict[str | None, float] = {None: 0.0}
        tree: Tree = {}
        while ready := [(s, job) for s, job in arcs if s in finish and job not in tree]:
            source, job = min(ready, key=lambda arc: finish[arc[0]])
            tree[job], finish[job] = source, finish[source] + self._graph.jobs[job].duration
        for job in reversed(list(tree)):
            if job not in self._parts and job not in tree.values():
                del tree[job]
        return tree

    def _check_size(self, nodes: int, patterns: int) -> None:
        count, first = len(self._parts), self._parts[0]
        if count > MAX_LINKED_PARTS:
            raise TooLargeError(
                f"`after` ties {count} components to {first!r}, some with several ways in; the "
                f"limit is {MAX_LINKED_PARTS}. Merge parts that are always replaced together."
            )
        require_memory(
            100 * nodes * patterns * (nodes + 2**count),
            f"The graph round {first!r} has {nodes - 1:,} jobs with {patterns:,} patterns of costs",
            "Merge jobs, or let their costs change less often.",
        )


def _subsets(mask: int) -> Any:
    """In rising order, so that each comes after its own subsets."""
    subsets = np.zeros(1, dtype=int)
    for i in members(mask):
        subsets = np.concatenate([subsets, subsets + (1 << i)])
    return subsets
