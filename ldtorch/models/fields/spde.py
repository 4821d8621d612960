"""Stochastic partial differential equations, `∂u/∂t = Lu + N(u) + √ε g(u) η`, as the user writes them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from ldtorch.binding.batching import modules_of, takes_time
from ldtorch.binding.probes import probe
from ldtorch.binding.wrappers import marked
from ldtorch.errors import InputError
from ldtorch.models.fields.field import field_system
from ldtorch.models.fields.grid import Grid
from ldtorch.models.fields.modes import Modes
from ldtorch.models.fields.spectral_term import SpectralTerm
from ldtorch.models.fields.symbols import read_root, read_symbol, require_statistics, require_well_posed
from ldtorch.models.fields.terms import FieldTerms, field_terms
from ldtorch.models.model import Model
from ldtorch.models.operators import Operator
from ldtorch.models.system import System


class SPDE(Model):
    """`∂u/∂t = Lu + nonlinear(u) − ∇·flux(u) + √ε noise(u) η`, for a real field `(*points)` or `(C, *points)`.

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
        dealias: whether `nonlinear` and `flux` follow the two-thirds rule.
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
        dealias: bool = True,
        time_dependent: bool | None = None,
        batched: bool = False,
    ) -> None:
        require_statistics(grid, spectrum, covariance)
        if noise is not None and not callable(noise):
            raise InputError("noise must be a function of the field. For a constant strength σ give spectrum=σ**2.")
        self.grid, self.linear, self.nonlinear, self.flux = grid, linear, nonlinear, flux
        self.spectrum, self.covariance, self.noise, self.dealias = spectrum, covariance, noise, dealias
        self.batched = batched
        if isinstance(nonlinear, SpectralTerm):
            self.nonlinear = replace(nonlinear, function=marked(nonlinear.function, batched))
        inner = nonlinear.function if isinstance(nonlinear, SpectralTerm) else nonlinear
        given = {"nonlinear": inner, "flux": flux, "noise": noise}
        self._functions = {name: marked(function, batched) for name, function in given.items() if function is not None}
        self._takes_time = {name: takes_time(f, name, time_dependent) for name, f in self._functions.items()}
        self._noise_count: int | None = None

    def modules(self) -> list[nn.Module]:
        return modules_of(*self._functions.values(), self.linear, self.spectrum, self.covariance)

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        grid = self.grid
        if start.shape[-grid.ndim :] != grid.shape or start.ndim > grid.ndim + 1:
            raise InputError(
                f"start has shape {tuple(start.shape)}, but a field on this grid has shape {grid.shape}, with an "
                f"optional leading axis of components. For a field at rest give torch.zeros({grid.shape})."
            )
        modes = Modes(grid.shape, grid.lengths, grid.boundaries, start.detach(), tuple(start.shape[: -grid.ndim]))
        functions = {
            name: probe(function, name, start, time_dependent=self._takes_time[name], differentiable=differentiable)
            for name, function in self._functions.items()
            if not isinstance(getattr(self, name), SpectralTerm)
        }
        terms = field_terms(modes, functions.get("nonlinear"), functions.get("flux"), self.dealias)
        if isinstance(self.nonlinear, SpectralTerm):
            term = self.nonlinear.bind(modes, start, self.dealias, self._takes_time["nonlinear"], differentiable)
            terms = FieldTerms((term, *terms.full), (term, *terms.confined), self.dealias)
        system = field_system(start, modes, lambda check: self._operators(modes, check), terms, functions.get("noise"))
        self._noise_count = system.controls
        return system

    def _operators(self, modes: Modes, check: bool) -> tuple[Operator, Operator]:
        """`L` and the root of the spectrum, from the present values of the tensors in the user's functions."""
        linear = read_symbol(0.0 if self.linear is None else self.linear, "linear", modes, check=check)
        if check:
            require_well_posed(linear, modes)
        return linear, read_root(self.spectrum, self.covariance, self.grid, modes, check=check)

    def __repr__(self) -> str:
        colour = "white" if self.spectrum is None and self.covariance is None else "coloured"
        count = "" if self._noise_count is None else f" on {self._noise_count} modes"
        terms = "".join(f", {name}" for name in ("nonlinear", "flux") if name in self._takes_time)
        noise = f"{'multiplicative ' * (self.noise is not None)}{colour} noise{count}"
        return f"SPDE({self.grid}{terms}, {noise}{', time-dependent' * any(self._takes_time.values())})"
