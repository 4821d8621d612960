"""Periodic orbits: finding them, their Floquet theory, and the basins that they bound."""
