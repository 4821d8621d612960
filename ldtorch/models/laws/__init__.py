"""The laws of what is drawn once: random parameters and uncertain starts."""
