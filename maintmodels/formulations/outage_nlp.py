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

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError
from maintmodels.core.limits import require_memory
from maintmodels.formulations.outage_hazards import MOST_KNOTS, Interpolated, hazard_of
from maintmodels.formulations.routes import Route, gates_of, routes_of
from maintmodels.outage.dynamics import Calendar, Plan

MAX_VARIABLES = 600_000
_BYTES_PER_VARIABLE = 14_000
#: A loss of more than so many outages' prices magnifies Ipopt's tolerance on `hazard` too much.
_GREAT_LOSS = 1e5
_VARIABLES = ("replace", "dismantle", "route", "either", "age", "hazard")

#: For a group of routes, the control in each period that says whether any of them is taken.
_Controls = dict[tuple[Route, ...], list[Any]]


class Layout:
    """The variables that a model needs, and their values under a plan."""

    def __init__(self, calendar: Calendar) -> None:
        self.calendar = calendar
        self.lives = [hazard_of(wear) for wear in calendar.wear]
        #: The parts whose hazards are not in closed form.
        self.interpolated = [
            name
            for name, life in zip(calendar.names, self.lives, strict=True)
            if isinstance(life, Interpolated)
        ]
        self.routes = routes_of(calendar)
        self.gates = gates_of(calendar, self.routes)
        self.entries = tuple(route for route in self.routes if len(route) == 1)
        self.ways: dict[str, list[Route]] = {name: [] for name in calendar.names}
        for route in self.routes:
            self.ways.setdefault(route[-1], []).append(route)
        self.operations = list(self.ways)[len(calendar.names) :]
        #: The routes to jobs that have several, and the groups of routes of which any will do.
        self.alternatives = [route for route in self.routes if len(self.ways[route[-1]]) > 1]
        groups = dict.fromkeys([self.entries, *(gate.routes for gate in self.gates)])
        self.groups = [group for group in groups if len(group) > 1]

        self.controls = len(self.ways) + len(self.alternatives) + len(self.groups)
        self.size = (self.controls + len(self.lives) + 1) * calendar.count + 1
        #: The size, with each knot of an interpolated hazard counted as a variable.
        self.work = self.size + MOST_KNOTS * len(self.interpolated) * calendar.count
        weight = self.work + sum(map(len, self.groups)) * calendar.count // 4
        subject, advice = f"The NLP has {self.size:,} variables", "Use the method search."
        if weight > MAX_VARIABLES:
            raise TooLargeError(f"{subject}, or rows and terms to match, past its limit. {advice}")
        require_memory(_BYTES_PER_VARIABLE * weight, subject, advice)

    def point(self, plan: Plan) -> Floats:
        """The value of each variable, in the order of `variables`, with the exact hazards."""
        calendar = self.calendar
        controls = np.zeros((self.controls, calendar.count))
        for date, mask in plan.items():
            taken: dict[str | None, Route] = {None: ()}
            for job, source in calendar.trees.tree(mask, date).items():
                taken[job] = (*taken[source], job)
            used = set(taken.values())
            controls[:, date] = [
                *(job in taken for job in self.ways),
                *(route in used for route in self.alternatives),
                *(not used.isdisjoint(group) for group in self.groups),
            ]
        course = calendar.course(plan)
        pairs = zip(self.lives, course.last, strict=True)
        ages = [life.wear.age(last, calendar.periods) / life.scale for life, last in pairs]
        return np.concatenate([controls.ravel(), *ages, [0.0], course.hazard.sum(axis=0).cumsum()])


def build(layout: Layout) -> pyo.ConcreteModel:
    calendar = layout.calendar
    lp = pyo.ConcreteModel("outages")
    _add_variables(lp, layout)
    controls = _add_tree(lp, layout)
    hazards = _add_dynamics(lp, layout)
    _add_profit(lp, layout, controls, hazards)
    lp.warm_start = pyo.Param(initialize=False, mutable=True, within=pyo.Any)
    lp.scaling_factor = pyo.Suffix()
    lp.scaling_factor[lp.profit] = 1 / _typical_amount(calendar)
    return lp


