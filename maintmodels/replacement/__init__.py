"""Which parts of a plant to replace in each period."""
