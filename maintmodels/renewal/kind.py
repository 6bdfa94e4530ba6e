"""Make and simulate the policies of a user's own Markov renewal process."""

from typing import Any

from maintmodels.core.errors import InputError
from maintmodels.core.options import SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.protocols import Kind, ModuleMethod
from maintmodels.core.validation import FieldError, brief, refuse_options
from maintmodels.renewal.dynamics import check
from maintmodels.renewal.model import RenewalProcess
from maintmodels.renewal.policy import RenewalPolicy, RulePolicy
from maintmodels.renewal.simulate import RenewalSimulator


class RenewalKind(Kind[RenewalProcess]):
    methods = (
        ModuleMethod("auto", "renewal.value_iteration"),
        ModuleMethod("value-iteration", "renewal.value_iteration"),
    )
    tolerance = 1e-4
    allows_overrides = True

    def as_policy(
        self, model: RenewalProcess, given: Any, goal: SolveOptions, /, **options: Any
    ) -> RenewalPolicy:
        check(model)
        refuse_options(options, "a policy of your own")
        if not callable(given):
            raise FieldError(
                "policy", f"must be a result or a function of the state: {brief(given)}."
            )
        return RulePolicy(model, given)

    def simulator(
        self, model: RenewalProcess, policy: Policy[Any], horizon: float | None
    ) -> RenewalSimulator:
        check(model)
        if not isinstance(policy, RenewalPolicy):
            raise InputError(f"The policy {policy!r} is not one for a Markov renewal process.")
        return RenewalSimulator(model, policy, horizon)

    def horizon_words(self, model: RenewalProcess) -> str:
        return "for all time"


KIND = RenewalKind()
