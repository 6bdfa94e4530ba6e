"""Markov renewal decision processes: Haurie and L'Ecuyer's algorithm, and the models it solves."""
