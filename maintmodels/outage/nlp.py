"""From the relaxed outage problem on Ipopt to a plan that can be carried out.

The problem is not convex, so Ipopt starts from the plan of the discrete search. Its controls are
rounded, local search improves the dates and scopes, and the 0/1 plan is priced exactly.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from maintmodels import solvers
from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InfeasibleError, SolverError, UnboundedError
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import Flag
from maintmodels.formulations import outage_nlp
from maintmodels.formulations.outage_nlp import Layout
from maintmodels.outage import results, rounding, search, under_rules
from maintmodels.outage.dynamics import Calendar, Plan
from maintmodels.outage.incumbent import Incumbent, while_there_is_time
from maintmodels.outage.model import Outage
from maintmodels.outage.rules import Rules, remember_as_built
from maintmodels.solvers import Outcome, backend

#: Building and differentiating can't be cut short, so they are not begun with less time than this.
_SECONDS_PER_VARIABLE = 2e-4


class Options(search.Options):
    #: "cold" starts Ipopt from no outage and from one in every period, with no discrete search.
    start: Literal["search", "cold"] = "search"
    #: Whether local search follows the rounding.
    polish: Flag = True


@dataclass(frozen=True)
class Origin(backend.Origin):
    layout: Layout
    options: Options

    def solve(self, lp: Any, goal: SolveOptions) -> Result:
        return _Run(self.layout, self.options, goal, Rules(lp, self.layout)).result()


def formulate(model: Outage, options: Options) -> Any:
    layout = Layout(Calendar(model))
    with backend.building():
        lp = outage_nlp.build(layout)
    lp.maintmodels_origin = Origin(layout, options)
    remember_as_built(lp)
    return lp


def solve(model: Outage, goal: SolveOptions, options: Options) -> Result:
    return _Run(Layout(Calendar(model)), options, goal, None).result()


class _Run:
    """One solve. `rules` are there for a program that a user has had in hand."""

    def __init__(
        self, layout: Layout, options: Options, goal: SolveOptions, rules: Rules | None
    ) -> None:
        self.layout, self.calendar = layout, layout.calendar
        self.options, self.rules = options, rules
        self.goal = replace(goal, settings=replace(goal.settings, seed=None))  # the search has it
        self.notes: list[str] = []
        self.details: dict[str, Any] = {}
        #: The plans that Ipopt's controls round to.
        self.rounded: list[Plan] = []
        self.solver: str | None = None
        self.refusal: InfeasibleError | None = None

    def result(self) -> Result:
        calendar, goal, options, rules = self.calendar, self.goal, self.options, self.rules
        solvers.check(goal.solver, ["nlp"])
        found, baseline = search.begin(calendar, goal)
        judge = rules if rules is not None and rules.are_changed else None
        best = Incumbent(calendar, goal.timer, judge)
        with while_there_is_time(goal.timer):
            if options.start == "search":
                search.Search(found, options.mesh, goal.seed).run()
                best.consider(found.plan)
                if judge is not None:
                    under_rules.search(best, found.plan, options.mesh, goal.seed)
            start = best.plan
            self._relax(best)
            if options.polish and judge is not None:
                for plan in (plan for plan in self.rounded if plan != start):
                    under_rules.improve(best, plan)
            elif options.polish and (best.plan is not start or options.start == "cold"):
                search.Search(best, options.mesh, goal.seed).improve()
        if options.polish or not self.rounded:
            best.consider(found.plan)
        plan, holds = (best.plan, True) if rules is None else self._settle(rules, best)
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

    def _starts(self, plan: Plan) -> list[Floats]:
        """The search's plan; or from cold, that with no free outage and that with all of them.

        With no outage a failure may be all but sure, and then Ipopt sees no way to go.
        """
        calendar, point = self.calendar, self.layout.point(plan)
        if self.options.start == "search":
            return [point]
        point[-calendar.count :] = 0.0  # the hazards: at first, every period counts in full
        busiest = dict.fromkeys(calendar.open.tolist(), calendar.everything) | calendar.fixed
        return [point, self.layout.point(busiest)]

    def _relax(self, best: Incumbent) -> None:
        """Run Ipopt, and offer its rounded controls. If it fails, the search's plan is kept."""
        timer, layout = self.goal.timer, self.layout
        if timer.remaining is not None and timer.remaining < _SECONDS_PER_VARIABLE * layout.work:
            self.notes.append("There was no time for Ipopt. This is the plan of the search.")
            timer.interrupted = True
            return
        with timer.waiting("formulating"), backend.building():
            lp = self.rules.lp if self.rules else outage_nlp.build(layout)
        lp.warm_start = self.options.start == "search"
        errors = []
        for point in self._starts(best.plan):
            outage_nlp.load(lp, point)
            try:
                outcome = backend.run(lp, self.goal)
            except (SolverError, InfeasibleError, UnboundedError) as error:
                errors.append(error)
            else:
                self._round(outcome, lp, best)
        if self.solver is None:
            self._explain(errors[0])

    def _round(self, outcome: Outcome, lp: Any, best: Incumbent) -> None:
        """The details are those of the run that gave the best plan, or else of the first."""
        controls = outage_nlp.replacements(lp)
        plans = rounding.plans(self.calendar, controls)
        self.rounded += [plan for plan in plans if plan not in self.rounded]
        self.solver = outcome.solver
        notes = list(outcome.notes)
        if outcome.status == "limit":
            self.goal.timer.interrupted |= any("Interrupted" in note for note in outcome.notes)
            notes.append(f"Ipopt had not converged ({outcome.raw_status}).")
        self.notes += [note for note in notes if note not in self.notes]
        if isinstance(self.goal, backend.Solved):  # the user's solution stands, however poor
            best.restart(plans[0])
        taken = [best.consider(plan) for plan in plans]
        if any(taken) or not self.details:
            distance = np.minimum(controls, 1 - controls)
            self.details = {
                "relaxed_value": outcome.objective,
                "fractional_controls": int((distance > rounding.WHOLE_WITHIN).sum()),
                "largest_fraction": round(float(distance.max()), 6),
            }

    def _explain(self, error: Exception) -> None:
        """Why Ipopt gave nothing. Variables of the user's own have no values without it."""
        if isinstance(error, InfeasibleError):
            self.refusal = error
        elif self.rules and self.rules.has_own_variables and not self.goal.timer.expired:
            raise error
        reason = str(error).partition("\n")[0]
        self.notes.append(f"Ipopt found no solution, so this is the search's plan. {reason}")

    def _settle(self, rules: Rules, best: Incumbent) -> tuple[Plan, bool]:
        """The first plan that keeps every constraint, or else the best. It is left in `lp`."""
        plan = best.plan
        if broken := rules.broken(plan, self.goal):
            kept = (other for other in self.rounded if not rules.broken(other, self.goal))
            plan = next(kept, plan)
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
