"""Stochastic PDEs on a grid, and their modes."""
