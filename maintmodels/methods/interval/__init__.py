"""Methods for stops at fixed intervals of running time."""
