"""Sampling models whose randomness is drawn once, before the path starts."""
