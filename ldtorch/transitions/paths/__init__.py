"""First paths between two states, and the routes that they take."""
