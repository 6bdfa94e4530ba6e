"""The outage problem as impulse control: Problem 4.18 of Gröger, "Models and Methods for
reliability based Maintenance Scheduling", with the exact survival of each period.

The controls `replace` and `dismantle` are relaxed to [0, 1]. With u the life that a period uses,
H a part's cumulative hazard, S[k] = exp(-hazard[k]) and d the discount factor:

    maximise    the sum of d^k ( S[k] (revenue_rate[k] step - lost_revenue[k] - cost[k])
                                 - loss_cost[k] (S[k] - S[k + 1]) )                     (`profit`)
    subject to  age[i, k] = (1 - replace[i, k]) (age[i, k - 1] + u[i, k - 1])           (`jump`)
                hazard[k + 1] = hazard[k] + the sum of H(age + u) - H(age)              (`risk`)
                a job is done only if the one before it is                              (`access`)
                an operation is done only for a job after it                            (`purpose`)

As `hazard` is a state, each period touches only the next, and the derivatives are sparse.
Ages are in multiples of each part's `scale`. Cost, downtime and lost revenue are linear in the
controls: see `routes`. At the 0/1 controls of a plan, the objective is that plan's value, as
closely as `outage_hazards` follows the lives.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

from maintmodels.core.arrays import Floats, partial_sums
from maintmodels.core.errors import TooLargeError
from maintmodels.core.limits import require_memory
from maintmodels.formulations.outage_hazards import MOST_KNOTS, Interpolated, hazard_of
from maintmodels.formulations.routes import Route, gates_of, routes_of
from maintmodels.system.downtime import DowntimePrice, lost_revenue
from maintmodels.system.trees import Trees
from maintmodels.system.wear import Wear

MAX_VARIABLES = 600_000
_BYTES_PER_VARIABLE = 14_000
#: A loss of more than so many typical amounts magnifies Ipopt's tolerance on `hazard` too much.
_GREAT_LOSS = 1e5
_VARIABLES = ("replace", "dismantle", "route", "either", "age", "hazard")

#: For a group of routes, the control in each period that says whether any of them is taken.
_Controls = dict[tuple[Route, ...], list[Any]]


@dataclass(frozen=True, kw_only=True)
class OutageData:
    """Arrays are by period. A set of parts is a bit mask, in the order of `parts`."""

    parts: dict[str, Wear]
    trees: Trees
    #: By job.
    durations: dict[str, float]
    step: float
    downtime_price: DowntimePrice
    discounts: Floats
    revenue_rate: Floats
    setup_cost: Floats
    loss_cost: Floats
    #: Whether the outage is free to choose, and the sets of those that are fixed.
    is_open: NDArray[np.bool_]
    fixed: Mapping[int, int]
    #: What scales the objective, such as the cost of a full outage.
    typical_amount: float


class Layout:
    """The variables that a model needs, and their values under a plan."""

    def __init__(self, data: OutageData) -> None:
        self.data = data
        self.horizon = len(data.discounts)
        self.lives = {name: hazard_of(wear) for name, wear in data.parts.items()}
        #: The parts whose hazards are not in closed form.
        self.interpolated = [n for n, life in self.lives.items() if isinstance(life, Interpolated)]
        self.routes = routes_of(data.trees.costs, data.parts)
        self.gates = gates_of(self.routes, data.durations)
        self.entries = tuple(route for route in self.routes if len(route) == 1)
        self.ways: dict[str, list[Route]] = {name: [] for name in data.parts}
        for route in self.routes:
            self.ways.setdefault(route[-1], []).append(route)
        self.operations = list(self.ways)[len(data.parts) :]
        #: The routes to jobs that have several, and the groups of routes of which any will do.
        self.alternatives = [route for route in self.routes if len(self.ways[route[-1]]) > 1]
        groups = dict.fromkeys([self.entries, *(gate.routes for gate in self.gates)])
        self.groups = [group for group in groups if len(group) > 1]

        self.controls = len(self.ways) + len(self.alternatives) + len(self.groups)
        self.size = (self.controls + len(self.lives) + 1) * self.horizon + 1
        #: The size, with each knot of an interpolated hazard counted as a variable.
        self.work = self.size + MOST_KNOTS * len(self.interpolated) * self.horizon
        weight = self.work + sum(map(len, self.groups)) * self.horizon // 4
        subject, advice = f"The NLP has {self.size:,} variables", "Use the method search."
        if weight > MAX_VARIABLES:
            raise TooLargeError(f"{subject}, or rows and terms to match, past its limit. {advice}")
        require_memory(_BYTES_PER_VARIABLE * weight, subject, advice)

    def point(self, plan: Mapping[int, int]) -> Floats:
        """The value of each variable, in the order of `variables`, with the exact hazards."""
        controls = np.zeros((self.controls, self.horizon))
        for date, mask in plan.items():
            taken: dict[str | None, Route] = {None: ()}
            for job, source in self.data.trees.tree(mask, date).items():
                taken[job] = (*taken[source], job)
            used = set(taken.values())
            controls[:, date] = [
                *(job in taken for job in self.ways),
                *(route in used for route in self.alternatives),
                *(not used.isdisjoint(group) for group in self.groups),
            ]
        periods = np.arange(self.horizon)
        ages, hazard = [], np.zeros(self.horizon)
        for life, is_replaced in zip(self.lives.values(), controls, strict=False):
            last = np.maximum.accumulate(np.where(is_replaced, periods, life.wear.never))
            ages.append(life.wear.age(last, periods) / life.scale)
            hazard += life.wear.hazard(last, periods)
        return np.concatenate([controls.ravel(), *ages, partial_sums(hazard)])


def build(layout: Layout, start: Mapping[int, int]) -> pyo.ConcreteModel:
    """The variables hold the plan `start`."""
    lp = pyo.ConcreteModel("outages")
    _add_variables(lp, layout)
    load(lp, layout.point(start))
    controls = _add_tree(lp, layout)
    hazards = _add_dynamics(lp, layout)
    _add_profit(lp, layout, controls, hazards)
    lp.warm_start = pyo.Param(initialize=False, mutable=True, within=pyo.Any)
    lp.scaling_factor = pyo.Suffix()
    lp.scaling_factor[lp.profit] = 1 / layout.data.typical_amount
    return lp


def variables(lp: Any) -> list[Any]:
    """Ours, in the order of a point."""
    return [v for name in _VARIABLES for v in getattr(lp, name, {}).values()]


def bounds(layout: Layout) -> Floats:
    """The lower and the upper bound of each variable. They are equal where it is fixed."""
    horizon = layout.horizon
    is_free = np.tile(layout.data.is_open, layout.controls)
    fixed = layout.point(layout.data.fixed)[: len(is_free)]
    oldest = np.concatenate(
        [life.wear.oldest_allowed() / life.scale for life in layout.lives.values()]
    )
    # No solution has a hazard of -1, but that keeps survival from exploding on the way to one.
    lower = np.where(is_free, 0.0, fixed), np.full_like(oldest, -np.inf), [0.0], [-1.0] * horizon
    upper = np.where(is_free, 1.0, fixed), oldest, [0.0], [np.inf] * horizon
    return np.array([np.concatenate(lower), np.concatenate(upper)])


def load(lp: Any, point: Floats) -> None:
    for variable, value in zip(variables(lp), point.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


def replacements(lp: Any) -> Floats:
    """By part and period."""
    return np.array([v.value for v in lp.replace.values()]).reshape(len(lp.parts), -1)


def _add_variables(lp: Any, layout: Layout) -> None:
    lp.periods = pyo.RangeSet(0, layout.horizon - 1)
    lp.parts = pyo.Set(initialize=list(layout.lives))
    lp.operations = pyo.Set(initialize=layout.operations)
    lp.scale = pyo.Param(lp.parts, initialize={n: life.scale for n, life in layout.lives.items()})
    lp.replace = pyo.Var(lp.parts, lp.periods, doc="1 if the part is replaced")
    lp.dismantle = pyo.Var(lp.operations, lp.periods, doc="1 if the operation is done")
    lp.route = pyo.Var(range(len(layout.alternatives)), lp.periods, doc="1 if this way in is taken")
    lp.either = pyo.Var(range(len(layout.groups)), lp.periods, doc="1 if any of some routes is")
    lp.age = pyo.Var(lp.parts, lp.periods, doc="After the outage, in multiples of `scale`")
    lp.hazard = pyo.Var(range(layout.horizon + 1), doc="Summed over all earlier periods")
    for variable, lower, upper in zip(variables(lp), *bounds(layout).tolist(), strict=True):
        variable.bounds = lower, upper
        if lower == upper:
            variable.fix(lower)


def _add_tree(lp: Any, layout: Layout) -> _Controls:
    """Tie the controls together."""

    def by_period(variable: Any, key: Any) -> list[Any]:
        return [variable[key, k] for k in lp.periods]

    done = {j: by_period(lp.replace if j in lp.parts else lp.dismantle, j) for j in layout.ways}
    taken = {route: done[route[-1]] for route in layout.routes}
    taken |= {route: by_period(lp.route, i) for i, route in enumerate(layout.alternatives)}
    either = {group: by_period(lp.either, i) for i, group in enumerate(layout.groups)}
    successors = {route: [r for r in layout.routes if r[:-1] == route] for route in layout.routes}
    lp.access, lp.purpose, lp.one_way, lp.any_of = (pyo.ConstraintList() for _ in range(4))
    for k in np.flatnonzero(layout.data.is_open).tolist():
        for route, following in successors.items():
            own = taken[route][k]
            later = [taken[other][k] for other in following]
            if route[-1] not in lp.parts and len(later) == 1:
                lp.access.add(later[0] == own)  # two inequalities would leave Ipopt no interior
                continue
            for control in later:
                lp.access.add(control <= own)
            if route[-1] not in lp.parts:  # or a negative price would pay for idle dismantling
                lp.purpose.add(own <= sum(later))
        for job, routes in layout.ways.items():
            if len(routes) > 1:
                lp.one_way.add(done[job][k] == sum(taken[route][k] for route in routes))
        for group, controls in either.items():
            for route in group:
                lp.any_of.add(taken[route][k] <= controls[k])
            lp.any_of.add(controls[k] <= sum(taken[route][k] for route in group))
    return {**{(route,): controls for route, controls in taken.items()}, **either}


def _add_dynamics(lp: Any, layout: Layout) -> list[Any]:
    """Gives the plant's hazard in each period, as an expression in the ages."""
    lives = layout.lives
    hazards = [
        sum(life.in_period(lp.age[part, k], k) for part, life in lives.items()) for k in lp.periods
    ]

    def jump(lp: Any, part: str, k: int) -> Any:
        life = lives[part]
        before = life.wear.start_age / life.scale
        if k:
            before = lp.age[part, k - 1] + life.usage.item(k - 1)
        return lp.age[part, k] == (1 - lp.replace[part, k]) * before

    def risk(lp: Any, k: int) -> Any:
        return lp.hazard[k + 1] == lp.hazard[k] + hazards[k]

    lp.jump = pyo.Constraint(lp.parts, lp.periods, rule=jump)
    lp.risk = pyo.Constraint(lp.periods, rule=risk)
    lp.survival = pyo.Expression(lp.hazard.index_set(), rule=lambda lp, k: pyo.exp(-lp.hazard[k]))
    return hazards


