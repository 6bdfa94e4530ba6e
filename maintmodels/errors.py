"""The errors, for warning filters and imports that name `maintmodels.errors`."""

from maintmodels.core.errors import (
    InfeasibleError,
    InputError,
    InputNote,
    MaintModelsError,
    SolverError,
    TooLargeError,
)

__all__ = [
    "InfeasibleError",
    "InputError",
    "InputNote",
    "MaintModelsError",
    "SolverError",
    "TooLargeError",
]
