"""The parts of a field's system: its values at the grid's points are the state, and its driven modes the control.

∂u/∂t = Lu + N(u) + g(u) C^½ Σ pᵢeᵢ / √volume,    cost = ½ Σ pᵢ²,

where `C` is the covariance of the noise, `g` the factor on it, and the `eᵢ` are the modes on which `C` is not zero.
"""

import math
import warnings
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.binding.batching import Batched
from ldtorch.errors import AccuracyWarning, InputError
from ldtorch.models.fields.forcing import ForcedModes
from ldtorch.models.fields.modes import Modes
from ldtorch.models.fields.symbols import rows_by_component
from ldtorch.models.fields.terms import FieldTerms
from ldtorch.models.operators import Operator
from ldtorch.models.parts.flow import Flow
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import Start
from ldtorch.models.stiff import Forcing, NoiseTerm, Stiff, Term, mean_amplitude
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on

# The tail is the last fifth of the wavenumbers on which the nonlinear terms act, and all beyond.
_TAIL_START = 0.8
# With more of a path's amplitude than this in the tail, the grid's error shows in the action's leading digits.
_TAIL_LIMIT = 5e-3
# Waves with less than this share of the power of a nearly uniform field may be no more than a solver's residue.
_RESIDUE = 1e-5
# The number of time slices whose spectrum is looked at.
_TAIL_SLICES = 16
# A mode with less than this share of the greatest stationary variance does not call for shorter steps.
_NEGLIGIBLE_VARIANCE = 1e-9


def field_system(
    start: Tensor,
    modes: Modes,
    operators: Callable[[bool], tuple[Operator, Operator]],
    terms: FieldTerms,
    factor: Batched | None,
) -> System:
    """The system of an `SPDE`. `operators(check)` gives `L` and the root of the spectrum, and `factor` is `g`."""
    space = _FieldSpace(start, modes)
    noise = _FieldNoise(space, operators, terms, factor)
    return System(space, _FieldFlow(noise, terms), noise, Start(start))


class _FieldSpace(StateSpace):
    volume: float

    def __init__(self, example: Tensor, modes: Modes) -> None:
        super().__init__(example, math.prod(modes.lengths) / math.prod(modes.points))
        self.modes = modes

    def regrid(self, states: Tensor) -> Tensor:
        fits = states.ndim == len(self.shape) + 1 and states.shape[1 : -len(self.modes.points)] == self.modes.components
        return self.modes.interpolate(states.to(self.like)) if fits and states.shape[1:] != self.shape else states


