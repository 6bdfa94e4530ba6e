"""The dependency graph, and what it costs to replace a set of parts.

A set costs the cheapest tree from the root that spans it, through any operations but through no
other component; `steiner` finds those trees. Sets are bit masks over a list of parts.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError, suggest
from maintmodels.core.limits import MAX_LINKED_PARTS, require_memory
from maintmodels.core.validation import FieldError
from maintmodels.system.amounts import at
from maintmodels.system.components import Component, Job, Operation
from maintmodels.system.steiner import COST, SteinerTrees

#: Tables of costs that a graph remembers.
_MOST_TABLES = 4096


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
        #: The smallest set of parts that must be replaced to do each job, itself included.
        self.parts_on_path = self._walk_from_root()
        self.fewest_parts = {name: mask.bit_count() for name, mask in self.parts_on_path.items()}
        self._cluster = self._find_clusters()
        self._tables: dict[tuple[tuple[str, ...], bytes], Floats] = {}

    def cluster(self, name: str) -> tuple[str, ...]:
        """All jobs that the graph ties to this one."""
        return self._cluster[name]

    def nodes(self, parts: Sequence[str]) -> dict[str | None, int]:
        """As `steiner` numbers them: these parts of one cluster, its operations, and the root."""
        operations = [n for n in self._cluster[parts[0]] if isinstance(self.jobs[n], Operation)]
        return {name: i for i, name in enumerate([*parts, *operations, None])}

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
        check_linked(parts)
        if len(self._cluster[parts[0]]) == 1:
            return np.array([0.0, at(self.arcs[parts[0]][None], period)])
        nodes = self.nodes(parts)
        subject = f"The graph round {parts[0]!r} has {len(nodes) - 1:,} jobs"
        needed = 24 * len(nodes) * (len(nodes) + 2 ** len(parts))
        require_memory(needed, subject, "Merge operations that are always done together.")
        arcs = np.full((len(nodes), len(nodes)), np.inf)
        for name in filter(None, nodes):
            for source, series in self.arcs[name].items():
                if source in nodes:
                    arcs[nodes[name], nodes[source]] = at(series, period)
        key = (parts, arcs.tobytes())
        if key not in self._tables:
            if len(self._tables) > _MOST_TABLES:
                self._tables.clear()
            count = 2 ** len(parts)
            trees = SteinerTrees(arcs, np.zeros((count, len(nodes))), len(parts), COST)
            self._tables[key] = trees.from_root(count - 1).copy()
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

    def _walk_from_root(self) -> dict[str | None, int]:
        """Breadth first, where a part counts as a step and an operation as none."""
        followers = defaultdict(list)
        for position, (name, arcs) in enumerate(self.arcs.items()):
            for source in arcs:
                followers[source].append((position, name))
        paths: dict[str | None, int] = {None: 0}
        queue: deque[str | None] = deque([None])
        while queue:
            source = queue.popleft()
            for position, name in followers[source]:
                if name in paths:
                    continue
                if isinstance(self.jobs[name], Component):
                    paths[name] = paths[source] | 1 << position
                    queue.append(name)
                else:
                    paths[name] = paths[source]
                    queue.appendleft(name)
        for name, job in self.jobs.items():
            if name not in paths:
                key = "replace_cost" if isinstance(job, Component) else "cost"
                raise FieldError(
                    job_path(job),
                    "has no access: no chain of `after` leads to it from a job with direct "
                    f"access. Give it a `{key}`, or give a direct cost to a job before it.",
                )
        return paths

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
                    new = [other for other in neighbours[member] if other not in seen]
                    members += new
                    seen.update(new)
                clusters.update(dict.fromkeys(members, tuple(dict.fromkeys(members))))
        return clusters


def job_path(job: Job) -> str:
    """Where a job stands in a model, for a message."""
    return f"{'components' if isinstance(job, Component) else 'operations'}[{job.name!r}]"


def check_linked(parts: Sequence[str]) -> None:
    """Refuse more parts in one cluster than the recursion of `steiner` can take."""
    if len(parts) > MAX_LINKED_PARTS:
        raise TooLargeError(
            f"`after` ties {len(parts)} components to {parts[0]!r}; the limit is "
            f"{MAX_LINKED_PARTS}. Merge parts that are always replaced together."
        )
