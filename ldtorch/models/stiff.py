"""A drift split as `Lx + N(x)`, where `L` is too stiff for explicit steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.models.operators import Basis, Operator
from ldtorch.numerics.batching import Batched
from ldtorch.numerics.exponentials import mean_gramian

Forcing = Callable[[Tensor, Tensor, Tensor], Tensor]
"""The coefficients of `σu`, from the time, the coefficients of the state and the control `u`."""


@dataclass(frozen=True)
class Term:
    """A part of `N`: `deposit(function(sample(c)))`, a user's function between two linear maps of known transpose.

    `inner` and `outer` are symbols that filter what the function sees and what it gives.
    """

    basis: Basis
    function: Batched
    inner: Tensor | None = None
    outer: Tensor | None = None

    def sample(self, coefficients: Tensor) -> Tensor:
        """The state that the function sees."""
        return self.basis.synthesise(coefficients if self.inner is None else self.inner * coefficients)

    def sample_transposed(self, state: Tensor) -> Tensor:
        """From a cotangent of that state to dual coefficients."""
        coefficients = self.basis.dual.analyse(state)
        return coefficients if self.inner is None else self.inner * coefficients

    def evaluate(self, t: Tensor, state: Tensor) -> Tensor:
        """The function, for states `(..., *state_shape)`."""
        function = self.function
        if state.shape == function.argument_shapes[0]:
            return function.single(t, state) if function.time_dependent else function.single(state)
        return function(t, state.flatten(-len(self.basis.state_shape)))

    def deposit(self, values: Tensor, total: Tensor) -> Tensor:
        """`total` plus the coefficients that the function's `values` contribute."""
        coefficients = self.basis.analyse(values)
        return total + coefficients if self.outer is None else torch.addcmul(total, self.outer, coefficients)

    def deposit_transposed(self, coefficients: Tensor) -> Tensor:
        """From dual coefficients to a cotangent of the function's values."""
        return self.basis.dual.synthesise(coefficients if self.outer is None else self.outer * coefficients)


class Stiff(ABC):
    """The capability of dynamics whose velocity is `Lx + N(x) + σu`. Inner products are plain sums, as in `Dynamics`."""

    linear: Operator
    """`L`."""
    stepping: Operator
    """`L` on the basis where steps are cheapest. All coefficients below belong to that basis."""
    terms: tuple[Term, ...]
    """The parts of `N`."""

    @property
    @abstractmethod
    def covariance(self) -> Operator | None:
        """`a = σσᵀ` on the basis of `linear`, or None if it changes with the state or the time."""

    @abstractmethod
    def forcing(self, t: Tensor, coefficients: Tensor, u: Tensor) -> Tensor:
        """The coefficients of `σu`. Constant noise ignores the time and the state."""

    @abstractmethod
    def forcing_transposed(self, coefficients: Tensor) -> Tensor:
        """`σᵀθ`, of shape `(..., controls)`, from the dual coefficients of θ. It is for constant noise only."""

    @property
    @abstractmethod
    def constant_noise(self) -> bool:
        """Whether σ depends on neither the state nor the time."""

    def forced_rate(self) -> float:
        """The fastest decay rate of `L` among the modes that the noise drives."""
        return max(0.0, -float(self.stepping.eigenvalues().detach().real.min()))

    def terms_from(self, start: Tensor) -> tuple[Term, ...]:
        """Terms that equal `terms` on every controlled path from the flat `start`, and may be cheaper."""
        return self.terms

    def explicit(self, t: Tensor, coefficients: Tensor, total: Tensor) -> Tensor:
        """`total` plus the coefficients of `N`."""
        for term in self.terms:
            total = term.deposit(term.evaluate(t, term.sample(coefficients)), total)
        return total

    def remainder(self, t: Tensor, x: Tensor) -> Tensor:
        """`N(x)`, the drift less `Lx`, for flat states."""
        coefficients = self.stepping.basis.from_flat(x)
        return self.stepping.basis.to_flat(self.explicit(t, coefficients, torch.zeros_like(coefficients)))

    def mean_forcing(self, dt: Tensor) -> Forcing:
        """`forcing` damped so that white noise, held over a step `dt`, adds the variance that `L` lets it add."""
        z = self.stepping * dt
        if z.mixes:
            identity = torch.eye(z.symbol.shape[-1], dtype=z.symbol.dtype, device=z.symbol.device)
            damping = _hermitian_power(mean_gramian(z.symbol, identity), 0.5)
        else:
            damping = Operator(z.basis, 2 * z.symbol.real).phi(1)[1].symbol.sqrt()
            if z.symbol.is_complex():  # on average the noise enters halfway through the step
                damping = torch.polar(damping, z.symbol.imag / 2)
        return lambda t, coefficients, u: z.multiply(damping, self.forcing(t, coefficients, u))


def mean_amplitude(z: Tensor, sigma: Tensor) -> Tensor:
    """Matrices `R`, shaped like `sigma` `(..., d, m)` and equal to it at `z = 0`, with `RRᴴ = ∫₀¹ e^{sz}σσᴴe^{szᴴ} ds`.

    That is exact if σ has full rank. Otherwise it lacks only the variance that an undriven coordinate gains within
    the step independently of the driven ones, which is of second order in the step.
    """
    dtype = torch.promote_types(z.dtype, sigma.dtype)
    sigma = sigma.to(dtype)
    # Orthonormal directions keep noises of very different strength from being lost in rounding.
    left, strengths, right = torch.linalg.svd(sigma.detach(), full_matrices=False)
    directions = (left * (strengths > 0)[..., None, :]) @ right
    spread = mean_gramian(z.to(dtype), sigma @ sigma.mH) @ directions
    return spread @ _hermitian_power(directions.mH @ spread, -0.5)


def _hermitian_power(matrices: Tensor, power: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrices)
    null = values <= values.shape[-1] * torch.finfo(values.dtype).eps * values[..., -1:]
    return (vectors * values.masked_fill(null, 1).pow(power).masked_fill(null, 0)[..., None, :]) @ vectors.mH
