"""The policies of each kind, solved or by rule, and what they cost: exactly, or simulated."""
