"""The user's model, and its translation into a force field and three linear maps."""
