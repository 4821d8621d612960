"""One time step under a piece of control."""
