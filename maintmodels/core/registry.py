"""Which method applies to what.

Modules are named as text and imported when needed, since Pyomo alone takes a second to load.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

from maintmodels.core.errors import InputError, suggest
from maintmodels.core.options import DEFAULT_TOLERANCE
from maintmodels.core.validation import Description, refuse_options

_BACKWARD_VECTORS = 3


@dataclass(frozen=True)
class Method:
    """Its module, in `maintmodels.methods`, has `solve(model, goal, options) -> Result`.

    `options` is an instance of the module's class `Options`, or None if it has no such class.
    Where users may change its Pyomo model, the module also has `formulate(model, options)`.
    """

    name: str
    module: str
    finite: bool = True
    infinite: bool = True
    #: Whether it hands a Pyomo model to a back end.
    uses_solver: bool = False

    def load(self) -> ModuleType:
        return import_module(f"maintmodels.{self.module}")

    def options(self, given: Mapping[str, Any]) -> Description | None:
        if (options := getattr(self.load(), "Options", None)) is not None:
            return options(**given)
        refuse_options(given, f"the method {self.name}")
        return None


@dataclass(frozen=True)
class ExactMethod(Method):
    """Its module has `solve(process, goal) -> Solution` instead, and `exact.driver` runs that.

    One that uses a solver also has `build` and `read`.
    """

    #: Arrays the size of the values that it holds at once, over an infinite horizon.
    vectors: int = 0

    def vectors_for(self, model: Any) -> int:
        return self.vectors if model.periods is None else _BACKWARD_VECTORS


@dataclass(frozen=True)
class Kind:
    methods: tuple[Method, ...]
    #: The module that names, prices, simulates and restores its policies; see `judging`.
    policies: str
    #: The method whose Pyomo model `formulate` gives by default.
    formulation: str | None = None
    tolerance: float = DEFAULT_TOLERANCE

    def load_policies(self) -> ModuleType:
        return import_module(f"maintmodels.{self.policies}")


FASTEST_EXACT = ExactMethod("auto", "mdp.automatic", vectors=17)
_EXACT = (
    ExactMethod("backward", "mdp.backward", infinite=False),
    ExactMethod("value-iteration", "mdp.value_iteration", finite=False, vectors=17),
    ExactMethod("policy-iteration", "mdp.policy_iteration", finite=False, vectors=24),
    ExactMethod(
        "modified-policy-iteration", "mdp.modified_policy_iteration", finite=False, vectors=17
    ),
    ExactMethod("lp", "mdp.lp", uses_solver=True, vectors=24),
    ExactMethod("dual-lp", "mdp.dual_lp", uses_solver=True, vectors=24),
)
_REPLACEMENT = (
    Method("auto", "replacement.automatic"),
    *_EXACT,
    Method("milp", "replacement.milp", infinite=False, uses_solver=True),
    Method("approximate-lp", "replacement.approximate.approximate_lp", uses_solver=True),
    Method("adp", "replacement.approximate.adp"),
    Method("lstd", "replacement.approximate.lstd"),
    Method("interpolation", "replacement.approximate.interpolation"),
    Method("rollout", "replacement.approximate.rollout"),
)
_OUTAGE = (
    Method("auto", "outage.automatic"),
    Method("nlp", "outage.nlp", uses_solver=True),
    Method("backward", "outage.backward"),
    Method("search", "outage.search"),
)
_INTERVAL = (Method("auto", "interval.search"),)
_INSPECTION = (
    Method("auto", "inspection.automatic"),
    Method("backward", "inspection.backward", infinite=False),
    Method("incremental-pruning", "inspection.incremental_pruning", uses_solver=True),
    Method("alpha-min", "inspection.alpha_min", infinite=False, uses_solver=True),
    Method("epsilon-min", "inspection.epsilon_min", infinite=False, uses_solver=True),
)
_POMDP = (
    Method("auto", "pomdp.incremental_pruning", uses_solver=True),
    Method("incremental-pruning", "pomdp.incremental_pruning", uses_solver=True),
    Method("alpha-min", "pomdp.alpha_min", infinite=False, uses_solver=True),
    Method("epsilon-min", "pomdp.epsilon_min", infinite=False, uses_solver=True),
)
_GROUP = (
    Method("auto", "group.value_iteration"),
    Method("value-iteration", "group.value_iteration"),
)
_SEMI_MARKOV = (
    Method("auto", "semi_markov.value_iteration"),
    Method("value-iteration", "semi_markov.value_iteration"),
    Method("lp", "semi_markov.lp", uses_solver=True),
)
_RENEWAL = (
    Method("auto", "renewal.value_iteration"),
    Method("value-iteration", "renewal.value_iteration"),
)

#: By the `kind_name` of a model's class.
KINDS = {
    "replacement": Kind(_REPLACEMENT, "replacement.kind", "lp"),
    "mdp": Kind((FASTEST_EXACT, *_EXACT), "mdp.kind", "lp"),
    "outage": Kind(_OUTAGE, "outage.kind", "nlp"),
    "interval": Kind(_INTERVAL, "interval.kind"),
    "inspection": Kind(_INSPECTION, "inspection.kind"),
    "pomdp": Kind(_POMDP, "pomdp.kind"),
    "group": Kind(_GROUP, "group.kind", tolerance=1e-4),
    "semi-markov": Kind(_SEMI_MARKOV, "semi_markov.kind", "lp"),
    "renewal": Kind(_RENEWAL, "renewal.kind", tolerance=1e-4),
}


def kind_of(model: Any) -> Kind:
    return KINDS[model.kind_name]


def choose(name: str, model: Any) -> Method:
    """The method of this name, checked against the model's kind and horizon."""
    methods = {method.name: method for method in kind_of(model).methods}
    finite = getattr(model, "periods", None) is not None
    fitting = [m.name for m in methods.values() if (m.finite if finite else m.infinite)]
    if isinstance(name, str) and name in fitting:
        return methods[name]
    if isinstance(name, str) and name in methods:
        needs = "an infinite horizon (no `periods`)" if finite else "a finite horizon (`periods`)"
        raise InputError(f"The method {name} needs {needs}. Here, use: {', '.join(fitting)}.")
    if any(name == method.name for kind in KINDS.values() for method in kind.methods):
        raise InputError(
            f"The method {name} does not apply to a model of the kind {model.kind_name!r}. "
            f"Here, use: {', '.join(fitting)}."
        )
    raise InputError(f"There is no method {name!r}. {suggest(str(name), methods)}")
