"""The method "interpolation": section 5.5.2 of Gröger, for one pair of parts at a time.

In each period, last first, the values are found exactly on the edges of the pair's grid, where a
part has failed or is at its oldest. The points at which the decision changes along those edges
cut the inside into at most nine regions. In each, the values are found at the points of a Latin
hypercube, and are linear on the triangles between them.

A larger plant is cut into pairs that share the set-up cost, and their values are summed.
"""

from functools import cache
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay

from maintmodels.core.arrays import Floats
from maintmodels.core.limits import require_memory
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import Counting, Description, Flag
from maintmodels.replacement.approximate.clusters import Cut, neighbourly_order
from maintmodels.replacement.approximate.greedy import Greedy
from maintmodels.replacement.approximate.optimality_gap import Search
from maintmodels.replacement.approximate.value_functions import PairValueFunction
from maintmodels.replacement.dynamics import Dynamics, States
from maintmodels.replacement.joint_actions import all_actions
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.safe_states import safe_costs
from maintmodels.replacement.transitions import all_outcomes

#: Over an infinite horizon, the backups of all pairs together, and the least for each.
_BACKUPS, _LEAST_BACKUPS = 4000, 20
#: Part of each step is left out there, so that the values of fixed lives settle.
_STEP = 0.8


class Options(Description):
    #: In each region's Latin hypercube.
    points: Counting = 32
    #: Whether to solve each pair exactly as well, for the error measures. By default, if one.
    errors: Flag | None = None


