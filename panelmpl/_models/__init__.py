"""The model classes: each joins a family to the shared input layer and results."""
