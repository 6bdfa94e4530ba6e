"""The dependency graph, and what it costs to replace a set of parts.

A set costs the cheapest tree from the root that spans it, through any operations but through no
other component: a Steiner arborescence. With d(v, w) the cheapest path from v to w through
operations only, the cheapest tree that hangs from v and spans exactly the set S is

    tree(v, S) = min over w of d(v, w) + min( tree(w, S - w)             if w is a part in S,
                                              tree(w, A) + tree(w, S - A) for a split of S )

which is the recursion of Dreyfus and Wagner. It holds for graphs with cycles too, and its cost
grows with the parts, not with the operations. Sets are bit masks over a list of parts.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from heapq import heappop, heappush

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError, suggest
from maintmodels.core.limits import MAX_LINKED_PARTS, require_memory
from maintmodels.core.validation import FieldError
from maintmodels.system.amounts import at
from maintmodels.system.components import Component, Job, Operation


class AccessGraph:
    """Single parts and operations, checked to be reachable from the root."""

    def __init__(self, parts: Sequence[Component], operations: Sequence[Operation]) -> None:
        self.jobs: dict[str, Job] = {}
        for job in (*parts, *operations):
            if job.name in self.jobs:
                raise FieldError(job_path(job), "the name is used twice. Rename one of the two.")
            self.jobs[job.name] = job
        self.arcs = {name: job.access_arcs() for name, job in self.jobs.items()}
        self._check_names()
        #: The fewest parts that must be replaced to replace each job, itself included.
        self.fewest_parts = self._walk_from_root()
        self._cluster = self._find_clusters()
        self._tables: dict[tuple[tuple[str, ...], bytes], Floats] = {}

    def cluster(self, name: str) -> tuple[str, ...]:
        """All jobs that the graph ties to this one."""
        return self._cluster[name]

    def all_costs(self, names: Sequence[str], period: int) -> Floats:
        """The cost of every subset of `names`, without set-up; infinite where there is no tree."""
        sets = np.arange(2 ** len(names))
        costs = np.zeros(len(sets))
        for members in self._by_cluster(names):
            within = sum(((sets >> names.index(name)) & 1) << i for i, name in enumerate(members))
            costs += self._table(members, period)[within]
        return costs

    def cost(self, names: Iterable[str], period: int) -> float:
        """The cost of one set, without set-up."""
        return float(sum(self._table(members, period)[-1] for members in self._by_cluster(names)))

    def _by_cluster(self, names: Iterable[str]) -> list[tuple[str, ...]]:
        members = defaultdict(list)
        for name in names:
            members[self._cluster[name][0]].append(name)
        return [tuple(group) for group in members.values()]

    def _table(self, parts: tuple[str, ...], period: int) -> Floats:
        if len(parts) > MAX_LINKED_PARTS:
            raise TooLargeError(
                f"`after` ties {len(parts)} components to {parts[0]!r}; the limit is "
                f"{MAX_LINKED_PARTS}. Merge parts that are always replaced together."
            )
        if len(self._cluster[parts[0]]) == 1:
            return np.array([0.0, at(self.arcs[parts[0]][None], period)])
        operations = [n for n in self._cluster[parts[0]] if isinstance(self.jobs[n], Operation)]
        nodes = {name: i for i, name in enumerate([*parts, *operations, None])}
        subject = f"The graph round {parts[0]!r} has {len(nodes) - 1:,} jobs"
        needed = 24 * len(nodes) * (len(nodes) + 2 ** len(parts))
        require_memory(needed, subject, "Merge operations that are always done together.")
        arcs = np.full((len(nodes), len(nodes)), np.inf)
        for name in (*parts, *operations):
            for source, series in self.arcs[name].items():
                if source in nodes:
                    arcs[nodes[source], nodes[name]] = at(series, period)
        key = (parts, arcs.tobytes())
        if key not in self._tables:
            if len(self._tables) > 4096:
                self._tables.clear()
            self._tables[key] = _cheapest_trees(arcs, len(parts))
        return self._tables[key]

    def _check_names(self) -> None:
        for job in self.jobs.values():
            for other in job.after or ():
                if other == job.name:
                    problem = "a job can't come after itself. Remove that entry."
                elif other not in self.jobs:
                    hint = suggest(other, self.jobs)
                    problem = f"no component or operation is named {other!r}. {hint}"
                else:
                    continue
                raise FieldError(f"{job_path(job)}.after", problem)

    def _walk_from_root(self) -> dict[str, int]:
        followers = defaultdict(list)
        for name, arcs in self.arcs.items():
            for source in arcs:
                followers[source or ""].append(name)
        fewest: dict[str, int] = {}
        queue = [(0, "")]
        while queue:
            count, name = heappop(queue)
            if name not in fewest:
                fewest[name] = count
                for other in followers[name]:
                    heappush(queue, (count + isinstance(self.jobs[other], Component), other))
        for name, job in self.jobs.items():
            if name not in fewest:
                key = "replace_cost" if isinstance(job, Component) else "cost"
                raise FieldError(
                    job_path(job),
                    "has no access: no chain of `after` leads to it from a job with direct "
                    f"access. Give it a `{key}`, or give a direct cost to a job before it.",
                )
        return fewest

    def _find_clusters(self) -> dict[str, tuple[str, ...]]:
        neighbours: dict[str, list[str]] = {name: [] for name in self.jobs}
        for name, job in self.jobs.items():
            for other in job.after or ():
                neighbours[name].append(other)
                neighbours[other].append(name)
        clusters: dict[str, tuple[str, ...]] = {}
        for name in self.jobs:
            if name not in clusters:
                members, seen = [name], {name}
                for member in members:  # grows as it is read
                    members += (new := [n for n in neighbours[member] if n not in seen])
                    seen.update(new)
                clusters.update(dict.fromkeys(members, tuple(dict.fromkeys(members))))
        return clusters


def job_path(job: Job) -> str:
    """Where a job stands in a model, for a message."""
    return f"{'components' if isinstance(job, Component) else 'operations'}[{job.name!r}]"


def _cheapest_trees(arcs: Floats, parts: int) -> Floats:
    """tree(root, S) for every S. The nodes are the parts, then the operations, then the root."""
    root = len(arcs) - 1
    distance = arcs.copy()
    for operation in range(parts, root):
        distance = np.minimum(distance, distance[:, [operation]] + distance[[operation], :])
    tree = np.zeros((2**parts, len(arcs)))
    for whole in range(1, 2**parts):
        members = np.array([i for i in range(parts) if whole >> i & 1])
        halves = np.zeros(1, dtype=int)
        for i in members[1:]:
            halves = np.concatenate([halves, halves + (1 << i)])
        halves = halves[1:]
        split = (tree[halves] + tree[whole - halves]).min(axis=0, initial=np.inf)
        onward = split.copy()
        onward[:parts] = np.inf  # a part outside the set gives no access
        onward[members] = tree[whole - (1 << members), members]
        tree[whole] = np.minimum(split, (distance + onward).min(axis=1))
    return tree[:, root].copy()
