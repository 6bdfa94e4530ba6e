"""How the inspection model's policies are named, priced, simulated and restored."""

import math
from functools import partial
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.core.cutoff import cutoff_of
from maintmodels.core.errors import InputError, TooLargeError, suggest
from maintmodels.core.monte_carlo import BLOCK_RUNS, Batch, DeadEndError
from maintmodels.core.options import SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.protocols import Kind, ModuleMethod
from maintmodels.core.result import Sense
from maintmodels.core.timer import Timer
from maintmodels.core.validation import FieldError, brief, checked, counting
from maintmodels.inspection.automatic import plant_of, policy_from, solve_from
from maintmodels.inspection.crack_ages import BASE, DOWN
from maintmodels.inspection.dynamics import Inspected
from maintmodels.inspection.groups import GroupedPolicy, side_by_side
from maintmodels.inspection.model import Inspection
from maintmodels.inspection.policy import (
    CalendarPolicy,
    FunctionPolicy,
    InspectionPolicy,
    TablePolicy,
)
from maintmodels.inspection.results import Scale, sense
from maintmodels.inspection.simulate import EVENTS, Assignment, InspectionSimulator, check_allowed
from maintmodels.mdp.policy_evaluation import Chain, worth_over_periods
from maintmodels.mdp.process import Record, Rule
from maintmodels.mdp.residuals import finite_horizon_error
from maintmodels.system.amounts import entries, over

#: The one option of each calendar rule, in periods.
_OPTIONS = {"age": "age", "periodic": "every"}
#: A user's function is asked about every state, so it is priced exactly only up to so many.
_MOST_ASKED = 200_000
#: A rule is tuned on exact values up to so many states over all periods, and else on one batch.
_MOST_TUNED, _MOST_TRIALS = 200_000, 24


class InspectionKind(Kind[Inspection]):
    methods = (
        ModuleMethod("auto", "inspection.automatic"),
        ModuleMethod("backward", "inspection.backward", infinite=False),
        ModuleMethod("incremental-pruning", "inspection.incremental_pruning", uses_solver=True),
        ModuleMethod("alpha-min", "inspection.alpha_min", infinite=False, uses_solver=True),
        ModuleMethod("epsilon-min", "inspection.epsilon_min", infinite=False, uses_solver=True),
    )
    policy_names = ("run-to-failure", "never-inspect", "age", "periodic")
    plot_modules = ("inspection.plots", "core.history_plots", "system.plots")

    def baselines(self, model: Inspection) -> tuple[str, ...]:
        return ("run-to-failure", "never-inspect", "periodic")

    def as_policy(
        self, model: Inspection, given: Any, goal: SolveOptions, /, **options: Any
    ) -> InspectionPolicy:
        if isinstance(given, str) and len(model._coupled_positions) > 1:
            policies = [
                self.as_policy(group.model, given, goal, **options) for group in model._groups
            ]
            return side_by_side(model, policies)
        plant, _ = plant_of(model, goal)
        known = [_OPTIONS[given]] if isinstance(given, str) and given in _OPTIONS else []
        for key in options.keys() - set(known):
            raise FieldError(
                key, f"unknown option. {suggest(key, known) if known else 'It has none.'}"
            )
        if callable(given):
            return FunctionPolicy(plant, given)
        if not isinstance(given, str):
            problem = f"must be a name, or a function of a state and a period; not {brief(given)}."
            raise FieldError("policy", problem)
        if given == "never-inspect":
            return solve_from(model, may_inspect=False)
        if known and not options:
            return _tuned(plant, known[0], goal)
        return CalendarPolicy(
            plant, **{k: checked(k, counting, value) for k, value in options.items()}
        )

    def exact_value(
        self, model: Inspection, policy: Policy[Any], goal: SolveOptions
    ) -> float | None:
        groups = _assigned(model, policy, model.periods)
        if isinstance(policy, FunctionPolicy):
            plant = groups[0].plant
            # Over an infinite horizon, it may depend on the period in any way.
            if model.periods is None or plant.largest * plant.length > _MOST_ASKED:
                return None
        try:
            cost = sum(len(copies) * _exact_cost(plant, own) for plant, own, copies in groups)
        except TooLargeError:
            return None
        check_allowed(cost)
        return Scale(Inspected(model)).figure(cost)

    def simulator(
        self, model: Inspection, policy: Policy[Any], horizon: float | None
    ) -> InspectionSimulator:
        groups = _assigned(model, policy, model.periods if horizon is None else int(horizon))
        for group in groups:
            group.plant.check_size(alone=True)
        oldest = max(track.oldest for group in groups for track in group.plant.tracks)
        longest = int(min(max(40 * oldest, 400), 4000))
        cutoff = cutoff_of(model.periods, model.discount_factor, horizon, longest)
        scale = Scale(Inspected(model))
        cutoff = cutoff._replace(weights=scale.rate * cutoff.weights)
        revenue = scale.rate * scale.revenue
        if horizon is not None:
            revenue = model.step * float(
                cutoff.weights @ over(model.revenue_rate or 0.0, 0, int(horizon))
            )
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
        for i, (group, own) in enumerate(zip(model._groups, header["groups"], strict=True)):
            named = {name.removeprefix(f"{i}/"): array for name, array in arrays.items()}
            policies.append(_restore_table(group.model, own, named))
        return side_by_side(model, policies)

    def sense(self, model: Inspection) -> Sense:
        return sense(model)


