"""The cost of access for many sets at once, where the dependency graph ties parts together."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maintmodels.models.replacement import Replacement
from maintmodels.models.series import at
from maintmodels.reliability.lives import Floats


class Link:
    """The parts of one cluster of the graph.

    Where every job has one way in, a set costs the jobs on its parts' ways, however many parts
    there are. Otherwise the cost is read from the graph's table of all sets.
    """

    def __init__(self, model: Replacement, jobs: tuple[str, ...]) -> None:
        self._graph, self._jobs = model._graph, jobs
        self._names = [name for name in jobs if name in model._position]
        self.positions = np.array([model._position[name] for name in self._names], dtype=np.int64)
        self._is_tree = all(len(self._graph.arcs[job]) == 1 for job in jobs)
        ways = self._shortest_ways()
        #: [part, job]: whether the job is on the part's way in.
        self._on_way = np.array([np.isin(jobs, ways[name]) for name in self._names], dtype=float)
        self._part_columns = [jobs.index(name) for name in self._names]

    def prices(self, period: int) -> Floats:
        if not self._is_tree:
            return self._graph.all_costs(self._names, period)
        return np.array([at(s, period) for j in self._jobs for s in self._graph.arcs[j].values()])

    def cost(self, prices: Floats, sets: NDArray[np.bool_]) -> Floats:
        """Of this cluster's share of each set; infinite where there is no access."""
        own = sets[:, self.positions]
        if not self._is_tree:
            return prices[own @ (1 << np.arange(own.shape[1]))]
        done = own @ self._on_way > 0
        is_blocked = (done[:, self._part_columns] & ~own).any(axis=1)
        return np.where(is_blocked, np.inf, done @ prices)

    def open_up(self, prices: Floats, sets: NDArray[np.bool_]) -> None:
        """Add to each set that has no access the parts that are in the way."""
        blocked = np.ix_(np.flatnonzero(np.isinf(self.cost(prices, sets))), self.positions)
        sets[blocked] = sets[blocked] @ self._on_way[:, self._part_columns] > 0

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


def links_of(model: Replacement) -> list[Link]:
    clusters = {(jobs := model._graph.cluster(part.name))[0]: jobs for part in model.parts}
    return [Link(model, jobs) for jobs in clusters.values() if len(jobs) > 1]
