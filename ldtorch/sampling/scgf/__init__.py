"""The large deviations of an average over a long time."""