def _typical_amount(calendar: Calendar) -> float:
    """The price of a full outage, or else the expected loss with no outage."""
    price = np.abs(calendar.price(calendar.everything)).mean()
    failure = -np.expm1(-calendar.course({}).hazard.sum())
    return float(price or calendar.loss_cost.mean() * failure) or 1.0


def variables(lp: Any) -> list[Any]:
    """Ours, in the order of a point."""
    return [v for name in _VARIABLES for v in getattr(lp, name, {}).values()]


def bounds(layout: Layout) -> Floats:
    """The lower and the upper bound of each variable. They are equal where it is fixed."""
    calendar = layout.calendar
    point = layout.point(calendar.fixed)
    free = np.tile(calendar.is_open, layout.controls)
    oldest = [life.wear.oldest_allowed() / life.scale for life in layout.lives]
    lower, upper = np.full((2, layout.size), [[-math.inf], [math.inf]])
    lower[: len(free)] = np.where(free, 0.0, point[: len(free)])
    upper[: len(free)] = np.where(free, 1.0, point[: len(free)])
    upper[len(free) : -calendar.count - 1] = np.concatenate(oldest)
    # Never reached by a solution, but it keeps survival from exploding on the way to one.
    lower[-calendar.count :] = -1.0
    lower[-calendar.count - 1] = upper[-calendar.count - 1] = 0.0
    return np.array([lower, upper])


