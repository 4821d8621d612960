"""Fixed points, their stability, and the quadratic quasipotential around them."""
