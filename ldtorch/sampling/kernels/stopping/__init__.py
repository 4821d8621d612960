"""Kernels whose particles stop at a barrier."""
