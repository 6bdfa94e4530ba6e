"""Policies and lower bounds for plants with too many states to list."""
