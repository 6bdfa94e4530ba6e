"""Run one back end: with its options, on the scaled problem, within the time that is left.

A setting wins over a raw option, and a raw option over the tuned ones that each run is given.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from maintmodels.core.limits import usable_cores
from maintmodels.core.options import Settings
from maintmodels.solvers import adapters, checks, scaling
from maintmodels.solvers.adapters import Answer, BadOption, Job, folded
from maintmodels.solvers.problem import Problem
from maintmodels.solvers.profiles import Profile, SettingName, shipped_configuration

#: Every shipped back end takes seeds up to this.
_SEEDS = 2_000_000_000
#: The feasibility tolerance of the LPs within branch and bound. A smaller cost may be ignored.
_SMALLEST_COST = 1e-7
#: Without presolve a run may never end, so one that only confirms an answer may take this many
#: times as long as the answer did.
_PATIENCE = 5


class Attempts:
    """The runs of one back end for one solve, which share their deadline and their notes."""

    def __init__(self, name: str, profile: Profile, settings: Settings, started: float) -> None:
        self.name = name
        self.profile = profile
        self.notes: list[str] = []
        self.gap = float(settings.gap or 0)
        self._options = dict(settings.options)
        self.time_limit = self._raw_time_limit()
        if settings.time_limit is not None:
            self.time_limit = min(self.time_limit, float(settings.time_limit))
        self._deadline = started + self.time_limit
        self._first_run = time.monotonic()
        self._extra_seconds: float | None = None
        self._spell(settings)

    def run(
        self,
        problem: Problem,
        tuned: Mapping[str, Any],
        *,
        factor: float | None = None,
        is_extra: bool = False,
        no_presolve: bool = False,
    ) -> Answer:
        """One run, in the model's units, with the solver's tolerances taken off its bound.

        `factor` scales the objective. A run that `is_extra` has only a share of the time. With
        `no_presolve`, the profile's options against presolve win even over the user's.
        """
        adapter = adapters.load(self.profile)
        seconds = self.seconds_left()
        if is_extra:
            if self._extra_seconds is None:
                self._extra_seconds = _PATIENCE * max(time.monotonic() - self._first_run, 2)
            seconds = min(seconds, self._extra_seconds)
        if seconds <= 0:
            adapter.probe(self.name, self.profile)
            return Answer("limit", "time limit reached before the solver started")

        options = _overlaid(self._options, self.profile.no_presolve if no_presolve else {})
        if seconds < math.inf and (key := self.profile.settings.get("time_limit")):
            options[key] = math.ceil(min(seconds, 2e6)) if self.profile.whole_seconds else seconds
        options = _overlaid(tuned, options)
        if adapters.is_in_objective_units(options):
            factor = 1.0
        scaled = scaling.scaled(problem, factor or scaling.first_factor(problem))

        answer = adapter.solve(Job(self.name, self.profile, scaled, options, seconds))
        if answer.status in ("feasible", "failed") and self.seconds_left() <= 0:
            answer = replace(answer, status="limit")  # some solvers don't say why they stopped
        return scaling.unscaled(self._with_margin(scaled, answer), scaled)

    def verified(self, problem: Problem, answer: Answer) -> Answer:
        return checks.verified(problem, answer, self.profile, self.gap)

    def check_by_lp(self, problem: Problem) -> Answer:
        """Solve an LP that checks this back end's answer, by HiGHS with no presolve."""
        profile = shipped_configuration().profile("highs")
        settings = Settings(time_limit=max(self.seconds_left(), 0))
        highs = Attempts("highs", profile, settings, time.monotonic())
        answer = highs.run(problem, profile.strict, no_presolve=True)
        if answer.status == "failed":  # simplex may, where interior point does not
            answer = highs.run(problem, profile.defaults["lp"], no_presolve=True)
        if answer.status == "interrupted":
            raise KeyboardInterrupt
        return answer

    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def _with_margin(self, problem: Problem, answer: Answer) -> Answer:
        """Branch and bound drops nodes that could gain less than its tolerances."""
        if answer.bound is None or not math.isfinite(answer.bound):
            return replace(answer, bound=None)
        margin = self.profile.bound_tolerance + self.profile.precision * abs(answer.bound)
        if answer.values is not None:
            cost = problem.sign * problem.cost
            least = max(_SMALLEST_COST, 1e-3 * self.profile.precision * problem.largest_cost)
            ignored = (cost != 0) & (abs(cost) < least) & (problem.hessian.diagonal() == 0)
            ends = np.where(cost > 0, problem.lower, problem.upper)
            margin += cost[ignored] @ (problem.rounded(answer.values) - ends)[ignored]
        return replace(answer, bound=answer.bound - problem.sign * margin, margin=margin)

    def _spell(self, settings: Settings) -> None:
        """Add the settings to the options, in the solver's words. Note those that it lacks."""
        name, profile = self.name, self.profile
        wanted: dict[SettingName, float] = {}
        if settings.gap is not None:
            wanted["gap"] = float(settings.gap)
        if settings.threads is not None:
            # HiGHS would start them all, and they spin as they wait. Gurobi refuses over 1,024.
            wanted["threads"] = min(int(settings.threads), usable_cores())
        if settings.seed is not None:
            wanted["seed"] = int(settings.seed) % _SEEDS + profile.lowest_seed
        for setting, value in wanted.items():
            if key := profile.settings.get(setting):
                for raw in self._take(key):
                    self.notes.append(f"The option {raw} gave way to the setting {setting}.")
                self._options[key] = value
            else:
                self.notes.append(f"{name} has no known option for {setting}, so it was not used.")
        if self.time_limit < math.inf:
            if not profile.settings.get("time_limit"):
                self.notes.append(f"{name} has no known option for time_limit, and may overrun it.")
            elif profile.whole_seconds and self.time_limit % 1:
                self.notes.append(f"{name} counts whole seconds, so time_limit was rounded up.")

    def _take(self, key: str) -> dict[str, Any]:
        """Remove and return the raw options that spell this key."""
        return {
            raw: self._options.pop(raw) for raw in list(self._options) if folded(raw) == folded(key)
        }

    def _raw_time_limit(self) -> float:
        """A time limit given as a raw option is the user's too, so no retry may renew it."""
        for key, value in self._take(self.profile.settings.get("time_limit", "")).items():
            try:
                if float(value) >= 0:
                    return float(value)
            except (TypeError, ValueError):
                pass
            raise BadOption(key, f"expected seconds, 0 or more; got {value!r}.")
        return math.inf


def _overlaid(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    taken = set(map(folded, over))
    return {key: value for key, value in under.items() if folded(key) not in taken} | dict(over)
