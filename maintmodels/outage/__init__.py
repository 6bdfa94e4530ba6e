"""Dates and scopes of outages."""
