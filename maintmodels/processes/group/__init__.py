"""The group model in continuous time."""
