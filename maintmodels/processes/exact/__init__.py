"""A replacement model with its parts joined into one set of states, for the exact methods."""
