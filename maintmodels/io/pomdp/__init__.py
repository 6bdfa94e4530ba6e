"""Cassandra's formats."""
