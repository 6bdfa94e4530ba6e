"""Replacement policies that decide for many states at once, and their simulator."""
