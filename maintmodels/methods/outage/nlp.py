"""From the relaxed outage problem on Ipopt to a plan that can be carried out.

The problem is not convex, so Ipopt starts from the plan of the discrete search. Its controls are
rounded, local search improves the dates and scopes, and the 0/1 plan is priced exactly.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from maintmodels import solvers
from maintmodels.arrays import Floats
from maintmodels.errors import InfeasibleError, SolverError, UnboundedError
from maintmodels.formulations import outage_nlp
from maintmodels.formulations.outage_nlp import Layout
from maintmodels.methods import backend
from maintmodels.methods.goal import Goal
from maintmodels.methods.outage import results, search, under_rules
from maintmodels.methods.outage.incumbent import Incumbent, while_there_is_time
from maintmodels.methods.outage.rules import Rules
from maintmodels.methods.result import Result
from maintmodels.models.outage import Outage
from maintmodels.processes.calendar import Calendar, Plan
from maintmodels.validation import Flag

#: A control further than this from 0 and 1 is fractional.
_WHOLE_WITHIN = 1e-4
#: Building and differentiating can't be cut short, so they are not begun with less time than this.
_SECONDS_PER_VARIABLE = 2e-4


class Options(search.Options):
    #: "cold" starts Ipopt from no outage at all, and not from the discrete search.
    start: Literal["search", "cold"] = "search"
    #: Whether local search follows the rounding.
    polish: Flag = True


@dataclass(frozen=True)
class Origin(backend.Origin):
    layout: Layout
    options: Options
    #: The names of the constraints that the program was built with.
    own_rows: frozenset[str]

    def solve(self, lp: Any, goal: Goal) -> Result:
        return _Run(self.layout, self.options, goal, Rules(lp, self.layout, self.own_rows)).result()


def formulate(model: Outage, options: Options) -> Any:
    layout = Layout(Calendar(model))
    with backend.building():
        lp = outage_nlp.build(layout)
    lp._origin = Origin(layout, options, frozenset(lp.component_map()))
    return lp


def solve(model: Outage, goal: Goal, options: Options) -> Result:
    return _Run(Layout(Calendar(model)), options, goal, None).result()


class _Run:
    """One solve. `rules` are there for a program that a user has had in hand."""

    def __init__(self, layout: Layout, options: Options, goal: Goal, rules: Rules | None) -> None:
        self.layout, self.calendar = layout, layout.calendar
        self.options, self.rules = options, rules
        self.goal = replace(goal, settings=replace(goal.settings, seed=None))  # the search has it
        self.notes: list[str] = []
        self.details: dict[str, Any] = {}
        self.solver: str | None = None
        self.refusal: InfeasibleError | None = None

    def result(self) -> Result:
        calendar, goal, options, rules = self.calendar, self.goal, self.options, self.rules
        solvers.check(goal.solver, ["nlp"])
        found, baseline = search.begin(calendar, goal)
        judge = rules if rules is not None and rules.are_changed else None
        best = Incumbent(calendar, goal.watch, judge)
        rounded: list[Plan] = []
        with while_there_is_time(goal.watch):
            if options.start == "search":
                search.Search(found, options.mesh, goal.seed).run()
                best.consider(found.plan)
                if judge is not None:
                    under_rules.search(best, found.plan, options.mesh, goal.seed)
            start = best.plan
            rounded = self._relax(start)
            best.offer(rounded)
            if options.polish and judge is not None:
                for plan in (plan for plan in rounded if plan != start):
                    under_rules.improve(best, plan)
            elif options.polish and (best.plan is not start or options.start == "cold"):
                search.Search(best, options.mesh, goal.seed).improve()
        if options.polish or not rounded:
            best.consider(found.plan)
        plan, holds = (best.plan, True) if rules is None else self._settle(rules, best, rounded)
        result = results.of_plan(
            calendar,
            plan,
            baseline,
            goal,
            method="nlp" if self.solver else "search",
            solver=self.solver,
            details=self.details,
            notes=self.notes,
        )
        is_bound = holds and not (rules and rules.has_own_objective)
        return result if is_bound else replace(result, lower=None)

    def _relax(self, start: Plan) -> list[Plan]:
        """Run Ipopt, and round its controls. If it fails, the search's plan is not to be lost."""
        watch, layout = self.goal.watch, self.layout
        if watch.remaining is not None and watch.remaining < _SECONDS_PER_VARIABLE * layout.size:
            self.notes.append("There was no time for Ipopt. This is the plan of the search.")
            watch.interrupted = True
            return []
        with watch.waiting("formulating"), backend.building():
            lp = self.rules.lp if self.rules else outage_nlp.build(layout)
        outage_nlp.load(lp, layout.point(start))
        lp.warm_start = self.options.start == "search"
        try:
            outcome = backend.run(lp, self.goal)
        except (SolverError, InfeasibleError, UnboundedError) as error:
            if isinstance(error, InfeasibleError):
                self.refusal = error
            elif self.rules is not None and self.rules.has_own_variables and not watch.expired:
                raise
            reason = str(error).partition("\n")[0]
            self.notes.append(f"Ipopt found no solution, so this is the search's plan. {reason}")
            return []
        self.solver = outcome.solver
        self.notes += outcome.notes
        if outcome.status == "limit":
            watch.interrupted |= any("Interrupted" in note for note in outcome.notes)
            self.notes.append(f"Ipopt had not converged ({outcome.raw_status}).")
        controls = outage_nlp.replacements(lp)
        distance = np.minimum(controls, 1 - controls)
        self.details = {
            "relaxed_value": outcome.objective,
            "fractional_controls": int((distance > _WHOLE_WITHIN).sum()),
            "largest_fraction": round(float(distance.max()), 6),
        }
        return _roundings(self.calendar, controls)

    def _settle(self, rules: Rules, best: Incumbent, rounded: list[Plan]) -> tuple[Plan, bool]:
        """The first plan that keeps every constraint, or else the best. It is left in `lp`."""
        plan = best.plan
        if broken := rules.broken(plan, self.goal):
            plan = next((other for other in rounded if not rules.broken(other, self.goal)), plan)
            broken = rules.broken(plan, self.goal)
        if broken:
            if self.refusal is not None:
                raise self.refusal
            listed = ", ".join(broken[:5]) + ", ..." * (len(broken) > 5)
            self.notes.append(
                f"No 0/1 plan was found that keeps every rule. This one breaks {listed}."
            )
        if rules.has_own_objective:
            self.notes.append(
                "The objective was changed. The value is the plan's own in the model."
            )
        self.details["rules_hold"] = not broken
        return plan, not broken


def _roundings(calendar: Calendar, controls: Floats) -> list[Plan]:
    """To the nearest; and by running sums, which gather a replacement that is spread thin."""
    sums = np.floor(controls.cumsum(axis=1) + 0.5)
    plans = []
    for chosen in (controls > 0.5, np.diff(sums, axis=1, prepend=0) > 0):
        plan = {
            date: calendar.completed(sum(1 << i for i in np.flatnonzero(chosen[:, date]).tolist()))
            for date in np.flatnonzero(chosen.any(axis=0) & calendar.is_open).tolist()
        }
        if (plan := calendar.repaired(plan)) not in plans:
            plans.append(plan)
    return plans
