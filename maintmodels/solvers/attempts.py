"""Run one back end on a scaled problem, within the time that is left."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from maintmodels.core.options import Settings
from maintmodels.solvers import adapters, scaling
from maintmodels.solvers.adapters import Answer, Job
from maintmodels.solvers.options import Plan
from maintmodels.solvers.problem import Problem
from maintmodels.solvers.profiles import shipped_profile

#: The feasibility tolerance of the LPs within branch and bound. A smaller cost may be ignored.
_SMALLEST_COST = 1e-7
#: Without presolve a run may never end, so one that only confirms an answer may take this many
#: times as long as the answer did.
_PATIENCE = 5


class Attempts:
    """The runs of one back end for one solve."""

    def __init__(self, name: str, plan: Plan) -> None:
        self.name, self.plan, self.profile = name, plan, plan.profile
        self._started = time.monotonic()
        self._extra_seconds: float | None = None

    def run(
        self,
        problem: Problem,
        tuned: Mapping[str, Any],
        *,
        factor: float | None = None,
        is_extra: bool = False,
        insists: bool = False,
    ) -> Answer:
        """One run, in the model's units, with the solver's tolerances taken off its bound.

        `factor` scales the objective. A run that `is_extra` has only a share of the time. With
        `insists`, the profile's options against presolve win over the user's.
        """
        adapter = adapters.load(self.profile)
        seconds = self.plan.seconds_left()
        if is_extra:
            seconds = min(seconds, self._patience())
        if seconds <= 0:
            adapter.probe(self.name, self.profile)
            return Answer("limit", "time limit reached before the solver started")
        options = self.plan.options(tuned, seconds, self.profile.no_presolve if insists else {})
        if scaling.is_in_objective_units(options):
            factor = 1.0
        given = scaling.scaled(problem, factor or scaling.first_factor(problem))
        answer = adapter.solve(Job(self.name, self.profile, given, options, seconds))
        if answer.status in ("feasible", "failed") and self.plan.seconds_left() <= 0:
            answer = replace(answer, status="limit")  # some solvers don't say why they stopped
        return scaling.unscaled(self._with_margin(given, answer), given)

    def check_by_lp(self, problem: Problem) -> Answer:
        """Solve an LP that checks this back end's answer, by HiGHS with no presolve."""
        profile = shipped_profile("highs")
        left = max(self.plan.seconds_left(), 0)
        plan = Plan("highs", profile, Settings(time_limit=left), time.monotonic())
        highs = Attempts("highs", plan)
        answer = highs.run(problem, profile.no_presolve | profile.strict)
        if answer.status == "failed":  # simplex may, where interior point does not
            answer = highs.run(problem, profile.defaults["lp"] | profile.no_presolve)
        if answer.status == "interrupted":
            raise KeyboardInterrupt
        return answer

    def _patience(self) -> float:
        if self._extra_seconds is None:
            self._extra_seconds = _PATIENCE * max(time.monotonic() - self._started, 2)
        return self._extra_seconds

    def _with_margin(self, problem: Problem, answer: Answer) -> Answer:
        """Branch and bound drops nodes that could gain less than its tolerances."""
        if answer.bound is None or not math.isfinite(answer.bound):
            return replace(answer, bound=None)
        margin = self.profile.bound_tolerance + self.profile.precision * abs(answer.bound)
        if answer.values is not None:
            cost = problem.sign * problem.cost
            least = max(_SMALLEST_COST, 1e-3 * self.profile.precision * problem.largest_cost)
            faint = (cost != 0) & (abs(cost) < least) & (problem.hessian.diagonal() == 0)
            ends = np.where(cost > 0, problem.lower, problem.upper)
            margin += cost[faint] @ (problem.rounded(answer.values) - ends)[faint]
        return replace(answer, bound=answer.bound - problem.sign * margin, margin=margin)
