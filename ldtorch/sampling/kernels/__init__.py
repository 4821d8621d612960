"""How particles move: one Markov kernel for each kind of model."""
