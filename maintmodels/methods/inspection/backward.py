"""The method "backward", which is what "auto" runs over a finite horizon."""

from maintmodels.methods.inspection.automatic import solve

__all__ = ["solve"]
