"""A user's own Markov renewal decision process."""
