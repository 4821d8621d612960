"""Plain Monte Carlo for the SIR outbreak as one jitted scan over a batch, with float32 normals like ours."""

from functools import partial

import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)


@partial(jax.jit, static_argnums=(1, 2))
def outbreak_share(key: jax.Array, samples: int, steps: int, dt: float, eps: float) -> jax.Array:
    """The share of Euler–Maruyama paths that end with at least a fifth of the population infected."""
    variance = eps * dt / 1500

    def step(state: tuple[jax.Array, jax.Array], key: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        s, i = state
        normals = jax.random.normal(key, (2, samples), jnp.float32)
        infections, deaths, removals = 0.8 * s * i, 0.1 * s, 0.3 * i
        s_kick = jnp.sqrt(variance * (0.09 + deaths + infections)) * normals[0]
        i_kick = jnp.sqrt(variance * (infections + removals)) * normals[1]
        return (s + dt * (0.09 - deaths - infections) + s_kick, i + dt * (infections - removals) + i_kick), None

    start = jnp.full(samples, 0.375, jnp.float64), jnp.full(samples, 0.175, jnp.float64)
    (_, infected), _ = jax.lax.scan(step, start, jax.random.split(key, steps))
    return (infected >= 0.2).mean()
