"""Markov decision processes: stages, policy evaluation and the exact methods."""
