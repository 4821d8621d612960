"""Paths between states, the quasipotential, and the graph of attractors."""
