"""Paths that stop: first passages, committors and mean exit times."""
