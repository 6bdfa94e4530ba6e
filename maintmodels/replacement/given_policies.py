"""A policy from whatever a user gives for one, and its exact value where that is in reach."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from maintmodels.core.errors import TooLargeError
from maintmodels.core.options import SolveOptions
from maintmodels.core.validation import Description, FieldError, Flag, brief
from maintmodels.replacement.baselines import BASELINES
from maintmodels.replacement.batch_policy import BatchPolicy
from maintmodels.replacement.dynamics import Dynamics
from maintmodels.replacement.evaluation import exact_cost
from maintmodels.replacement.exact.problem import evaluate_run_to_failure
from maintmodels.replacement.heuristics import RunToFailure, Schedule
from maintmodels.replacement.joint_actions import as_rows
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.policy import PlantPolicy
from maintmodels.replacement.transfer import OwnPolicy, as_batch, is_same


class _OwnOptions(Description):
    #: Whether a set that breaks a constraint is projected onto the constraints, and is no error.
    repair: Flag = False


def as_policy(model: Replacement, given: Any, goal: SolveOptions, /, **options: Any) -> BatchPolicy:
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


def exact_value(model: Replacement, policy: Any, goal: SolveOptions) -> float | None:
    if isinstance(policy, PlantPolicy) and is_same(model, policy.model):
        if policy.known_value is not None:
            return policy.known_value
        if policy.name == RunToFailure.name:
            with suppress(TooLargeError):
                return evaluate_run_to_failure(model, goal).value
    found = exact_cost(as_batch(model, policy), goal)
    return None if found is None else model.as_value(found.cost)
