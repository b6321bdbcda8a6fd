"""Choose which earlier steps the state should include, and carry them forward in a model."""
