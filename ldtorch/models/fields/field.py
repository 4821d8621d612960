"""The parts of a field's system: its values at the grid's points are the state, and its driven modes the control."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.binding.batching import Batched, takes_time
from ldtorch.binding.wrappers import Function
from ldtorch.errors import InputError
from ldtorch.models.fields.forcing import Colouring, ForcedModes
from ldtorch.models.fields.modes import Modes
from ldtorch.models.fields.noises import FieldNoise, FieldNoiseTerm
from ldtorch.models.fields.reservoirs import Reservoirs
from ldtorch.models.fields.resolution import spectral_tail
from ldtorch.models.fields.solenoidal import Leray, Projected
from ldtorch.models.fields.symbols import rows_by_component
from ldtorch.models.fields.terms import FieldTerms
from ldtorch.models.fields.walls import refuse_bare_derivatives
from ldtorch.models.operators import Operator
from ldtorch.models.parts.flow import Flow
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import Start
from ldtorch.models.stiff import Forcing, Stiff, Term, mean_amplitude
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on

# A mode with less than this share of the greatest stationary variance does not call for shorter steps.
_NEGLIGIBLE_VARIANCE = 1e-9
_OUTSIDE = "a density outside the range of its mobility"


@dataclass(frozen=True)
class Equation:
    """`∂u/∂t = Lu + terms + factor(u) C^½ η + ∇·(amplitude(u) η′)`, on these `modes`."""

    modes: Modes
    operators: Callable[[bool], tuple[Operator, Operator]]
    """`L` and the root of `C`, from the present values of the user's tensors. The flag asks for their checks."""
    terms: FieldTerms = FieldTerms((), (), False)
    factor: Batched | None = None
    amplitude: Batched | None = None
    reservoirs: Reservoirs | None = None
    leray: Leray | None = None


def field_system(start: Tensor, equation: Equation) -> System:
    """The system of an `SPDE`."""
    space = _FieldSpace(start, equation)
    with autograd_on():
        linear, root = equation.operators(True)
    forced = ForcedModes(equation.modes, (root.symbol != 0).any(-2).movedim(-1, 0) if root.mixes else root.symbol != 0)
    noise = FieldNoise(space, forced, equation.factor, equation.amplitude, equation.leray)
    # Tensors that are being trained change between calls, and each call needs its own graph to them.
    is_trained = linear.symbol.requires_grad or root.symbol.requires_grad
    is_trained |= equation.reservoirs is not None and equation.reservoirs.is_trained
    fixed = None if is_trained else _Spectral(equation, noise, linear, root)

    def spectral() -> _Spectral:
        return fixed or _Spectral(equation, noise, *equation.operators(False))

    noise.colouring, noise.is_exact = lambda: spectral().colouring, noise.additive and not equation.terms.full
    return System(space, _FieldFlow(equation, spectral, noise.is_exact), noise, Start(start))


def require_in_range(amplitude: Callable[[Tensor], Tensor], states: Tensor, name: str) -> None:
    """Refuse flat `states` `(n, size)` at which the `amplitude` of a conserved noise is no number."""
    is_outside = ~amplitude(states.detach()).reshape(len(states), -1).isfinite().all(1)
    if is_outside.any():
        raise outside_range(name, states[is_outside])


def outside_range(name: str, values: Tensor) -> InputError:
    """The error for such `values`."""
    span = " to ".join(dict.fromkeys(f"{float(each):.4g}" for each in values.detach().aminmax()))
    return InputError(
        f"{name} has {_OUTSIDE}: noise_flux is negative, NaN or infinite for its values, {span}. Keep the density "
        "where noise_flux, the root of the mobility, is a number from zero up."
    )


class _FieldSpace(StateSpace):
    def __init__(self, example: Tensor, equation: Equation) -> None:
        super().__init__(example, equation.modes.cell_volume)
        self.modes, self._walled = equation.modes, None if equation.reservoirs is None else example

    def adapted(self, function: Function) -> Function:
        if self._walled is not None and self.pairing is None:
            refuse_bare_derivatives(function, "The observable", self._walled, takes_time(function, "observable"))
        return super().adapted(function)

    def regrid(self, states: Tensor) -> Tensor:
        rank = len(self.modes.points)
        fits = states.ndim == len(self.shape) + 1 and states.shape[1:-rank] == self.shape[:-rank]
        return self.modes.interpolate(states.to(self.like)) if fits and states.shape[1:] != self.shape else states