KIND = InspectionKind()


def cost_bounds(plant: Inspected, policy: InspectionPolicy) -> Bounds:
    """Infinite if the policy may come to do what the model bars."""
    if plant.model.periods is None:
        chain = _chain(plant, policy)
        return Bounds(np.inf, np.inf) if chain is None else chain.worth(Timer())
    cost = _exact_cost(plant, policy)
    return Bounds.around(cost, finite_horizon_error(plant.process(), cost) if cost < np.inf else 0)


def _exact_cost(plant: Inspected, policy: InspectionPolicy) -> float:
    if plant.model.periods is None:
        chain = _chain(plant, policy)
        return np.inf if chain is None else chain.value(Timer())
    return worth_over_periods(plant.process(), partial(_rule, plant, policy))


def _rule(plant: Inspected, policy: InspectionPolicy, t: int) -> Rule:
    return plant.stage(t).follow(policy._actions(np.ix_(*plant.keys(t)), t).ravel())


def _chain(plant: Inspected, policy: InspectionPolicy) -> Chain | None:
    """Over an infinite horizon; None if the policy may come to do what the model bars."""
    process = plant.process()
    rules = [_rule(plant, policy, t) for t in range(process.length)]
    alive = _never_barred(rules)
    return Chain(process, rules, alive) if alive[process.start] else None


def _never_barred(rules: list[Rule]) -> Any:
    """The states of a cycle's first stage from which these rules can be followed for ever."""
    is_dead = np.zeros(len(rules[0].cost), dtype=bool)
    while True:
        before = is_dead
        for rule in reversed(rules):
            is_dead = np.isinf(rule.cost) | (rule.carry(is_dead.astype(float)) > 0)
        if np.array_equal(is_dead, before):
            return ~is_dead


def _restore_table(
    model: Inspection, header: dict[str, Any], arrays: dict[str, Any]
) -> TablePolicy:
    plant = Inspected(model)
    for track, oldest in zip(plant.tracks, header["oldest"], strict=True):
        track.oldest = math.inf if oldest is None else oldest
    plant.check_size(alone=True)
    codes = np.split(arrays["codes"], np.cumsum(arrays["sizes"])[:-1])
    onward = arrays.get("onward", ())
    records = [
        Record(own, onward=onward[t] if t < len(onward) else None) for t, own in enumerate(codes)
    ]
    return policy_from(plant, records)


def _assigned(model: Inspection, policy: Policy[Any], periods: int | None) -> list[Assignment]:
    """Group by group, if the policy and the model fall apart alike."""
    if not isinstance(policy, InspectionPolicy) or _terms(policy._model) != _terms(model):
        raise InputError(
            "This policy is for other parts, another step or another usage. "
            "Solve this model instead."
        )
    if isinstance(policy, GroupedPolicy):
        policies, copies = zip(*policy._groups, strict=True)
        if list(copies) == [group.copies for group in model._groups]:
            pairs = zip(model._groups, policies, strict=True)
            return [Assignment(*_fitting(g.model, own, periods), g.copies) for g, own in pairs]
    return [Assignment(*_fitting(model, policy, periods), [list(range(len(model.parts)))])]


def _fitting(
    model: Inspection, policy: InspectionPolicy, periods: int | None
) -> tuple[Inspected, InspectionPolicy]:
    """The stages to run a policy on. Its states must mean what this model's do."""
    if policy._model is model:
        return policy._plant, policy
    plant, own = plant_of(model, SolveOptions())[0], policy._model
    if isinstance(policy, CalendarPolicy):
        return plant, CalendarPolicy(plant, policy._every, policy._age)
    if isinstance(policy, FunctionPolicy):
        return plant, FunctionPolicy(plant, policy._rule)
    if own == model:
        return policy._plant, policy
    if own.periods is not None and (periods or math.inf) > own.periods:
        raise InputError(f"This policy ends after {own.periods} periods. Solve for more.")
    if model.periods is None and model.cycle_length % own.cycle_length:
        raise InputError("This policy follows another cycle of costs. Solve this model instead.")
    return plant, policy


def _terms(model: Inspection) -> list[Any]:
    return [(part.name, model.step, entries(part.usage_rate)) for part in model.parts]


def _tuned(plant: Inspected, option: str, goal: SolveOptions) -> CalendarPolicy:
    """The best of some whole numbers of periods, the same for all parts; or never."""
    model = plant.model
    ages = [track.start % DOWN // BASE + (model.periods or math.inf) for track in plant.tracks]
    longest = max(min(age, track.oldest) for age, track in zip(ages, plant.tracks, strict=True))
    trials = np.arange(1, longest + 1)
    if len(trials) > _MOST_TRIALS:
        trials = np.unique(np.geomspace(1, longest, 2 * _MOST_TRIALS).round())

    def cost(policy: CalendarPolicy) -> float:
        if plant.largest * plant.length <= _MOST_TUNED:
            return cost_bounds(plant, policy).middle
        try:
            values = KIND.simulator(model, policy, None)(Batch(goal.seed + 1, 0, BLOCK_RUNS)).values
        except DeadEndError:
            return math.inf
        return Scale(plant).sign * float(values.mean())

    rules = [CalendarPolicy(plant, **{option: n}) for n in (math.inf, *map(int, trials))]
    return min(rules, key=cost)
