"""Policies over beliefs, and what they earn."""
