"""Make and simulate the policies of a user's own Markov renewal process; see `judging`."""

from typing import Any

from maintmodels.core.errors import InputError
from maintmodels.core.options import SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.result import Sense
from maintmodels.core.validation import FieldError, brief, refuse_options
from maintmodels.renewal.dynamics import check
from maintmodels.renewal.model import RenewalProcess
from maintmodels.renewal.policy import RenewalPolicy, RenewalSimulator, RulePolicy

NAMES: tuple[str, ...] = ()


def sense(model: RenewalProcess) -> Sense:
    return "min"


def baselines(model: RenewalProcess) -> tuple[str, ...]:
    return NAMES


def as_policy(
    model: RenewalProcess, given: Any, goal: SolveOptions, **options: Any
) -> RenewalPolicy:
    check(model)
    refuse_options(options, "a policy of your own")
    if not callable(given):
        raise FieldError("policy", f"must be a result or a function of the state: {brief(given)}.")
    return RulePolicy(model, given)


def exact_value(model: RenewalProcess, policy: Policy[Any], goal: SolveOptions) -> None:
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