def solve(model: Replacement, goal: SolveOptions, options: Options) -> Result:
    search = Search(model, goal)
    plant, order = search.plant, neighbourly_order(search.plant)
    pairs = [sorted(order[i : i + 2]) for i in range(0, plant.part_count, 2)]
    cut, prices = Cut(model, pairs), search.bound.multipliers
    kinds: dict[Any, int] = {}
    of_pair = [kinds.setdefault(cut.kind(i), len(kinds)) for i in range(len(pairs))]
    firsts = [of_pair.index(kind) for kind in range(len(kinds))]
    cells = sum(int(plant.sizes[pairs[i]].prod()) for i in firsts)
    subject = f"The pairs of parts have {cells:,} states in each of {plant.length:,} periods"
    require_memory(cells * (24 * plant.length + 400), subject, "Use a longer `step`, or adp.")
    sweeps = max(min(_BACKUPS // len(firsts), 20 * plant.lifespan), _LEAST_BACKUPS) // plant.length
    sweeps = 1 if model.periods else max(sweeps, 3)
    grids = [_added_up(search, pairs[i]) for i in firsts]
    errors, points = [], 0
    with search.for_share():
        for kind, i in enumerate(firsts):
            share = (
                len(pairs[i]) / plant.part_count
            ) ** 0.75  # more than its due: stops are shared
            part = model if len(pairs) == 1 else cut.model_of(i, share, prices.crew)
            ladders = [plant.indexes[j] for j in pairs[i]]
            pair = _Pair(Dynamics(part, indexes=ladders), plant.length, goal)
            if (found := pair.solve(sweeps, options.points)) is None:
                break
            grids[kind], points = found[0], points + pair.evaluated
            wants_errors = len(pairs) == 1 if options.errors is None else options.errors
            if wants_errors and (exact := pair.solve(sweeps, None)) is not None:
                errors.append(pair.errors(found, exact))
    ends = np.array([[pair[0], pair[-1]] for pair in pairs])
    policy = Greedy(
        plant, PairValueFunction(plant, ends, np.array(of_pair), grids), "interpolation"
    )
    details: dict[str, Any] = {"share_evaluated": points / (cells * plant.length * sweeps)}
    tables = {}
    if errors:
        (mean, _, wrong), worst = np.mean(errors, axis=0), np.max(errors, axis=0)[1]
        details |= {"value_error": mean.mean(), "worst_value_error": worst.max()}
        details["policy_error"] = wrong.mean()
        tables["errors"] = {"period": range(plant.length), "value_error": mean}
        tables["errors"] |= {"worst_value_error": worst, "policy_error": wrong}
    return search.result(policy, "interpolation", details=details, tables=tables)


def _added_up(search: Search, pair: list[int]) -> Floats:
    """The sum of the parts' own values, which stands if time runs out before the pair's turn."""
    plant = search.plant
    terms = np.array([search.guide.by_index(plant.at(t), t) for t in range(plant.length)])
    own = [terms[:, plant.first[i] : plant.first[i] + plant.sizes[i]] for i in pair]
    return own[0][:, :, None] + (own[1][:, None] if len(own) > 1 else 0.0)


class _Pair:
    """Values are grids with an axis for each part; a single part's has one column.

    `length` is the whole plant's horizon or cycle, of which the pair's own cycle is a divisor.
    """

    def __init__(self, plant: Dynamics, length: int, goal: SolveOptions) -> None:
        self.plant, self.length, self.goal, self.evaluated = plant, length, goal, 0
        self.shape = (*plant.sizes.tolist(), 1)[:2]
        self.slots = np.indices(self.shape).reshape(2, -1).T[:, : plant.part_count]
        self.is_edge = np.ones(self.shape, dtype=bool)
        self.is_edge[1:-1, 1:-1] = False
        self._mesh = cache(self._make_mesh)

    def solve(self, sweeps: int, points: int | None) -> tuple[Floats, Floats] | None:
        """By period, the values after and before the decision. Without `points`, exactly."""
        plant, values = self.plant, np.zeros(self.shape)
        onward, before = np.zeros((2, self.length, *self.shape))
        for sweep in range(sweeps):
            start = values
            for t in reversed(range(self.length)):
                if self.goal.timer.expired:
                    return None
                onward[t] = plant.discount * self._expected(t, values)
                values = before[t] = self._backup(t, onward[t], points)
            self.goal.timer.show("interpolation", sweep + 1, sweeps)
            change = values - start
            values = start + _STEP * change
            if plant.model.periods is None and not plant.is_average:  # the level, by MacQueen
                future = plant.discount**self.length
                values += np.median(change) * (1 / (1 - future) - _STEP)
            if np.ptp(change) <= 1e-7 * np.ptp(values):
                break
        return onward, before

    def errors(self, found: tuple[Floats, Floats], exact: tuple[Floats, Floats]) -> Floats:
        """Equations 5.18 and 5.19 by period: the mean and worst value error, the policy error."""
        slots = self.slots[self.plant.is_state[self.slots + self.plant.first].all(axis=1)]
        cells, rows = np.ravel_multi_index(self._indices(slots), self.shape), []
        for t in range(self.length):
            own, true = found[1][t].ravel()[cells], exact[1][t].ravel()[cells]
            if (model := self.plant.model).revenue_rate is not None:
                own, true = model.revenue_from(t) - own, model.revenue_from(t) - true
            ratios = np.abs(1 - np.divide(own, true, out=np.ones_like(own), where=true != 0))
            choices = [self._best(t, onward[t], slots)[1] for onward in (found[0], exact[0])]
            rows.append((ratios.mean(), ratios.max(), np.mean(choices[0] != choices[1])))
        return np.array(rows).T

    def _indices(self, slots: States) -> tuple[Any, Any]:
        return slots[:, 0], slots[:, -1] * (self.plant.part_count - 1)

    def _expected(self, t: int, values: Floats) -> Floats:
        plant, now = self.plant, self.plant.at(t)
        if plant.model.failures != "independent":
            rows, states, probabilities = all_outcomes(now, self.slots + plant.first)
            later = probabilities * values[self._indices(states - plant.first)]
            return np.bincount(rows, later, len(self.slots)).reshape(self.shape)
        if "blocks" not in now.derived:
            ends = pairwise([*plant.first, plant.index_count])
            now.derived["blocks"] = [now.transitions[a:b, a:b] for a, b in ends]
        first, *second = now.derived["blocks"]
        return (second[0] @ (first @ values).T).T if second else first @ values

    def _best(self, t: int, onward: Floats, slots: States) -> tuple[Floats, States]:
        plant, actions = self.plant, all_actions(self.plant.action_counts)
        states = (slots + plant.first).repeat(len(actions), axis=0)
        chosen = np.tile(actions, (len(slots), 1))
        now = plant.at(t)
        totals = safe_costs(now, t, states, chosen)
        totals += onward[self._indices(now.after(states, chosen) - plant.first)]
        totals = totals.reshape(len(slots), -1)
        least = totals.min(axis=1)
        # A dead end must be dear, but finite for the sake of the states round it.
        dear = least[least < np.inf].max(initial=0)
        return np.where(least < np.inf, least, dear), totals.argmin(1)

    def _backup(self, t: int, onward: Floats, points: int | None) -> Floats:
        if points is None:
            return self._best(t, onward, self.slots)[0].reshape(self.shape)
        values, choices = np.empty(self.shape), np.zeros(self.shape, dtype=np.int64)
        edge = self.slots[self.is_edge.ravel()]
        values[self.is_edge], choices[self.is_edge] = self._best(t, onward, edge)
        self.evaluated += len(edge)
        if self.is_edge.all():
            return values
        regions = list(product(pairwise(_cuts(choices)), pairwise(_cuts(choices.T))))
        meshes = [self._mesh(a[1] - a[0], b[1] - b[0], points) for a, b in regions]
        nodes = [mesh[0] + (a[0], b[0]) for mesh, (a, b) in zip(meshes, regions, strict=True)]
        found = self._best(t, onward, np.concatenate(nodes))[0]
        self.evaluated += len(found)
        pieces = np.split(found, np.cumsum([len(own) for own in nodes])[:-1])
        for (a, b), (_, weights), own in zip(regions, meshes, pieces, strict=True):
            values[slice(*a), slice(*b)] = (weights @ own).reshape(a[1] - a[0], -1)
        return values

    def _make_mesh(self, height: int, width: int, points: int) -> tuple[States, Any]:
        """The nodes of a region, and the weights that give all its cells from them."""
        cells, last = np.indices((height, width)).reshape(2, -1).T, np.array([height, width]) - 1
        if len(cells) <= points + 4 or not last.all():
            return cells, sparse.eye_array(len(cells), format="csr")
        rng = np.random.default_rng([self.goal.seed, height, width])
        inner = (rng.random((points, 2)).argsort(axis=0) + rng.random((points, 2))) / points
        # Some points are copied to the borders, where long thin triangles would be poor.
        borders = [np.where(np.arange(2) == k, end, inner[::3]) for k, end in np.ndindex(2, 2)]
        unit = np.vstack([inner, *borders, list(np.ndindex(2, 2))])
        nodes = np.unique(np.rint(unit * last).astype(np.int64), axis=0)
        mesh = Delaunay(nodes / last)
        inside = 0.5 + (cells / last - 0.5) * (1 - 1e-12)
        triangle = mesh.find_simplex(inside, tol=1e-9)
        maps = mesh.transform[triangle]
        shares = np.einsum("nij,nj->ni", maps[:, :2], inside - maps[:, 2])
        shares = np.column_stack([shares, 1 - shares.sum(axis=1)])
        entries = shares.ravel(), mesh.simplices[triangle].ravel(), 3 * np.arange(len(cells) + 1)
        return nodes, sparse.csr_array(entries, (len(cells), len(nodes)))


def _cuts(choices: States) -> list[int]:
    """The ends of the inside along the first axis, and where each edge's decision first changes."""
    changes = (np.flatnonzero(np.diff(choices[1:-1, edge])) for edge in (0, -1))
    return sorted({1, len(choices) - 1, *(int(found[0]) + 2 for found in changes if found.size)})
