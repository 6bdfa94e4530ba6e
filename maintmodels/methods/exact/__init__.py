"""The exact methods for replacement models and MDPs. `driver` runs one on a model."""
