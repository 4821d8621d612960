"""The grid of times for a fixed, a free and an infinite horizon."""
