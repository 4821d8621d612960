"""The Lotka-Volterra instanton as a jitted JAX scan under SciPy's L-BFGS."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax import numpy as jnp
from scipy.optimize import minimize

jax.config.update("jax_enable_x64", True)


def _loss(horizon: float, steps: int) -> Callable[[Array, float], tuple[Array, Array]]:
    """`S − λF` and its gradient, for a control that is constant on each step and scaled by `√dt`."""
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

    def loss(scaled: Array, multiplier: float) -> Array:
        last, _ = jax.lax.scan(advance, jnp.array([0.02**0.5, 0.2 + 0.02**0.5]), scaled.reshape(-1, 2) / dt**0.5)
        return scaled @ scaled / 2 - multiplier * last[0]

    return jax.value_and_grad(loss)


def fresh_solver(multiplier: float, horizon: float, steps: int) -> Callable[[], float]:
    """A function that returns the action. Its first call compiles."""
    loss = _loss(horizon, steps)
    compiled = jax.jit(lambda scaled: loss(scaled, multiplier))

    def solve() -> float:
        found = minimize(
            compiled, np.zeros(2 * steps), jac=True, method="L-BFGS-B", options={"gtol": 1e-8, "ftol": 1e-15}
        )
        return float(found.x @ found.x / 2)

    return solve


def sweep_solver(horizon: float, steps: int, history: int = 6) -> Callable[[np.ndarray], Array]:
    """The actions for many multipliers, by one L-BFGS with backtracking under `vmap` and `jit`."""
    loss = _loss(horizon, steps)

    def direction(gradient: Array, moves: Array, changes: Array) -> Array:
        curvatures, shares = jnp.where((products := (moves * changes).sum(1)) > 0, products, jnp.inf), []
        for n in range(history):
            shares.append(moves[n] @ gradient / curvatures[n])
            gradient = gradient - shares[n] * changes[n]
        for n in reversed(range(history)):
            gradient = gradient + (shares[n] - changes[n] @ gradient / curvatures[n]) * moves[n]
        return -gradient

    def solve(multiplier: Array) -> Array:
        def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, value, gradient, moves, changes, length = state
            move = length * direction(gradient, moves, changes)
            lower, slope = loss(x + move, multiplier)
            memory = (
                jnp.concatenate([new[None], old[:-1]]) for new, old in ((move, moves), (slope - gradient, changes))
            )
            taken, is_lower = (x + move, lower, slope, *memory, 1.0), lower <= value + 1e-4 * gradient @ move
            return tuple(jnp.where(is_lower, *pair) for pair in zip(taken, (*state[:-1], length / 2), strict=True))

        x, empty = jnp.zeros(2 * steps), jnp.zeros((history, 2 * steps))
        first = x, *loss(x, multiplier), empty, empty, jnp.ones(())
        x = jax.lax.while_loop(lambda s: (s[2] @ s[2] > 1e-12 * s[0] @ s[0]) & (s[5] > 1e-6), iterate, first)[0]
        return x @ x / 2

    return jax.jit(jax.vmap(solve))
