"""Methods for a POMDP: each builds the vectors of one period from those of the next."""
