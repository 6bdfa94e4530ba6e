"""Group replacement of identical parts in continuous time."""
