"""The tree by which a set of parts is reached in each period: its jobs, cost and downtime.

The tree is the cheapest one, and among those the one with the least downtime: the largest sum of
durations along a path. Where every job has one way in, it is simply the set's ancestors. Otherwise
it comes from the recursion in `steiner`, which here also carries the downtime and the arcs.
Sets of parts are bit masks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.limits import require_memory
from maintmodels.system.access import AccessGraph, check_linked
from maintmodels.system.amounts import over
from maintmodels.system.components import Operation
from maintmodels.system.steiner import Measure, SteinerTrees, members

#: Costs this close, in relative terms, are a tie.
_TIE = 1e-12
#: Periods share their trees if their costs are in proportion to so many digits, finer than a tie.
_PATTERN_DIGITS = 13

#: Each job that is done, with the one before it; None is the root.
Tree = dict[str, str | None]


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

    def cost_and_downtime(self, mask: int) -> tuple[Floats, Floats]:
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


@dataclass(slots=True)
class _Ways:
    """Arrays of one shape: the cost, the downtime, and the arcs used as a bit mask."""

    cost: Any
    time: Any
    arcs: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cost.shape

    def __getitem__(self, index: Any) -> "_Ways":
        return _Ways(self.cost[index], self.time[index], self.arcs[index])

    def __setitem__(self, index: Any, ways: "_Ways") -> None:
        self.cost[index], self.time[index], self.arcs[index] = ways.cost, ways.time, ways.arcs

    def in_series(self, other: "_Ways") -> "_Ways":
        return _Ways(self.cost + other.cost, self.time + other.time, self.arcs | other.arcs)

    def in_parallel(self, other: "_Ways") -> "_Ways":
        time = np.maximum(self.time, other.time)
        return _Ways(self.cost + other.cost, time, self.arcs | other.arcs)

    def best(self) -> "_Ways":
        """Along the first axis: the cheapest, and of those the quickest."""
        ties = self.cost <= self.cost.min(axis=0) * (1 + _TIE)
        choice = np.where(ties, self.time, np.inf).argmin(axis=0)
        return self[choice, *np.indices(choice.shape, sparse=True)]

    def better(self, other: "_Ways") -> "_Ways":
        pairs = (self.cost, other.cost), (self.time, other.time), (self.arcs, other.arcs)
        return _Ways(*map(np.stack, pairs)).best()


_COST_THEN_DOWNTIME = Measure(_Ways.in_series, _Ways.in_parallel, _Ways.best, _Ways.better)


class _Network:
    """A cluster in which some job has several ways in. Arrays end in an axis of cost patterns."""

    def __init__(
        self, graph: AccessGraph, jobs: Sequence[str], costs: dict[str, dict[str | None, Floats]]
    ) -> None:
        self._graph = graph
        self._parts = [job for job in jobs if not isinstance(graph.jobs[job], Operation)]
        check_linked(self._parts)
        nodes = graph.nodes(self._parts)
        self._arcs = [(source, job) for job in jobs for source in costs[job]]
        # Periods whose costs are in proportion have the same trees.
        table = np.array([costs[job][source] for source, job in self._arcs])
        table /= np.maximum(table.max(axis=0), np.finfo(float).tiny)
        mantissas, exponents = np.frexp(table)
        rounded = np.ldexp(mantissas.round(_PATTERN_DIGITS), exponents)
        _, firsts, self._pattern = np.unique(
            rounded, axis=1, return_index=True, return_inverse=True
        )
        size, patterns = len(nodes), len(firsts)
        sets = 2 ** len(self._parts)
        require_memory(
            100 * size * patterns * (size + sets),
            f"The graph round {self._parts[0]!r} has {size - 1:,} jobs with {patterns:,} patterns "
            "of costs",
            "Merge jobs, or let their costs change less often.",
        )

        def filled(rows: int, cost: float) -> _Ways:
            shape, bits = (rows, size, patterns), np.int64 if len(self._arcs) < 63 else object
            return _Ways(np.full(shape, cost), np.zeros(shape), np.zeros(shape, bits))

        arcs = filled(size, np.inf)
        for bit, (source, job) in enumerate(self._arcs):
            way = _Ways(table[bit, firsts], graph.jobs[job].duration, 1 << bit)
            arcs[nodes[job], nodes[source]] = way
        self._steiner = SteinerTrees(arcs, filled(sets, 0.0), len(self._parts), _COST_THEN_DOWNTIME)

    def trees(self, names: list[str]) -> list[tuple[Any, Tree | None]]:
        whole = sum(1 << self._parts.index(name) for name in names)
        best = self._steiner.from_root(whole)[whole]
        if np.isinf(best.cost[0]):
            return [(slice(None), None)]
        used = best.arcs[self._pattern]
        return [(used == arcs, self._as_tree(int(arcs))) for arcs in set(best.arcs.tolist())]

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
