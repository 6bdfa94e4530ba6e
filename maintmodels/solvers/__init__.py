"""Solve any Pyomo model on any back end, with one spelling of settings and one set of statuses.

`runner` takes each solve along one path:

1. `problem` reads the model as arrays.
2. `catalog` chooses a back end, from the `profiles`.
3. `attempts` runs it, through `scaling` and one of the `adapters`.
4. `checks` tests the answer for feasibility and optimality.
5. `retries` goes back to step 3 until an answer passes, with `branching` if rounding is the cause.
6. `solution` loads it into the model.

The package's methods come in through `backend`. Pyomo and the solvers are imported only when they
are needed.
"""

from typing import Any

from maintmodels.core.options import Settings
from maintmodels.solvers.adapters import LOCK
from maintmodels.solvers.catalog import check, survey
from maintmodels.solvers.records import Backend, Outcome

__all__ = ["LOCK", "Backend", "Outcome", "Settings", "check", "run", "survey"]


def run(model: Any, solver: str | None = None, settings: Settings = Settings()) -> Outcome:  # noqa: B008
    """Solve a Pyomo model and load the solution into it, and fill the suffixes that it imports.

    With no solution it leaves the model as it was and raises: `InfeasibleError`, `InputError` for
    an unbounded model or a wrong option, `KeyboardInterrupt`, or else `SolverError`.
    Threads take turns, and the time limit starts with one's turn.
    """
    with LOCK:
        from maintmodels.solvers import runner

        return runner.solve(model, solver, settings)