class _FieldNoise(GaussianNoise):
    """It holds the symbols of the flow too, as one call of `operators` reads both."""

    def __init__(
        self,
        space: _FieldSpace,
        operators: Callable[[bool], tuple[Operator, Operator]],
        terms: FieldTerms,
        factor: Batched | None,
    ) -> None:
        self.space, self.modes, self._factor, self.additive = space, space.modes, factor, factor is None
        if factor is not None:
            self.time_dependent, self.vectorised = factor.time_dependent, factor.vectorised
            self._factor_shape = _factor_shape(factor.shape, self.modes)
        with autograd_on():
            linear, root = operators(True)
        self.forced = ForcedModes(
            self.modes, (root.symbol != 0).any(-2).movedim(-1, 0) if root.mixes else root.symbol != 0
        )
        super().__init__(self.forced.count)
        self.labels = self.forced.labels
        # Tensors that are being trained change between calls, and each call needs its own graph to them.
        fixed = (
            None if linear.symbol.requires_grad or root.symbol.requires_grad else _Spectral(self, terms, linear, root)
        )
        self.spectral: Callable[[], _Spectral] = lambda: fixed or _Spectral(self, terms, *operators(False))

    def scaled(self, t: Tensor, x: Tensor, field: Tensor) -> Tensor:
        """A `field` times the factor on the noise at the flat states `x`."""
        return field if self._factor is None else field * self._factor(t, x).reshape(x.shape[:-1] + self._factor_shape)

    def push(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.scaled(t, x, self.modes.synthesise(self.spectral().coloured(u))).flatten(-len(self.space.shape))

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self.spectral().forcing_transposed(self.modes.analyse(self.scaled(t, x, self.space.unpack(theta))))

    def unpack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.modes.synthesise(self.forced.spread(u)) / self.space.volume**0.5

    def pack(self, t: Tensor, x: Tensor, control: Tensor) -> Tensor:
        return self.forced.collect(self.modes.analyse(control)) * self.space.volume**0.5

    def adopt(self, u: Tensor, labels: Tensor | None) -> Tensor:
        fits = labels is not None and labels.shape == (u.shape[-1], self.forced.labels.shape[1])
        return self.forced.adopt(u, labels) if labels is not None and fits else u


class _FieldFlow(Flow):
    def __init__(self, noise: _FieldNoise, terms: FieldTerms) -> None:
        self.noise, self.modes, self.terms = noise, noise.modes, terms
        self.time_dependent = any(term.function.time_dependent for term in terms.full)
        self.vectorised = all(term.function.vectorised for term in terms.full)

    @property
    def stiff(self) -> Stiff:
        return self.noise.spectral()

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        stiff, coefficients = self.stiff, self.modes.from_flat(x)
        linear = stiff.linear.multiply(stiff.linear.symbol, coefficients)
        return self.modes.to_flat(stiff.explicit(t, coefficients, linear))

    def describe(self, path: Tensor) -> dict[str, Tensor]:
        tail = self._spectral_tail(path.detach())
        # Modes of a linear field with additive noise do not interact, so each is exact.
        if (self.terms.full or not self.noise.additive) and tail > _TAIL_LIMIT:
            warnings.warn(
                f"The grid of {' × '.join(map(str, self.modes.points))} points does not resolve the instanton: the "
                f"tail of its spectrum holds {float(tail):.2g} of its amplitude, and action_error covers only the "
                "time step. Double the points, with this result as guess, and compare.",
                AccuracyWarning,
                stacklevel=2,
            )
        return {"spectral_tail": tail}

    def _spectral_tail(self, path: Tensor) -> Tensor:
        """The amplitude of the shortest waves relative to that of all waves, for the worst component."""
        modes, stride = self.modes, math.ceil(len(path) / _TAIL_SLICES)
        power = modes.from_flat(path[(len(path) - 1) % stride :: stride]).abs().square()
        fineness, axes = (
            modes.fineness() / (2 / 3 if self.terms.dealiased and self.terms.full else 1),
            tuple(modes.axes),
        )
        tail, waves = ((power * band).sum(axes).amax(0) for band in (fineness >= _TAIL_START, fineness > 0))
        rounding = torch.finfo(power.dtype).eps * power.max() + torch.finfo(power.dtype).tiny
        return (tail / (waves + _RESIDUE * power.sum(axes).amax(0) + rounding)).max().sqrt()


class _Spectral(Stiff):
    """A field's linear part and noise on its modes."""

    def __init__(self, noise: _FieldNoise, terms: FieldTerms, linear: Operator, root: Operator) -> None:
        self.noise, self.modes, self.forced = noise, noise.modes, noise.forced
        self.terms, self.confined = terms.full, terms.confined
        self.linear = self.stepping = linear
        self.sigma = root * noise.space.volume**-0.5
        if not noise.additive:
            self.noise_term = NoiseTerm(self.modes, self._field, noise.scaled, noise.vectorised)

    @property
    def covariance(self) -> Operator | None:
        return self.sigma @ self.sigma.T if self.constant_noise else None

    def coloured(self, u: Tensor) -> Tensor:
        """The coefficients of the noise η under the control `u`, before any factor that depends on the state."""
        if self.sigma.mixes:
            return self.sigma.multiply(self.sigma.symbol, self.forced.spread(u))
        return self.forced.spread(u, self.sigma.symbol)

    def forcing(self, t: Tensor, coefficients: Tensor, u: Tensor) -> Tensor:
        if self.constant_noise:
            return self.coloured(u)
        return self.modes.analyse(self.noise.scaled(t, self.modes.to_flat(coefficients), self._field(u)))

    def _field(self, u: Tensor) -> Tensor:
        return self.modes.synthesise(self.coloured(u))

    def forcing_transposed(self, coefficients: Tensor) -> Tensor:
        if self.sigma.mixes:
            return self.forced.collect(self.sigma.multiply(self.sigma.symbol.mH, coefficients))
        return self.forced.collect(coefficients, self.sigma.symbol)

    def mean_forcing(self, dt: Tensor) -> Forcing:
        if not (self.constant_noise and (self.linear.mixes or self.sigma.mixes)):
            return super().mean_forcing(dt)
        mean = Operator(self.linear.basis, mean_amplitude((self.linear * dt).blocks(), self.sigma.blocks()), True)
        return lambda t, coefficients, u: mean.multiply(mean.symbol, self.forced.spread(u))

    def forced_rate(self) -> float:
        if not self.constant_noise:
            return super().forced_rate()
        linear, covariance = self.linear, self.sigma @ self.sigma.T
        rates = -rows_by_component(linear, linear.eigenvalues().detach().real).amin(0).clamp(max=0)
        variances = rows_by_component(covariance, covariance.eigenvalues().detach().real).amax(0)
        driven = rates[(variances > 0) & (rates > 0)]
        if len(driven) == 0:
            return 0.0
        variances = variances / rates.clamp(min=driven.min())
        return float(rates[variances > _NEGLIGIBLE_VARIANCE * variances.max()].max())

    @cached_property
    def _drives_short_waves(self) -> bool:
        return not self.constant_noise or bool((self.forced.driven & ~self.modes.unaliased).any())

    def terms_from(self, start: Tensor) -> tuple[Term, ...]:
        if self._drives_short_waves:
            return self.terms
        amplitudes = self.modes.from_flat(start).abs()
        empty = (amplitudes * ~self.modes.unaliased).max() <= 4 * torch.finfo(start.dtype).eps * amplitudes.max()
        return self.confined if empty else self.terms


def _factor_shape(given: torch.Size, modes: Modes) -> tuple[int, ...]:
    """The shape in which the factor on the noise broadcasts against a field."""
    shape = modes.state_shape
    if given in (shape, modes.points):
        return (1,) * (len(shape) - len(given)) + tuple(given)
    if given in ((), modes.components, modes.components + (1,) * len(modes.points)):
        return tuple(given) + (1,) * (len(shape) - len(given))
    raise InputError(
        f"noise returned shape {tuple(given)} for a field of shape {tuple(shape)}. Return a number, one for each "
        "component, or a field."
    )
