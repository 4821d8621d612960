"""Random problems with exact answers, and a verdict on what the library makes of each. `scripts/trials` runs them."""
