"""Sequential Monte Carlo: the particles, the one loop over them, and the rounds in which it is run."""
