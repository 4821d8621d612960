"""Problems and their observables."""
