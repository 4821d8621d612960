"""The velocity, cost and noise of each kind of model."""
