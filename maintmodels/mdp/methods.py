"""The exact methods, which apply to an MDP and to a replacement model alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from maintmodels import solvers
from maintmodels.core.options import SolveOptions
from maintmodels.core.protocols import ModuleMethod
from maintmodels.core.result import Result

_BACKWARD_VECTORS = 3


@dataclass(frozen=True)
class ExactMethod(ModuleMethod):
    """Its module has `solve(process, goal) -> Solution`, and `driver` runs that.

    One that uses a solver also has `build` and `read`.
    """

    #: Arrays the size of the values that it holds at once, over an infinite horizon.
    vectors: int = 0

    def vectors_for(self, model: Any) -> int:
        return self.vectors if model.periods is None else _BACKWARD_VECTORS

    @property
    def has_formulation(self) -> bool:
        return self.uses_solver

    def prepare(self, given: Mapping[str, Any], goal: SolveOptions) -> Any:
        if self.uses_solver:
            solvers.check(goal.solver)
        import_module("maintmodels.mdp.driver")
        return self.options(given)

    def solve(self, model: Any, goal: SolveOptions, options: Any) -> Result:
        from maintmodels.mdp import driver

        return driver.solve(model, self, goal)

    def formulate(self, model: Any, given: Mapping[str, Any]) -> Any:
        from maintmodels.mdp import editable

        self.options(given)
        return editable.formulate(model, self)


FASTEST_EXACT = ExactMethod("auto", "mdp.automatic", vectors=17)
EXACT_METHODS = (
    ExactMethod("backward", "mdp.backward", infinite=False),
    ExactMethod("value-iteration", "mdp.value_iteration", finite=False, vectors=17),
    ExactMethod("policy-iteration", "mdp.policy_iteration", finite=False, vectors=24),
    ExactMethod(
        "modified-policy-iteration", "mdp.modified_policy_iteration", finite=False, vectors=17
    ),
    ExactMethod("lp", "mdp.lp", uses_solver=True, vectors=24),
    ExactMethod("dual-lp", "mdp.dual_lp", uses_solver=True, vectors=24),
)
