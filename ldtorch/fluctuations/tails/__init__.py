"""Probabilities of tails from the expansion."""
