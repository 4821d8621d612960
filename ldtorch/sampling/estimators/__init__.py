"""`estimate`, `simulate` and `sample_exit_time`, and the Feynman–Kac model of each method."""
