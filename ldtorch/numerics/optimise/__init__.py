"""Minimisers, as generators of ever lower points."""
