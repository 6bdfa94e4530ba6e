"""When to replace what, and how far from optimal the answer can be.

The names below are the public interface. Each is imported on first use, so that the command
line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "api": (
        *("compare", "evaluate", "export", "formulate", "load_model", "load_result"),
        *("make_policy", "save_result", "simulate", "solve", "to_mdp", "to_pomdp", "to_result"),
    ),
    "data": ("fit", "read_components", "read_series", "read_surface"),
    "errors": (
        *("InfeasibleError", "InputError", "InputNote", "MaintModelsError", "SolverError"),
        "TooLargeError",
    ),
    "methods.result": ("Comparison", "Evaluation", "Result", "Simulation"),
    "models.components": ("FAILED", "Component", "Condition", "Operation"),
    "models.group": ("Group",),
    "models.inspection": ("Inspection",),
    "models.interval": ("Interval",),
    "models.mdp": ("MDP",),
    "models.outage": ("Outage",),
    "models.pomdp": ("POMDP",),
    "models.renewal": ("Grid", "RenewalProcess"),
    "models.replacement": ("Replacement",),
    "models.semi_markov": ("SemiMarkov",),
    "models.series": ("Cycle",),
    "policies.base": ("Policy",),
    "reliability.counters": ("Regime",),
    "reliability.cracks": ("Crack",),
    "reliability.fatigue": ("Material", "Surface"),
    "reliability.fitting": ("Fit",),
    "reliability.lives": ("Discrete", "Exponential", "Fixed", "Gamma", "Lognormal", "Weibull"),
    "reliability.structures": ("KOutOfN", "Parallel", "Series"),
    "sweeps": ("sweep",),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)

if TYPE_CHECKING:
    # ruff: noqa: F401
    from maintmodels.api import (
        compare,
        evaluate,
        export,
        formulate,
        load_model,
        load_result,
        make_policy,
        save_result,
        simulate,
        solve,
        to_mdp,
        to_pomdp,
        to_result,
    )
    from maintmodels.data import fit, read_components, read_series, read_surface
    from maintmodels.errors import (
        InfeasibleError,
        InputError,
        InputNote,
        MaintModelsError,
        SolverError,
        TooLargeError,
    )
    from maintmodels.methods.result import Comparison, Evaluation, Result, Simulation
    from maintmodels.models.components import FAILED, Component, Condition, Operation
    from maintmodels.models.group import Group
    from maintmodels.models.inspection import Inspection
    from maintmodels.models.interval import Interval
    from maintmodels.models.mdp import MDP
    from maintmodels.models.outage import Outage
    from maintmodels.models.pomdp import POMDP
    from maintmodels.models.renewal import Grid, RenewalProcess
    from maintmodels.models.replacement import Replacement
    from maintmodels.models.semi_markov import SemiMarkov
    from maintmodels.models.series import Cycle
    from maintmodels.policies.base import Policy
    from maintmodels.reliability.counters import Regime
    from maintmodels.reliability.cracks import Crack
    from maintmodels.reliability.fatigue import Material, Surface
    from maintmodels.reliability.fitting import Fit
    from maintmodels.reliability.lives import (
        Discrete,
        Exponential,
        Fixed,
        Gamma,
        Lognormal,
        Weibull,
    )
    from maintmodels.reliability.structures import KOutOfN, Parallel, Series
    from maintmodels.sweeps import sweep


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"maintmodels.{home}"), name)
    raise AttributeError(f"module 'maintmodels' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
