"""The policies of a replacement model: its baselines, their exact values and their simulation."""

from typing import Any

from maintmodels.methods.exact import driver
from maintmodels.methods.goal import Goal
from maintmodels.methods.result import Sense
from maintmodels.models.replacement import Replacement

NAMES = ("run-to-failure",)


def sense(model: Replacement) -> Sense:
    return "min" if model.revenue_rate is None else "max"


def baselines(model: Replacement) -> list[str]:
    return list(NAMES)


def as_policy(model: Replacement, given: Any, goal: Goal) -> Any:
    return given


def exact_value(model: Replacement, policy: Any, goal: Goal) -> float | None:
    return driver.evaluate_run_to_failure(model, goal).value if policy in NAMES else None
