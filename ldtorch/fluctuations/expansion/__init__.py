"""The second variation around an instanton: determinants and the Riccati equation."""
