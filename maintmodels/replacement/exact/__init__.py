"""A plant as a Markov decision process over all its states."""
