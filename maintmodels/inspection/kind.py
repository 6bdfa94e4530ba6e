"""How the inspection model's policies are named, evaluated, simulated and restored."""

import math
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.cutoff import cutoff_of
from maintmodels.core.errors import InputError, TooLargeError, suggest
from maintmodels.core.monte_carlo import BLOCK_RUNS, Batch, DeadEndError
from maintmodels.core.options import SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.protocols import Kind, ModuleMethod
from maintmodels.core.result import Sense
from maintmodels.core.validation import FieldError, brief, checked, counting
from maintmodels.inspection.automatic import form_of, policy_from, solve_from
from maintmodels.inspection.model import Inspection
from maintmodels.inspection.observed_form import ObservedForm
from maintmodels.inspection.policy import (
    CalendarPolicy,
    FunctionPolicy,
    GroupedPolicy,
    InspectionPolicy,
    TablePolicy,
    side_by_side,
)
from maintmodels.inspection.pomdp_methods import POMDPMethod
from maintmodels.inspection.results import Scale, sense
from maintmodels.inspection.simulate import EVENTS, Assignment, InspectionSimulator, check_allowed
from maintmodels.mdp.process import Record
from maintmodels.system.amounts import entries, over

#: The one option of each calendar rule, in periods.
_OPTIONS = {"age": "age", "periodic": "every"}
#: A user's function is asked about every state, so it is evaluated exactly only up to so many.
_MOST_ASKED = 200_000
#: A rule is tuned on exact values up to so many states over all periods, and else on one batch.
_MOST_TUNED, _MOST_TRIALS = 200_000, 24


class InspectionKind(Kind[Inspection]):
    methods = (
        ModuleMethod("auto", "inspection.automatic"),
        ModuleMethod("backward", "inspection.automatic", infinite=False),
        POMDPMethod("incremental-pruning", "pomdp.incremental_pruning", uses_solver=True),
        POMDPMethod("alpha-min", "pomdp.alpha_min", infinite=False, uses_solver=True),
        POMDPMethod("epsilon-min", "pomdp.epsilon_min", infinite=False, uses_solver=True),
    )
    policy_names = ("run-to-failure", "never-inspect", "age", "periodic")
    plot_modules = ("inspection.plots", "core.history_plots", "system.plots")

    def baselines(self, model: Inspection) -> tuple[str, ...]:
        return ("run-to-failure", "never-inspect", "periodic")

    def as_policy(
        self, model: Inspection, given: Any, goal: SolveOptions, /, **options: Any
    ) -> InspectionPolicy:
        if isinstance(given, str) and len(model.coupled_positions) > 1:
            groups = model.uncoupled_groups
            policies = [self.as_policy(group.model, given, goal, **options) for group in groups]
            return side_by_side(model, policies)
        form, _ = form_of(model, goal)
        known = [_OPTIONS[given]] if isinstance(given, str) and given in _OPTIONS else []
        if unknown := sorted(options.keys() - set(known)):
            raise FieldError(unknown[0], f"unknown option. {suggest(unknown[0], known)}")
        if callable(given):
            return FunctionPolicy(form, given)
        if not isinstance(given, str):
            problem = f"must be a name, or a function of a state and a period; not {brief(given)}."
            raise FieldError("policy", problem)
        if given == "never-inspect":
            return solve_from(model, may_inspect=False)
        if known and not options:
            return _tuned(form, known[0], goal)
        periods = {key: checked(key, counting, value) for key, value in options.items()}
        return CalendarPolicy(form, **periods)

    def exact_value(
        self, model: Inspection, policy: Policy[Any], goal: SolveOptions
    ) -> float | None:
        groups = _assigned(model, policy, model.periods)
        if isinstance(policy, FunctionPolicy):
            form = groups[0].form
            # Over an infinite horizon, it may depend on the period in any way.
            if model.periods is None or form.largest * form.length > _MOST_ASKED:
                return None
        try:
            cost = sum(len(g.copies) * g.form.exact_cost(g.policy.joint_actions) for g in groups)
        except TooLargeError:
            return None
        check_allowed(cost)
        return Scale(model).figure(cost)

    def simulator(
        self, model: Inspection, policy: Policy[Any], horizon: float | None
    ) -> InspectionSimulator:
        groups = _assigned(model, policy, model.periods if horizon is None else int(horizon))
        for group in groups:
            group.form.check_size(alone=True)
        oldest = max(part.oldest for group in groups for part in group.form.parts)
        longest = int(min(max(40 * oldest, 400), 4000))
        cutoff = cutoff_of(model.periods, model.discount_factor, horizon, longest)
        scale = Scale(model)
        cutoff = cutoff._replace(weights=scale.rate * cutoff.weights)
        revenue = scale.rate * scale.revenue
        if horizon is not None:
            rates = over(model.revenue_rate or 0.0, 0, int(horizon))
            revenue = model.step * float(cutoff.weights @ rates)
        return InspectionSimulator(groups, cutoff, None if sense(model) == "min" else revenue)

    def tables(self, model: Inspection, counts: dict[str, Floats]) -> dict[str, Any]:
        by_period, by_part = ({key: counts[key].sum(axis) for key in EVENTS} for axis in (1, 0))
        return {
            "periods": {"period": range(len(counts["failures"])), **by_period},
            "parts": {"part": list(model.position_of), **by_part},
        }

    def restore(
        self, model: Inspection, header: dict[str, Any], arrays: dict[str, Any]
    ) -> InspectionPolicy:
        if "groups" not in header:
            return _restore_table(model, header, arrays)
        policies = []
        pairs = zip(model.uncoupled_groups, header["groups"], strict=True)
        for i, (group, own) in enumerate(pairs):
            named = {name.removeprefix(f"{i}/"): array for name, array in arrays.items()}
            policies.append(_restore_table(group.model, own, named))
        return side_by_side(model, policies)

    def sense(self, model: Inspection) -> Sense:
        return sense(model)


