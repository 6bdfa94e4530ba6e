"""Methods for replacement models that never list the states, one to a file."""
