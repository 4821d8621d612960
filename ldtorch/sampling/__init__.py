"""Particles, tilts, resampling and estimators."""
