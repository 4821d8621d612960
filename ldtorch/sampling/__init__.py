"""Sampling. Imports point down this list: `estimators` and `scgf`, `guides`, `smc`, `kernels`."""
