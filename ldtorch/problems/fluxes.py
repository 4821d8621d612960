"""The current through a field that conserves its mass: `∫∫ g·J dx dt`, with `J = −D∇u + flux(u) − noise_flux(u) η`."""

from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.fields.noises import FieldNoise
from ldtorch.models.fields.spde import SPDE
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.problems.observables import PathFunctional


def through_field(model: SPDE, system: System, g: Tensor) -> PathFunctional:
    """The functional for the weights `g`: one number or one field for each axis."""
    start, grid, noise = system.space.unpack(system.start), model.grid, system.part(FieldNoise)
    shape = (grid.ndim, *start.shape)
    if g.numel() not in (grid.ndim, grid.ndim * start.numel()):
        raise InputError(
            f"g has shape {tuple(g.shape)}. Give one number, or one field of shape {tuple(start.shape)}, for each of "
            f"the grid's axes: {grid.ndim} in all."
        )
    weights = (g.reshape(grid.ndim, -1) * system.space.volume).expand(-1, start.numel()).flatten()
    diffusing, flux = _diffusing(model, system, weights.view(shape)), None
    if model.flux is not None:
        flux = system.flow.equation.terms.full[0].function  # type: ignore[attr-defined]

    def weighed(fluxes: Tensor, rank: int) -> Tensor:
        return fluxes.flatten(rank) @ weights[:, None]

    def mean(t: Tensor, x: Tensor) -> Tensor:
        return diffusing(x) if flux is None else diffusing(x) + weighed(flux(t, x), x.ndim - 1)

    def rate(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return mean(t, x) + weighed(noise.flux(t, x, u), max(x.ndim, u.ndim) - 1)

    return PathFunctional(mean, torch.Size(), system.vectorised, system.time_dependent, rate=rate, on_noise=True)


def _diffusing(model: SPDE, system: System, weights: Tensor) -> Callable[[Tensor], Tensor]:
    """Fick's part, `−D ∫ g·∇u dx`, as the affine function of flat states that it is."""
    assert system.flow.stiff is not None
    linear, squares = system.flow.stiff.linear, sum(k**2 for k in system.part(FieldNoise).modes.k)
    assert isinstance(squares, Tensor)
    is_fick = not (linear.mixes or model.nonlinear is not None)
    if is_fick:
        symbol, squares = torch.broadcast_tensors(linear.symbol, squares)
        diffusivity = -symbol.real.sum() / squares.sum()
        is_fick = bool((symbol + diffusivity * squares).abs().max() <= 1e-5 * symbol.abs().max())
    if not is_fick:
        raise InputError(
            "A Current must know the whole flux, so linear must be −D k² with one D, and there can be no nonlinear "
            "term. Write any other transport, such as a drift, as flux."
        )
    with autograd_on():
        u = torch.zeros_like(weights[0], requires_grad=True)
        at_rest = -(weights * model.grid.gradient(u, walls=model.walls).view_as(weights)).sum()
        (slope,) = pull_back(at_rest, [u], create_graph=weights.requires_grad)
    offset, slope = at_rest if weights.requires_grad else at_rest.detach(), slope.reshape(-1, 1)
    return lambda x: diffusivity * (x @ slope + offset)
