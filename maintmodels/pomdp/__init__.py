"""Partially observed Markov decision processes."""
