"""Make and simulate the policies of a user's own Markov renewal process; see `judging`."""

from typing import Any

from maintmodels.errors import InputError
from maintmodels.methods.goal import Goal
from maintmodels.methods.result import Sense
from maintmodels.models.renewal import RenewalProcess
from maintmodels.policies.base import Policy
from maintmodels.policies.renewal import RenewalPolicy, RenewalSimulator, RulePolicy
from maintmodels.processes.renewal import check
from maintmodels.validation import FieldError, brief, refuse_options

NAMES: tuple[str, ...] = ()


def sense(model: RenewalProcess) -> Sense:
    return "min"


def baselines(model: RenewalProcess) -> tuple[str, ...]:
    return NAMES


def as_policy(model: RenewalProcess, given: Any, goal: Goal, **options: Any) -> RenewalPolicy:
    check(model)
    refuse_options(options, "a policy of your own")
    if not callable(given):
        raise FieldError("policy", f"must be a result or a function of the state: {brief(given)}.")
    return RulePolicy(model, given)


def exact_value(model: RenewalProcess, policy: Policy[Any], goal: Goal) -> None:
    """The states are not finite, so a policy is simulated."""


def simulator(
    model: RenewalProcess, policy: Policy[Any], horizon: float | None
) -> RenewalSimulator:
    check(model)
    if not isinstance(policy, RenewalPolicy):
        raise InputError(f"The policy {policy!r} is not one for a Markov renewal process.")
    return RenewalSimulator(model, policy, horizon)


def tables(model: RenewalProcess, counts: dict[str, Any]) -> dict[str, Any]:
    return {}