class _FieldFlow(Flow):
    def __init__(self, equation: Equation, spectral: Callable[[], Stiff], is_exact: bool) -> None:
        self.equation, self.modes, self._spectral, self.is_exact = equation, equation.modes, spectral, is_exact
        self.limit = None if equation.amplitude is None else _OUTSIDE
        self.time_dependent = any(term.function.time_dependent for term in equation.terms.full)
        self.vectorised = all(term.function.vectorised for term in equation.terms.full)

    @property
    def stiff(self) -> Stiff:
        return self._spectral()

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        stiff, coefficients = self.stiff, self.modes.from_flat(x)
        linear = stiff.linear.multiply(stiff.linear.symbol, coefficients)
        return self.modes.to_flat(stiff.explicit(t, coefficients, linear))

    def admissible(self, t: Tensor, x: Tensor) -> Tensor:
        amplitude, allowed = self.equation.amplitude, super().admissible(t, x)
        return allowed if amplitude is None else amplitude(t, x).reshape(*x.shape[:-1], -1).isfinite().all(-1)

    def require_admissible(self, t: Tensor, x: Tensor, theta: Tensor | None = None) -> None:
        states, amplitude = x.reshape(-1, x.shape[-1]), self.equation.amplitude
        if amplitude is not None and len(states):
            require_in_range(lambda x: amplitude(t, x), states, "A start, an end or the path")
        if self.equation.leray is not None and len(states):
            self.equation.leray.require_free(states, "A start, an end or the path")

    def describe(self, path: Tensor) -> dict[str, Tensor]:
        terms, reservoirs = self.equation.terms, self.equation.reservoirs
        path = path if reservoirs is None else path - self.modes.to_flat(reservoirs.profile())
        active = 2 / 3 if terms.dealiased and terms.full else 1
        return {"spectral_tail": spectral_tail(self.modes, path.detach(), active, warns=not self.is_exact)}


class _Spectral(Stiff):
    """A field's linear part and noise on its modes."""

    def __init__(self, equation: Equation, noise: FieldNoise, linear: Operator, root: Operator) -> None:
        self.modes, self.forced, terms, leray = equation.modes, noise.forced, equation.terms, equation.leray
        if leray is not None:
            linear, terms = leray.linear(linear), terms.wrapped(lambda term: Projected(term, leray))
            root = leray.operator() @ root if noise.additive else root
        source = () if equation.reservoirs is None else (equation.reservoirs.source(),)
        self.terms, self.confined = source + terms.full, source + terms.confined
        self.linear = self.stepping = linear
        self.sigma = root * self.modes.cell_volume**-0.5
        self.colouring = Colouring(self.forced, self.sigma)
        if not noise.additive:
            self.noise_term = FieldNoiseTerm(noise, self.colouring)

    @property
    def covariance(self) -> Operator | None:
        return self.sigma @ self.sigma.T if self.constant_noise else None

    def forcing(self, t: Tensor, coefficients: Tensor, u: Tensor) -> Tensor:
        if (term := self.noise_term) is None:
            return self.colouring(u)
        return term.deposit(term.push(t, self.modes.to_flat(coefficients), term.drive(u)), None)

    def forcing_transposed(self, coefficients: Tensor) -> Tensor:
        return self.colouring.transposed(coefficients)

    def mean_forcing(self, dt: Tensor) -> Forcing:
        if not (self.constant_noise and (self.linear.mixes or self.sigma.mixes)) or self._decays_alike:
            return super().mean_forcing(dt)
        mean = Operator(self.linear.basis, mean_amplitude((self.linear * dt).blocks(), self.sigma.blocks()), True)
        return lambda t, coefficients, u: mean.multiply(mean.symbol, self.forced.spread(u))

    @cached_property
    def _decays_alike(self) -> bool:
        """Whether `L` is one real symbol for all components, which commutes with any σ."""
        return not (self.linear.mixes or self.linear.symbol.is_complex() or self.linear.symbol.stride(0))

    def forced_rate(self) -> float:
        if not self.constant_noise:
            return super().forced_rate()
        linear, covariance = self.linear, self.sigma @ self.sigma.T
        rates = -rows_by_component(linear, linear.eigenvalues().detach().real).amin(0).clamp(max=0)
        diagonal = covariance.symbol.diagonal(0, -2, -1) if covariance.mixes else covariance.symbol
        variances = rows_by_component(covariance, diagonal.detach().real).amax(0)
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
