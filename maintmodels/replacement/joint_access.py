"""The cost of access for many joint actions at once, where the graph ties parts together."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maintmodels.core.arrays import Floats, weighted_sums
from maintmodels.core.jit import kernel
from maintmodels.replacement.chains import REPLACE
from maintmodels.replacement.joint_actions import Actions
from maintmodels.replacement.model import Replacement
from maintmodels.system.amounts import at

#: A tree of up to so many parts gets a table of all sets too, which is faster to read.
_MOST_TABULATED = 10


class Link:
    """The parts of one cluster of the graph.

    Where every job has one way in, a set costs the jobs on its parts' ways, however many parts
    there are. Otherwise the cost is read from the graph's table of all sets.
    """

    def __init__(self, model: Replacement, jobs: tuple[str, ...]) -> None:
        self._graph, self._jobs = model.access_graph, jobs
        self._names = [name for name in jobs if name in model.position_of]
        self.positions = np.array([model.position_of[name] for name in self._names], dtype=np.int64)
        self._is_tree = all(len(self._graph.arcs[job]) == 1 for job in jobs)
        ways = self._shortest_ways()
        #: [part, job]: whether the job is on the part's way in.
        self._on_way = np.array([np.isin(jobs, ways[name]) for name in self._names], dtype=float)
        self._part_columns = [jobs.index(name) for name in self._names]

    def cost_table(self, period: int) -> Floats:
        """Of all sets, by their codes; or of the jobs, for a tree with too many sets."""
        if not self._is_tree:
            return self._graph.all_costs(self._names, period)
        job_costs, count = self._job_costs(period), len(self._names)
        if count > _MOST_TABULATED:
            return job_costs
        codes, bits = np.arange(2**count)[:, None], 1 << np.arange(count)
        return self._along_ways(job_costs, (codes & bits) > 0)

    def cost(self, table: Floats, actions: Actions) -> Floats:
        """Of reaching this cluster's parts that are replaced; infinite where there is no access."""
        if self._is_tree and len(self._names) > _MOST_TABULATED:
            return self._along_ways(table, actions[:, self.positions] == REPLACE)
        costs = np.empty(len(actions))
        _look_up(table, self.positions, np.ascontiguousarray(actions), costs)
        return costs

    def open_up(self, table: Floats, actions: Actions) -> None:
        """In each joint action that has no access, replace the parts that are in the way too."""
        blocked = np.ix_(np.flatnonzero(np.isinf(self.cost(table, actions))), self.positions)
        is_needed = (actions[blocked] == REPLACE) @ self._on_way[:, self._part_columns] > 0
        actions[blocked] = np.where(is_needed, REPLACE, actions[blocked])

    def access_shares(self, period: int) -> Floats:
        """By part, its even share of the operations that it can't be reached without."""
        if not self._is_tree:
            return np.zeros(len(self._names))
        shares = self._job_costs(period) / self._on_way.sum(axis=0).clip(1)
        shares[self._part_columns] = 0.0
        return self._on_way @ shares

    def _job_costs(self, period: int) -> Floats:
        return np.array([at(s, period) for j in self._jobs for s in self._graph.arcs[j].values()])

    def _along_ways(self, job_costs: Floats, own: NDArray[np.bool_]) -> Floats:
        done = own @ self._on_way > 0
        is_blocked = (done[:, self._part_columns] & ~own).any(axis=1)
        return np.where(is_blocked, np.inf, weighted_sums(done, job_costs))

    def _shortest_ways(self) -> dict[Any, tuple[str, ...]]:
        """For each job, a chain of jobs that ends in it and has the fewest parts."""
        followers: dict[Any, list[str]] = {}
        for job in self._jobs:
            for source in self._graph.arcs[job]:
                followers.setdefault(source, []).append(job)
        ways: dict[Any, tuple[str, ...]] = {None: ()}
        queue: deque[Any] = deque([None])
        while queue:
            for job in followers.get(source := queue.popleft(), ()):
                if job not in ways:
                    ways[job] = (*ways[source], job)
                    (queue.append if job in self._names else queue.appendleft)(job)
        return ways


@kernel
def _look_up(table: Floats, positions: Any, actions: Actions, costs: Floats) -> None:
    for row in range(len(actions)):
        code = 0
        for bit in range(len(positions)):
            code |= (actions[row, positions[bit]] == REPLACE) << bit
        costs[row] = table[code]


def links_of(model: Replacement) -> list[Link]:
    clusters = {(jobs := model.access_graph.cluster(part.name))[0]: jobs for part in model.parts}
    return [Link(model, jobs) for jobs in clusters.values() if len(jobs) > 1]
