"""The policies of a replacement model: how they are named, evaluated, simulated and restored."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from maintmodels.core.errors import TooLargeError
from maintmodels.core.monte_carlo import Simulator
from maintmodels.core.options import SolveOptions
from maintmodels.core.protocols import Arrays, Kind, ModuleMethod, Reader
from maintmodels.core.result import Sense
from maintmodels.core.validation import Description, FieldError, Flag, brief
from maintmodels.mdp.driver import ExactMethod
from maintmodels.mdp.engine import DecisionProcess
from maintmodels.mdp.methods import EXACT_METHODS
from maintmodels.replacement.baselines import BASELINES
from maintmodels.replacement.dynamics import Dynamics
from maintmodels.replacement.evaluation import exact_cost
from maintmodels.replacement.exact.policy import ReplacementPolicy
from maintmodels.replacement.exact.problem import PlantProblem, evaluate_run_to_failure, problem_of
from maintmodels.replacement.exact.saved import pack_tables, unpack_policy
from maintmodels.replacement.heuristics import RunToFailure, Schedule
from maintmodels.replacement.joint_actions import as_rows
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.policy import BatchPolicy, PlantPolicy
from maintmodels.replacement.process import PlantSource
from maintmodels.replacement.saved import restore
from maintmodels.replacement.simulate import count_tables, simulator_of
from maintmodels.replacement.transfer import OwnPolicy, as_batch, is_same

_FOR_FLEETS = ("round-robin", "random", "worst-first", "worst-cluster")


class _OwnOptions(Description):
    #: Whether a set that breaks a constraint is projected onto the constraints, and is no error.
    repair: Flag = False


class ReplacementKind(Kind[Replacement]):
    methods = (
        ModuleMethod("auto", "replacement.automatic"),
        *EXACT_METHODS,
        ModuleMethod("milp", "replacement.milp", infinite=False, uses_solver=True),
        ModuleMethod("approximate-lp", "replacement.approximate.approximate_lp", uses_solver=True),
        ModuleMethod("adp", "replacement.approximate.adp"),
        ModuleMethod("lstd", "replacement.approximate.lstd"),
        ModuleMethod("interpolation", "replacement.approximate.interpolation"),
        ModuleMethod("rollout", "replacement.approximate.rollout"),
    )
    policy_names = tuple(BASELINES)
    formulation = "lp"
    plot_modules = ("replacement.plots", "core.history_plots", "system.plots")

    def sense(self, model: Replacement) -> Sense:
        return "min" if model.revenue_rate is None else "max"

    def problem(
        self, model: Replacement, method: ExactMethod, goal: SolveOptions, editable: bool
    ) -> PlantProblem:
        return problem_of(model, method, goal, editable)

    def process(self, model: Replacement, seed: int) -> DecisionProcess:
        return DecisionProcess(PlantSource(model), seed)

    def environment(self, model: Replacement, horizon: int | None) -> Any:
        from maintmodels.replacement.environment import PlantEnvironment

        return PlantEnvironment(model, horizon)

    def baselines(self, model: Replacement) -> list[str]:
        is_fleet = len(model.parts) > 1 and all(part.life is None for part in model.components)
        return ["run-to-failure", "age", *(_FOR_FLEETS if is_fleet else ())]

    def as_policy(
        self, model: Replacement, given: Any, goal: SolveOptions, /, **options: Any
    ) -> BatchPolicy:
        if isinstance(given, str):
            make, checked = BASELINES[given]
            return make(model, goal, checked(**options))
        if callable(given):
            repair = _OwnOptions(**options).repair
            return OwnPolicy(Dynamics(model, true_ages=True), given, repair, goal.seed)
        if not isinstance(given, Mapping) or model.periods is None:
            raise FieldError(
                "policy",
                "must be a name, a result, a function of the state, or over a finite horizon a "
                f"plan such as {{3: [{model.parts[0].name!r}]}}; not {brief(given)}.",
            )
        for key in options:
            raise FieldError(key, "has no meaning for a plan. Leave it out.")
        actions = np.zeros((model.periods, len(model.parts)), dtype=np.uint8)
        actions[[model.checked_period(t) for t in given]] = as_rows(model, given.values())
        return Schedule(Dynamics(model), actions)

    def exact_value(self, model: Replacement, policy: Any, goal: SolveOptions) -> float | None:
        if isinstance(policy, PlantPolicy) and is_same(model, policy.model):
            if policy.known_value is not None:
                return policy.known_value
            if policy.name == RunToFailure.name:
                with suppress(TooLargeError):
                    return evaluate_run_to_failure(model, goal).value
        found = exact_cost(as_batch(model, policy), goal)
        return None if found is None else model.as_value(found.cost)

    def simulator(self, model: Replacement, policy: Any, horizon: float | None) -> Simulator:
        return simulator_of(as_batch(model, policy), horizon, model.revenue_from())

    def tables(self, model: Replacement, counts: dict[str, Any]) -> dict[str, Any]:
        return count_tables(model, counts)

    def restore(
        self, model: Replacement, header: dict[str, Any], arrays: dict[str, Any]
    ) -> BatchPolicy:
        return restore(model, header, arrays)

    def pack(self, model: Replacement, policy: Any, arrays: Arrays) -> dict[str, Any] | None:
        is_exact = isinstance(policy, ReplacementPolicy)
        return pack_tables(policy.tables, arrays) if is_exact else None

    def unpack(
        self, model: Replacement, header: dict[str, Any], read: Reader
    ) -> tuple[Replacement, ReplacementPolicy]:
        return model, unpack_policy(model, header, read)


KIND = ReplacementKind()
