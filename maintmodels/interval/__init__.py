"""Stops at fixed intervals."""
