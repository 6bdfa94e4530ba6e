"""The dependency graph unfolded into a tree: a node for each path from the root to a job.

Along a path the time at which a job ends is a constant, and no job can give access to itself
round a cycle. That keeps access and downtime linear in the controls.
"""

from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError

MAX_ROUTES = 2000

#: The jobs from the root on.
Route = tuple[str, ...]


class Gate(NamedTuple):
    """The plant is down for `duration` more if any of these routes is taken."""

    duration: float
    routes: tuple[Route, ...]


def routes_of(
    costs: Mapping[str, Mapping[str | None, Floats]], parts: Collection[str]
) -> list[Route]:
    """Those that lead to a part and may be in a cheapest tree, each after its own beginning.

    `costs` are by job, by the job before it, and by period.
    """
    routes: list[Route] = [()]
    for route in routes:  # grows as it is read
        source = route[-1] if route else None
        for job, arcs in costs.items():
            if source in arcs and job not in route:
                earlier = [arcs[other] for other in (None, *route[:-1]) if other in arcs]
                if not any((cost < arcs[source] * (1 - 1e-6)).all() for cost in earlier):
                    routes.append((*route, job))
        if len(routes) > MAX_ROUTES:
            raise TooLargeError(
                f"`after` gives more than {MAX_ROUTES:,} ways from the root to the jobs, which is "
                "the limit for the method nlp. Use the method search, or remove some ways in."
            )
    needed = {r[:end] for r in routes[1:] if r[-1] in parts for end in range(1, len(r) + 1)}
    return [route for route in routes if route in needed]


def gates_of(routes: list[Route], durations: Mapping[str, float]) -> list[Gate]:
    """For each time at which some route ends, the routes that are at work just before it."""
    finish: dict[Route, float] = {(): 0.0}
    for route in routes:
        finish[route] = finish[route[:-1]] + durations[route[-1]]
    times = sorted(set(finish.values()))
    return [
        Gate(end - begin, tuple(r for r in routes if finish[r[:-1]] < end <= finish[r]))
        for begin, end in pairwise(times)
    ]
