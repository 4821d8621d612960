"""Many steps, and the adjoint that runs back through them."""
