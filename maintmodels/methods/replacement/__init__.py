"""Replacement models of any size: `auto`, the MILP, the baselines and the lower bound."""
