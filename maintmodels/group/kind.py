"""Name, evaluate, simulate and restore the policies of a group."""

import math
from typing import Any

import numpy as np

from maintmodels.core import dispatch
from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.core.options import SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.protocols import Kind, ModuleMethod
from maintmodels.core.validation import FieldError, brief, checked, positive
from maintmodels.group.dynamics import GroupProcess, GroupValues
from maintmodels.group.model import Group
from maintmodels.group.policy import AgeRule, FunctionPolicy, GreedyPolicy, GroupPolicy
from maintmodels.group.simulate import GroupSimulator


class GroupKind(Kind[Group]):
    methods = (
        ModuleMethod("auto", "group.value_iteration"),
        ModuleMethod("value-iteration", "group.value_iteration"),
    )
    policy_names = ("run-to-failure", "age")
    tolerance = 1e-4
    plot_modules = ("group.plots", "core.history_plots")

    def baselines(self, model: Group) -> tuple[str, ...]:
        process = GroupProcess(model)
        if process.parts > 1 and process.least_stop:
            return self.policy_names
        return ("run-to-failure",)

    def as_policy(
        self, model: Group, given: Any, goal: SolveOptions, /, **options: Any
    ) -> GroupPolicy:
        process = GroupProcess(model)
        name = given if isinstance(given, str) else None
        if unknown := [key for key in options if (name, key) != ("age", "limit")]:
            raise FieldError(unknown[0], "unknown option; only the policy age has one, `limit`.")
        if name == "run-to-failure":
            return AgeRule(process, math.inf)
        if name == "age" and options:
            return AgeRule(process, checked("limit", positive, options["limit"]))
        if name == "age":
            return AgeRule(process, _best_age(model, goal))
        if callable(given):
            return FunctionPolicy(process, given)
        raise FieldError("policy", f"must be a name, a result or a function, not {brief(given)}.")

    def exact_value(self, model: Group, policy: Policy[Any], goal: SolveOptions) -> float | None:
        """Known for a rule by age, and for the best policy of one part, which is such a rule."""
        own = _on(model, policy)
        if isinstance(own, GreedyPolicy) and own.is_age_rule:
            own = AgeRule(GroupProcess(model), own.wait_when_new)
        if isinstance(own, AgeRule) and own.is_separable:
            return own.start_value()
        return None

    def simulator(self, model: Group, policy: Policy[Any], horizon: float | None) -> GroupSimulator:
        return GroupSimulator(GroupProcess(model), _on(model, policy), horizon)

    def tables(self, model: Group, counts: dict[str, Floats]) -> dict[str, Any]:
        rates = {key: count / counts["time"] for key, count in counts.items()}
        parts = {
            "part": list(model.position_of),
            "failures_per_time": rates["failures"],
            "replacements_per_time": rates["replacements"],
        }
        totals = {
            f"{key}_per_time": [rates[key].sum()] for key in ("stops", "failures", "replacements")
        }
        return {"parts": parts, "totals": totals}

    def restore(self, model: Group, header: dict[str, Any], arrays: dict[str, Any]) -> GroupPolicy:
        process = GroupProcess(model)
        if "limit" in header:
            return AgeRule(process, header["limit"] or math.inf)
        knots, values, waits = (arrays[key].astype(float) for key in ("knots", "values", "waits"))
        size = math.comb(len(knots) + process.parts - 2, process.parts - 1)
        is_rising = knots.ndim == 1 and len(knots) > 2 and knots[0] == 0 < np.diff(knots).min()
        if not is_rising or not values.shape == waits.shape == (size,):
            raise ValueError("the grid does not fit the model")
        gain, is_curved = float(header["gain"]), bool(header["is_curved"])
        return GreedyPolicy(GroupValues(process, knots, gain, values, is_curved), waits)


KIND = GroupKind()


def _best_age(model: Group, goal: SolveOptions) -> float:
    """The limit of classical age replacement, for one new part that pays the set-up alone."""
    policy = dispatch.solve(model.with_one_new_part(), "auto", goal).policy
    assert isinstance(policy, GroupPolicy)
    return policy.wait_when_new


def _on(model: Group, policy: Policy[Any]) -> GroupPolicy:
    """A policy that was made for other costs or another life goes on deciding as it did."""
    if not isinstance(policy, GroupPolicy) or policy.process.parts != len(model.parts):
        raise InputError(f"The policy {policy!r} is not one for a group of {len(model.parts)}.")
    if isinstance(policy, AgeRule):
        return AgeRule(GroupProcess(model), policy.limit)
    if isinstance(policy, FunctionPolicy):
        return FunctionPolicy(GroupProcess(model), policy.rule)
    return policy
