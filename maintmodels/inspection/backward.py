"""The method "backward", which is what "auto" runs over a finite horizon."""

from maintmodels.inspection.automatic import solve

__all__ = ["solve"]