def _add_profit(lp: Any, layout: Layout, controls: _Controls, hazards: list[Any]) -> None:
    data = layout.data
    arcs = {r: data.trees.costs[r[-1]][r[-2] if len(r) > 1 else None] for r in layout.routes}
    surcharges = _surcharges(layout)
    is_loss_great = data.loss_cost.max() > _GREAT_LOSS * data.typical_amount

    def cost(lp: Any, k: int) -> Any:
        work = sum(costs.item(k) * controls[route,][k] for route, costs in arcs.items())
        return work + data.setup_cost.item(k) * lp.outage[k]

    def downtime(lp: Any, k: int) -> Any:
        return sum(gate.duration * controls[gate.routes][k] for gate in layout.gates)

    def revenue_lost(lp: Any, k: int) -> Any:
        pairs = zip(layout.gates, surcharges[:, k].tolist(), strict=True)
        extra = sum(amount * controls[gate.routes][k] for gate, amount in pairs if amount)
        return data.revenue_rate.item(k) * lp.downtime[k] + extra

    def failure(k: int) -> Any:
        """The probability of the failure in period k. The first form has fewer derivatives."""
        if not is_loss_great:
            return lp.survival[k] - lp.survival[k + 1]
        half = pyo.tanh(hazards[k] / 2)
        return lp.survival[k] * 2 * half / (1 + half)  # 1 - exp(-hazard), with all its digits

    def flow(k: int) -> Any:
        cash = data.revenue_rate.item(k) * data.step - lp.lost_revenue[k] - lp.cost[k]
        return lp.survival[k] * cash - data.loss_cost.item(k) * failure(k)

    lp.outage = pyo.Expression(lp.periods, rule=lambda _, k: controls[layout.entries][k])
    lp.cost = pyo.Expression(lp.periods, rule=cost)
    lp.downtime = pyo.Expression(lp.periods, rule=downtime)
    lp.lost_revenue = pyo.Expression(lp.periods, rule=revenue_lost)
    lp.expected_profit = pyo.Expression(
        expr=sum(data.discounts.item(k) * flow(k) for k in lp.periods)
    )
    lp.profit = pyo.Objective(expr=lp.expected_profit, sense=pyo.maximize)


def _surcharges(layout: Layout) -> Floats:
    """By gate and period, the revenue that the gate loses beyond its duration at the period's rate.

    Gates follow one another in time, so each covers a known stretch after the outage's start.
    """
    data = layout.data
    lost = partial(lost_revenue, data.revenue_rate, data.step)
    times = np.cumsum([0.0, *(gate.duration for gate in layout.gates)]).tolist()
    until = [lost(time, data.downtime_price) - lost(time, "start") for time in times]
    return np.diff(until, axis=0)
