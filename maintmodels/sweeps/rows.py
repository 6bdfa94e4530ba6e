"""What a worker does with one case."""

import threading
from typing import Any

from threadpoolctl import threadpool_limits

from maintmodels import api
from maintmodels.core.errors import MaintModelsError
from maintmodels.core.summaries import solved_by, words
from maintmodels.sweeps.cases import Row

#: Those of every sweep. The decision and the method's details follow, and last the error.
COLUMNS = (
    *("status", "sense", "value", "stderr", "lower", "upper", "bounds_are"),
    *("solved_by", "states", "iterations", "seconds"),
)
#: Pyomo and the limit on threads keep state for the whole process, so its threads take turns.
_TURN = threading.Lock()


def solve_case(model: Any, arguments: Any) -> Row:
    try:
        with _TURN, threadpool_limits(arguments["threads"]):
            result = api.solve(model, progress=False, **arguments)
    except Exception as error:  # one case must not end the others
        return failure(error)
    row = {key: getattr(result, key, None) for key in COLUMNS}
    row["solved_by"] = solved_by(result)
    for key, value in [*(result.decision or {}).items(), *result.details.items()]:
        row.setdefault(key, words(value) if isinstance(value, list | dict) else value)
    return row


def failure(error: BaseException) -> Row:
    is_ours = isinstance(error, MaintModelsError)
    return {"status": "error", "error": str(error) if is_ours else repr(error)}
