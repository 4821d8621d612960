"""The geometric action of Maier–Stein as a JAX user minimises it: a Ritz expansion, jitted, under SciPy's BFGS.

It is told the saddle and which way the path bends, and needs only a few Chebyshev terms for six digits.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from numpy.polynomial import chebyshev, legendre

jax.config.update("jax_enable_x64", True)


def maier_stein_action(beta: float, terms: int = 6) -> float:
    """A first solve from (−1, 0) to the saddle, compilation included."""
    s, weights = legendre.leggauss(8 * terms)
    bubbles = [chebyshev.chebmul([0.5, 0, -0.5], unit) for unit in np.eye(terms)]
    values = np.stack([chebyshev.chebval(s, bubble) for bubble in bubbles], 1)
    slopes = np.stack([chebyshev.chebval(s, chebyshev.chebder(bubble)) for bubble in bubbles], 1)

    def action(flat: jax.Array) -> jax.Array:
        across, up = flat.reshape(2, terms)
        x, y, dx, dy = (s - 1) / 2 + values @ across, values @ up, 0.5 + slopes @ across, slopes @ up
        bx, by = x - x**3 - beta * x * y**2, -(1 + x**2) * y
        return weights @ (jnp.sqrt((dx**2 + dy**2) * (bx**2 + by**2)) - dx * bx - dy * by)

    compiled = jax.jit(jax.value_and_grad(action))
    first = np.zeros(2 * terms)
    first[terms] = 0.3
    found = scipy.optimize.minimize(
        lambda flat: tuple(map(np.asarray, compiled(flat))), first, jac=True, method="BFGS", options={"gtol": 1e-5}
    )
    return float(found.fun)
