"""Stochastic partial differential equations, `∂u/∂t = Lu + N(u) + √ε g(u) η`, as the user writes them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from ldtorch.binding.batching import Batched, modules_of, takes_time
from ldtorch.binding.probes import NotFinite, probe
from ldtorch.binding.wrappers import marked
from ldtorch.errors import InputError
from ldtorch.models.fields.field import Equation, field_system, outside_range, require_in_range
from ldtorch.models.fields.grid import Grid
from ldtorch.models.fields.modes import Modes
from ldtorch.models.fields.reservoirs import Reservoirs
from ldtorch.models.fields.solenoidal import Leray
from ldtorch.models.fields.spectral_term import SpectralTerm
from ldtorch.models.fields.symbols import read_root, read_symbol, require_statistics, require_well_posed
from ldtorch.models.fields.terms import FieldTerms, field_terms
from ldtorch.models.fields.walls import read_walls, refuse_bare_derivatives
from ldtorch.models.model import Model
from ldtorch.models.operators import Operator
from ldtorch.models.pairing import between
from ldtorch.models.periods import read_period
from ldtorch.models.system import System


class SPDE(Model):
    """`∂u/∂t = Lu + nonlinear(u) − ∇·flux(u) + √ε [noise(u) η + ∇·(noise_flux(u) η′)]`.

    The field is `(*points)` or `(C, *points)`. It is complex if the start is, and each part then gets the noise.

    Args:
        grid: the domain and its boundary conditions.
        linear: the symbol of `L`, as `linear(k)`, `linear(kx, ky)` or `linear(kx, ky, kz)`; `∂/∂x` is `1j * k`.
            It returns one symbol for all components, a list with one each, or a `C × C` list of lists.
        nonlinear: `N(u)` or `N(t, u)` for one field, as a function or an `nn.Module`; or a `SpectralTerm`.
        flux: likewise; it returns one field for each axis.
        spectrum: the eigenvalue of the covariance of η on `exp(ik·x)`, given like `linear`. The default is 1,
            which is white noise. The control lives on the modes where it is not zero.
        covariance: instead of `spectrum`, `⟨η(x + r) η(x)⟩` as a function of the separation along each axis, or
            of the distance.
        noise: a factor `g(u)` or `g(t, u)` on η at each point, in Itô's sense: a field, or one value a component.
        noise_flux: the amplitude `g(u) ≥ 0` of a noise that conserves mass, with one white η′ for each axis. Its square
            is the mobility. It replaces η, unless `spectrum`, `covariance` or `noise` is given too.
        walls: the values `(low, high)` at Dirichlet walls, or one such pair for each axis. The default is zero.
        incompressible: whether the first components are a velocity that is free of divergence, in a periodic box.
        dealias: whether `nonlinear` and `flux` follow the two-thirds rule. With `walls` they never do.
        time_period: the time after which the functions repeat. The attractors are then cycles.
        time_dependent: whether the functions of `u` take the time first. By default those with two required
            arguments do.
        batched: whether those functions take a leading axis of fields, as a convolutional network does.
    """

    def __init__(
        self,
        grid: Grid,
        linear: Any,
        nonlinear: Callable[..., Any] | SpectralTerm | None = None,
        flux: Callable[..., Any] | None = None,
        spectrum: Any = None,
        covariance: Callable[..., Any] | None = None,
        *,
        noise: Callable[..., Any] | None = None,
        noise_flux: Callable[..., Any] | None = None,
        walls: Any = None,
        incompressible: bool = False,
        dealias: bool = True,
        time_period: float | None = None,
        time_dependent: bool | None = None,
        batched: bool = False,
    ) -> None:
        require_statistics(grid, spectrum, covariance)
        if noise is not None and not callable(noise):
            raise InputError("noise must be a function of the field. For a constant strength σ give spectrum=σ**2.")
        if noise_flux is not None and not callable(noise_flux):
            raise InputError("noise_flux must be a function of the field. For a constant σ give lambda u: σ.")
        if walls is not None:
            read_walls(walls, grid.boundaries)
            if isinstance(nonlinear, SpectralTerm):
                raise InputError("The symbols of a SpectralTerm need zero at the walls. With walls, give a function.")
        if incompressible and (grid.ndim < 2 or set(grid.boundaries) != {"periodic"}):
            raise InputError(
                f"incompressible=True needs a periodic grid of two or three axes, not {grid}. At a wall the "
                "components of a velocity need conditions that differ: in 2D, write the equation for the vorticity."
            )
        self.noise_flux, self.walls, self.incompressible = noise_flux, walls, incompressible
        self.grid, self.linear, self.nonlinear, self.flux = grid, linear, nonlinear, flux
        self.spectrum, self.covariance, self.noise, self.dealias = spectrum, covariance, noise, dealias
        self.batched, self.time_period = batched, read_period(time_period)
        if isinstance(nonlinear, SpectralTerm):
            self.nonlinear = replace(nonlinear, function=marked(nonlinear.function, batched))
        inner = nonlinear.function if isinstance(nonlinear, SpectralTerm) else nonlinear
        given = {"nonlinear": inner, "flux": flux, "noise": noise, "noise_flux": noise_flux}
        self.functions = {name: marked(function, batched) for name, function in given.items() if function is not None}
        self._takes_time = {name: takes_time(f, name, time_dependent) for name, f in self.functions.items()}
        self._noise_count: int | None = None

    def modules(self) -> list[nn.Module]:
        return modules_of(*self.functions.values(), self.linear, self.spectrum, self.covariance)

    def modes_for(self, start: Tensor) -> Modes:
        """The basis for fields like `start`."""
        grid = self.grid
        if start.shape[-grid.ndim :] != grid.shape or start.ndim > grid.ndim + 1:
            raise InputError(
                f"start has shape {tuple(start.shape)}, but a field on this grid has shape {grid.shape}, with an "
                f"optional leading axis of components. For a field at rest give torch.zeros({grid.shape})."
            )
        return Modes(grid.shape, grid.lengths, grid.boundaries, start.detach(), tuple(start.shape[: -grid.ndim]))

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        return self.system_of(start, start, differentiable)

    def system_of(self, start: Tensor, shown: Tensor, differentiable: bool) -> System:
        """The system that begins at `start`, whose states are `shown` in that tensor's shape."""
        grid, modes = self.grid, self.modes_for(start)
        leray = Leray(modes) if self.incompressible else None
        if leray is not None:
            leray.require_free(start.reshape(1, -1), "start")
        reservoirs = None if self.walls is None else Reservoirs(self.walls, self.linear, grid, modes)
        functions = {
            name: self._probed(name, start, differentiable)
            for name in self.functions
            if not isinstance(getattr(self, name), SpectralTerm)
        }
        factor, amplitude = functions.get("noise"), functions.get("noise_flux")
        if amplitude is not None and reservoirs is not None:
            require_in_range(partial(amplitude, start.new_zeros(())), reservoirs.at_walls(), "walls")
        terms = field_terms(modes, functions.get("nonlinear"), functions.get("flux"), self.dealias and not reservoirs)
        if isinstance(self.nonlinear, SpectralTerm):
            term = self.nonlinear.bind(modes, start, self.dealias, self._takes_time["nonlinear"], differentiable)
            terms = FieldTerms((term, *terms.full), (term, *terms.confined), self.dealias)
        equation = Equation(modes, partial(self._operators, modes), terms, factor, amplitude, reservoirs, leray)
        system = field_system(shown, equation)
        self._noise_count = system.controls
        return system

    def _probed(self, name: str, start: Tensor, differentiable: bool) -> Batched:
        function, timed = self.functions[name], self._takes_time[name]
        if self.walls is not None:
            refuse_bare_derivatives(function, name, start, timed)
        read = partial(probe, time_dependent=timed, differentiable=differentiable)
        if name != "noise_flux":
            return read(function, name, start)
        # A density cannot pass a zero of its mobility. On a grid it can, and beyond lie cheap paths that mean nothing.
        try:
            guarded = read(between(function, lambda u: u, lambda g, u: g.masked_fill(g < 0, math.nan)), name, start)
        except NotFinite:
            raise outside_range("start", start) from None
        return guarded if differentiable else read(function, name, start)

    @property
    def _has_noise_at_points(self) -> bool:
        return self.noise_flux is None or any(each is not None for each in (self.spectrum, self.covariance, self.noise))

    def _operators(self, modes: Modes, check: bool) -> tuple[Operator, Operator]:
        """`L` and the root of the spectrum, from the present values of the tensors in the user's functions."""
        linear = read_symbol(0.0 if self.linear is None else self.linear, "linear", modes, check=check)
        if check:
            require_well_posed(linear, modes)
        if not self._has_noise_at_points:
            return linear, Operator(modes, modes.like.new_zeros(modes.shape))
        return linear, read_root(self.spectrum, self.covariance, self.grid, modes, check=check)

    def __repr__(self) -> str:
        colour = "white" if self.spectrum is None and self.covariance is None else "coloured"
        count = "" if self._noise_count is None else f" on {self._noise_count} modes"
        terms = "".join(f", {name}" for name in ("nonlinear", "flux") if name in self._takes_time)
        kinds = [f"{'multiplicative ' * (self.noise is not None)}{colour}"] * self._has_noise_at_points
        noise = f"{' and '.join(kinds + ['conserved'] * (self.noise_flux is not None))} noise{count}"
        terms += ", reservoirs" * (self.walls is not None) + ", incompressible" * self.incompressible
        return f"SPDE({self.grid}{terms}, {noise}{', time-dependent' * any(self._takes_time.values())})"
