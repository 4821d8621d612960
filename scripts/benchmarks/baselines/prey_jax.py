"""The Lotka-Volterra instanton as a jitted JAX scan under SciPy's L-BFGS."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax import numpy as jnp
from scipy.optimize import minimize

jax.config.update("jax_enable_x64", True)


def fresh_solver(multiplier: float, horizon: float, steps: int) -> Callable[[], float]:
    """A function that returns the action. Its first call compiles."""
    dt = horizon / steps

    def slope(x: Array, forcing: Array) -> Array:
        eaten = 5 * x[0] * x[1]
        return jnp.stack([x[0] - eaten + 0.1, eaten - x[1] + 0.1]) + jnp.sqrt(x + eaten + 0.1) * forcing

    def advance(x: Array, forcing: Array) -> tuple[Array, None]:
        first = slope(x, forcing)
        second = slope(x + dt / 3 * first, forcing)
        third = slope(x + dt * (second - first / 3), forcing)
        fourth = slope(x + dt * (first - second + third), forcing)
        return x + dt / 8 * (first + 3 * (second + third) + fourth), None

    def loss(scaled: Array) -> Array:
        last, _ = jax.lax.scan(advance, jnp.array([0.02**0.5, 0.2 + 0.02**0.5]), scaled.reshape(-1, 2) / dt**0.5)
        return scaled @ scaled / 2 - multiplier * last[0]

    compiled = jax.jit(jax.value_and_grad(loss))

    def solve() -> float:
        found = minimize(
            compiled, np.zeros(2 * steps), jac=True, method="L-BFGS-B", options={"gtol": 1e-8, "ftol": 1e-15}
        )
        return float(found.x @ found.x / 2)

    return solve
