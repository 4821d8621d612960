"""Prefactors from a cycle or over one, as averages over a phase."""
