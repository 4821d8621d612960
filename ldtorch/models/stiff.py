"""A drift split as `Lx + N(x)`, where `L` is too stiff for explicit steps.

An exponential integrator steps `x(h) = exp(hL) x(0) + ∫ exp((h − s)L) (N + σu) ds`, and approximates only the integral
(Hochbruck and Ostermann, Acta Numerica, 2010). This is what it needs to know of a model.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.binding.batching import Batched
from ldtorch.models.operators import Basis, Operator
from ldtorch.numerics.linear.exponentials import mean_gramian

Forcing = Callable[[Tensor, Tensor, Tensor], Tensor]
"""The coefficients of `σu`, from the time, the coefficients of the state and the control `u`."""


class Term:
    """A part of `N`: `deposit(function(sample(c)))`, a user's function between two linear maps of known transpose.

    `inner` is a real symbol that filters what the function sees, and `outer` a symbol applied to what it gives.
    """

    def __init__(self, basis: Basis, function: Batched, inner: Tensor | None, outer: Tensor | None) -> None:
        self.basis, self.function, self.inner, self.outer = basis, function, inner, outer
        self.is_plain = inner is None
        """Whether the function sees the state itself. Such terms can share one sample."""
        self._conjugate = None if outer is None else outer.conj().resolve_conj()
        self._dual, self._rank = basis.dual, len(function.argument_shapes[0])

    def sample(self, coefficients: Tensor) -> Tensor:
        """The state that the function sees."""
        return self.basis.synthesise(coefficients if self.inner is None else self.inner * coefficients)

    def sample_transposed(self, cotangent: Tensor, total: Tensor | None) -> Tensor:
        """`total` plus the dual coefficients of a cotangent of that state."""
        return add_product(total, self.inner, self._dual.analyse(cotangent))

    def evaluate(self, t: Tensor, state: Tensor, *drive: Tensor) -> Tensor:
        """The function, for states `(..., *state_shape)`. Only a `NoiseTerm` takes a `drive`."""
        function = self.function
        if state.ndim > self._rank:
            return function(t, state.flatten(-self._rank))
        return function.single(t, state) if function.time_dependent else function.single(state)

    def deposit(self, values: Tensor, total: Tensor | None) -> Tensor:
        """`total` plus the coefficients that the function's `values` contribute."""
        return add_product(total, self.outer, self.basis.analyse(values))

    def deposit_transposed(self, coefficients: Tensor) -> Tensor:
        """From dual coefficients to a cotangent of the function's values."""
        return self._dual.synthesise(coefficients if self._conjugate is None else self._conjugate * coefficients)


class NoiseTerm(Term):
    """Noise that depends on the state or the time: `σu = push(t, x, drive(u))`, with `x` flat.

    `drive` is the part that does not, and is worked out for many steps at once.
    """

    def __init__(self, basis: Basis, drive: Callable[[Tensor], Tensor], push: Forcing, vectorised: bool) -> None:
        function = Batched(push, [basis.state_shape], time_dependent=True)
        function.shape, function.vectorised = basis.state_shape, vectorised
        super().__init__(basis, function, None, None)
        self.drive, self.push = drive, push

    def evaluate(self, t: Tensor, state: Tensor, *drive: Tensor) -> Tensor:
        return self.push(t, state.flatten(-self._rank), *drive)


def add_product(total: Tensor | None, factor: Tensor | None, values: Tensor) -> Tensor:
    """`total + factor · values` in one operation. None stands for a total of zero, or a factor of one."""
    if factor is None:
        return values if total is None else total + values
    return factor * values if total is None else torch.addcmul(total, factor, values)


class Stiff(ABC):
    """A velocity `Lx + N(x) + σu` as an exponential integrator needs it, noise included."""

    linear: Operator
    """`L`."""
    stepping: Operator
    """`L` on the basis where steps are cheapest. All coefficients below belong to that basis."""
    terms: tuple[Term, ...]
    """The parts of `N`."""
    noise_term: NoiseTerm | None = None
    """The noise, unless it is constant."""

    @property
    def constant_noise(self) -> bool:
        """Whether σ depends on neither the state nor the time."""
        return self.noise_term is None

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

    def fastest_decay(self) -> float:
        """The greatest decay rate of `L`."""
        return max(0.0, -float(self.stepping.eigenvalues().detach().real.min()))

    def forced_rate(self) -> float:
        """The same among the modes that the noise drives."""
        return self.fastest_decay()

    def terms_from(self, start: Tensor) -> tuple[Term, ...]:
        """Terms that equal `terms` on every controlled path from the flat `start`, and may be cheaper."""
        return self.terms

    def with_noise(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """`terms`, after that of the noise if there is one."""
        return terms if self.noise_term is None else (self.noise_term, *terms)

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