KIND = InspectionKind()


def _restore_table(
    model: Inspection, header: dict[str, Any], arrays: dict[str, Any]
) -> TablePolicy:
    form = ObservedForm(model)
    for part, oldest in zip(form.parts, header["oldest"], strict=True):
        part.oldest = math.inf if oldest is None else oldest
    form.check_size(alone=True)
    codes = np.split(arrays["codes"], np.cumsum(arrays["sizes"])[:-1])
    continuation = arrays.get("onward", ())
    records = [
        Record(own, continuation=continuation[t] if t < len(continuation) else None)
        for t, own in enumerate(codes)
    ]
    return policy_from(form, records)


def _assigned(model: Inspection, policy: Policy[Any], periods: int | None) -> list[Assignment]:
    """Group by group, if the policy and the model fall apart alike."""
    if not isinstance(policy, InspectionPolicy) or _terms(policy.model) != _terms(model):
        raise InputError(
            "This policy is for other parts, another step or another usage. "
            "Solve this model instead."
        )
    if isinstance(policy, GroupedPolicy):
        policies, copies = zip(*policy.groups, strict=True)
        if list(copies) == [group.copies for group in model.uncoupled_groups]:
            pairs = zip(model.uncoupled_groups, policies, strict=True)
            return [Assignment(*_fitting(g.model, own, periods), g.copies) for g, own in pairs]
    return [Assignment(*_fitting(model, policy, periods), [list(range(len(model.parts)))])]


def _fitting(
    model: Inspection, policy: InspectionPolicy, periods: int | None
) -> tuple[ObservedForm, InspectionPolicy]:
    """The stages to run a policy on. Its states must mean what this model's do."""
    if policy.model is model:
        return policy.form, policy
    form, own = form_of(model, SolveOptions())[0], policy.model
    if isinstance(policy, CalendarPolicy):
        return form, CalendarPolicy(form, policy.every, policy.age)
    if isinstance(policy, FunctionPolicy):
        return form, FunctionPolicy(form, policy.function)
    if own == model:
        return policy.form, policy
    if own.periods is not None and (periods or math.inf) > own.periods:
        raise InputError(f"This policy ends after {own.periods} periods. Solve for more.")
    if model.periods is None and model.cycle_length % own.cycle_length:
        raise InputError("This policy follows another cycle of costs. Solve this model instead.")
    return form, policy


def _terms(model: Inspection) -> list[Any]:
    return [(part.name, model.step, entries(part.usage_rate)) for part in model.parts]


def _tuned(form: ObservedForm, option: str, goal: SolveOptions) -> CalendarPolicy:
    """The best of some whole numbers of periods, the same for all parts; or never."""
    model = form.model
    ages = [part.start_age + (model.periods or math.inf) for part in form.parts]
    longest = max(min(age, part.oldest) for age, part in zip(ages, form.parts, strict=True))
    trials = np.arange(1, longest + 1)
    if len(trials) > _MOST_TRIALS:
        trials = np.unique(np.geomspace(1, longest, 2 * _MOST_TRIALS).round())

    def cost(policy: CalendarPolicy) -> float:
        if form.largest * form.length <= _MOST_TUNED:
            return form.cost_bounds(policy.joint_actions).middle
        try:
            values = KIND.simulator(model, policy, None)(Batch(goal.seed + 1, 0, BLOCK_RUNS)).values
        except DeadEndError:
            return math.inf
        return Scale(model).sign * float(values.mean())

    rules = [CalendarPolicy(form, **{option: n}) for n in (math.inf, *map(int, trials))]
    return min(rules, key=cost)
