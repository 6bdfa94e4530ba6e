"""Semi-Markov decision processes, and the algorithm of Haurie and L'Ecuyer."""