def load(lp: Any, point: Floats) -> None:
    for variable, value in zip(variables(lp), point.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


def replacements(lp: Any) -> Floats:
    """By part and period."""
    return np.array([v.value for v in lp.replace.values()]).reshape(len(lp.parts), -1)


def _add_variables(lp: Any, layout: Layout) -> None:
    calendar = layout.calendar
    lp.periods = pyo.RangeSet(0, calendar.count - 1)
    lp.parts = pyo.Set(initialize=calendar.names)
    lp.operations = pyo.Set(initialize=layout.operations)
    lp.scale = pyo.Param(
        lp.parts,
        initialize={n: life.scale for n, life in zip(calendar.names, layout.lives, strict=True)},
    )
    lp.replace = pyo.Var(lp.parts, lp.periods, doc="1 if the part is replaced")
    lp.dismantle = pyo.Var(lp.operations, lp.periods, doc="1 if the operation is done")
    lp.route = pyo.Var(range(len(layout.alternatives)), lp.periods, doc="1 if this way in is taken")
    lp.either = pyo.Var(range(len(layout.groups)), lp.periods, doc="1 if any of some routes is")
    lp.age = pyo.Var(lp.parts, lp.periods, doc="After the outage, in multiples of `scale`")
    lp.hazard = pyo.Var(range(calendar.count + 1), doc="Summed over all earlier periods")
    for variable, lower, upper in zip(variables(lp), *bounds(layout).tolist(), strict=True):
        variable.bounds = lower, upper
        if lower == upper:
            variable.fix(lower)
    load(lp, layout.point(calendar.repaired({})))


def _add_tree(lp: Any, layout: Layout) -> _Controls:
    """Tie the controls together."""

    def by_period(variable: Any, key: Any) -> list[Any]:
        return [variable[key, k] for k in lp.periods]

    done = {j: by_period(lp.replace if j in lp.parts else lp.dismantle, j) for j in layout.ways}
    taken = {route: done[route[-1]] for route in layout.routes}
    taken |= {route: by_period(lp.route, i) for i, route in enumerate(layout.alternatives)}
    either = {group: by_period(lp.either, i) for i, group in enumerate(layout.groups)}
    onward = {route: [r for r in layout.routes if r[:-1] == route] for route in layout.routes}
    lp.access, lp.purpose, lp.one_way, lp.any_of = (pyo.ConstraintList() for _ in range(4))
    for k in layout.calendar.open.tolist():
        for route, following in onward.items():
            own, later = taken[route][k], [taken[other][k] for other in following]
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
    lives = dict(zip(lp.parts, layout.lives, strict=True))
    hazards = [
        sum(life.in_period(lp.age[part, k], k) for part, life in lives.items()) for k in lp.periods
    ]

    def jump(lp: Any, part: str, k: int) -> Any:
        life = lives[part]
        before = (
            lp.age[part, k - 1] + life.usage.item(k - 1) if k else life.wear.start_age / life.scale
        )
        return lp.age[part, k] == (1 - lp.replace[part, k]) * before

    def risk(lp: Any, k: int) -> Any:
        return lp.hazard[k + 1] == lp.hazard[k] + hazards[k]

    lp.jump = pyo.Constraint(lp.parts, lp.periods, rule=jump)
    lp.risk = pyo.Constraint(lp.periods, rule=risk)
    lp.survival = pyo.Expression(lp.hazard.index_set(), rule=lambda lp, k: pyo.exp(-lp.hazard[k]))
    return hazards


def _add_profit(lp: Any, layout: Layout, controls: _Controls, hazards: list[Any]) -> None:
    calendar, model = layout.calendar, layout.calendar.model
    arcs = {r: calendar.trees.costs[r[-1]][r[-2] if len(r) > 1 else None] for r in layout.routes}
    surcharges = _surcharges(layout)
    is_loss_great = calendar.loss_cost.max() > _GREAT_LOSS * _typical_amount(calendar)

    def cost(lp: Any, k: int) -> Any:
        work = sum(costs.item(k) * controls[route,][k] for route, costs in arcs.items())
        return work + calendar.setup_cost.item(k) * lp.outage[k]

    def downtime(lp: Any, k: int) -> Any:
        return sum(gate.duration * controls[gate.routes][k] for gate in layout.gates)

    def lost_revenue(lp: Any, k: int) -> Any:
        pairs = zip(layout.gates, surcharges[:, k].tolist(), strict=True)
        extra = sum(amount * controls[gate.routes][k] for gate, amount in pairs if amount)
        return calendar.revenue_rate.item(k) * lp.downtime[k] + extra

    def failure(k: int) -> Any:
        """The probability of the failure in period k. The first form has fewer derivatives."""
        if not is_loss_great:
            return lp.survival[k] - lp.survival[k + 1]
        half = pyo.tanh(hazards[k] / 2)
        return lp.survival[k] * 2 * half / (1 + half)  # 1 - exp(-hazard), with all its digits

    def flow(k: int) -> Any:
        cash = calendar.revenue_rate.item(k) * model.step - lp.lost_revenue[k] - lp.cost[k]
        return lp.survival[k] * cash - calendar.loss_cost.item(k) * failure(k)

    lp.outage = pyo.Expression(lp.periods, rule=lambda _, k: controls[layout.entries][k])
    lp.cost = pyo.Expression(lp.periods, rule=cost)
    lp.downtime = pyo.Expression(lp.periods, rule=downtime)
    lp.lost_revenue = pyo.Expression(lp.periods, rule=lost_revenue)
    lp.expected_profit = pyo.Expression(
        expr=sum(calendar.discounts.item(k) * flow(k) for k in lp.periods)
    )
    lp.profit = pyo.Objective(expr=lp.expected_profit, sense=pyo.maximize)


def _surcharges(layout: Layout) -> Floats:
    """By gate and period, the revenue that the gate loses beyond its duration at the period's rate.

    Gates follow one another in time, so each covers a known stretch after the outage's start.
    """
    calendar = layout.calendar
    times = np.cumsum([0.0, *(gate.duration for gate in layout.gates)]).tolist()
    until = [calendar.lost_revenue(time) - calendar.lost_revenue(time, "start") for time in times]
    return np.diff(until, axis=0)
