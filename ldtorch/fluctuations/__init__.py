"""Gaussian fluctuations around an instanton: the Riccati equation, determinants and prefactors."""
