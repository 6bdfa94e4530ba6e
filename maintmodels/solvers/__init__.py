"""Solve any Pyomo model on any back end, with one spelling of settings and one set of statuses.

Pyomo and the solvers are imported only when they are needed.
"""

from maintmodels.core.options import Settings
from maintmodels.solvers.catalog import check, survey
from maintmodels.solvers.lock import LOCK
from maintmodels.solvers.records import Backend, Outcome
from maintmodels.solvers.runner import run

__all__ = ["LOCK", "Backend", "Outcome", "Settings", "check", "run", "survey"]
