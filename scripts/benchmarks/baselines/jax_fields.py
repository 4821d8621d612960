"""Gradients of field instantons as a JAX user writes them: second-order exponential steps in one jitted scan."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.baselines.spectral_setup import Setup, allen_cahn_setup, flow_3d_setup, kdv_setup, navier_stokes_setup

jax.config.update("jax_enable_x64", True)

Loss = Callable[[np.ndarray], tuple[jax.Array, jax.Array]]


def _loss(setup: Setup, tendency: Callable[[jax.Array], jax.Array], multiplier: float) -> Loss:
    """`S − λF` and its gradient, for a control `(steps · modes,)` that is constant on each step and scaled by `√dt`."""

    axes = tuple(range(-len(setup.k), 0))

    def advance(state: jax.Array, control: jax.Array) -> tuple[jax.Array, None]:
        early = tendency(state)
        predicted = setup.decay * state + setup.first * (early + jnp.tensordot(control, setup.patterns, 1))
        return predicted + setup.second * (tendency(predicted) - early), None

    def loss(scaled: jax.Array) -> jax.Array:
        controls = scaled.reshape(-1, len(setup.patterns)) / np.sqrt(setup.dt)
        last = jax.lax.scan(advance, jnp.zeros(setup.patterns.shape[1:], complex), controls)[0]
        return jnp.sum(scaled**2) / 2 - multiplier * jnp.sum(setup.weight * jnp.fft.irfftn(last, axes=axes))

    return jax.jit(jax.value_and_grad(loss))


def kdv_loss(points: int, steps: int, multiplier: float) -> Loss:
    setup = kdv_setup(points, steps)
    symbol = -0.5j * setup.k[0] * setup.kept
    return _loss(setup, lambda state: symbol * jnp.fft.rfft(jnp.fft.irfft(state) ** 2), multiplier)


def kdv_action(points: int, steps: int, multiplier: float) -> float:
    """A first solve, compilation included, under SciPy's L-BFGS."""
    loss, options = kdv_loss(points, steps, multiplier), {"gtol": 1e-8, "ftol": 1e-15}
    found = scipy.optimize.minimize(loss, np.zeros(2 * steps), jac=True, method="L-BFGS-B", options=options)
    return float(found.x @ found.x / 2)


def navier_stokes_loss(points: int, steps: int, multiplier: float) -> Loss:
    setup = navier_stokes_setup(points, steps)
    kx, ky = setup.k
    inverse = 1 / np.maximum(kx**2 + ky**2, 1)
    # Basdevant's form of the advection needs only the two velocities, and two products of them.
    to_velocity = 1j * np.stack([ky, -kx]) * inverse
    shear, strain = (kx**2 - ky**2) * setup.kept, kx * ky * setup.kept

    def tendency(state: jax.Array) -> jax.Array:
        u, v = jnp.fft.irfft2(to_velocity[0] * state), jnp.fft.irfft2(to_velocity[1] * state)
        return shear * jnp.fft.rfft2(u * v) + strain * jnp.fft.rfft2(v * v - u * u)

    return _loss(setup, tendency, multiplier)


def allen_cahn_loss(points: int, steps: int, multiplier: float) -> Loss:
    setup = allen_cahn_setup(points, steps)
    return _loss(setup, lambda state: -1.0 * setup.kept * jnp.fft.rfftn(jnp.fft.irfftn(state) ** 3), multiplier)


def flow_3d_loss(points: int, steps: int, multiplier: float) -> Loss:
    """In the rotational form, `u × ω`, which takes nine transforms."""
    setup, axes = flow_3d_setup(points, steps), (1, 2, 3)
    k = np.stack(setup.k)
    normals = k / np.sqrt(np.maximum((k**2).sum(0), 1))

    def tendency(state: jax.Array) -> jax.Array:
        u, curl = (jnp.fft.irfftn(each, axes=axes) for each in (state, 1j * jnp.cross(k, state, axis=0)))
        force = setup.kept * jnp.fft.rfftn(jnp.cross(u, curl, axis=0), axes=axes)
        return force - normals * (normals * force).sum(0)

    return _loss(setup, tendency, multiplier)
