"""The minimum action methods."""
