"""Newton's method for the zeros of the drift, from many states at once: `x ← x − λ J(x)⁺ b(x)`.

The damping λ is halved until `‖J(x)⁺ b(x_next)‖` is shorter than the whole step, a test that does not depend on how the
equations are scaled (Deuflhard, Newton Methods for Nonlinear Problems, 2004).
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ldtorch.equilibria.linear import (
    DENSE_SIZE,
    FEW_ROUNDINGS,
    MANY_ROUNDINGS,
    balancing_units,
    drift_jacobian,
    moving_directions,
)
from ldtorch.equilibria.matrix_free import Linearisation
from ldtorch.equilibria.surfaces import Surface, surface_of
from ldtorch.equilibria.units import state_sizes
from ldtorch.models.system import System
from ldtorch.tuning import tuning

# Enough for a triple root, where each iteration gains only a factor 3/2.
_ITERATIONS = 80
_HALVINGS = 10
# A state that has run this many times its first size away is lost.
_RUNAWAY = 1e8
# A direction this much weaker than the strongest is a symmetry along which Newton must not move, such as a
# translation that a grid breaks ever so slightly.
_SYMMETRY = 1e-8
# From this size on a field's steps are cheaper by GMRES, which needs no more than this accuracy.
_KRYLOV_SIZE, _KRYLOV_RTOL = 100, 1e-4
# On a curved surface one step turns by at most this angle.
_TURN = 0.5

Inverse = Callable[[Tensor], Tensor]


def polish(
    system: System, states: Tensor, scale: Tensor | None = None, iterations: int = _ITERATIONS
) -> tuple[Tensor, Tensor]:
    """The fixed points `(n, size)` that Newton's method reaches from `states`, and whether it did, `(n,)`.

    Conserved quantities keep their values. `scale` is a typical size of a state, or of each coordinate. By default it
    is taken from the `states`.
    """
    *_, (roots, found, _) = islice(newton_iterates(system, states, scale), iterations)
    return roots, found


def newton_iterates(
    system: System, states: Tensor, scale: Tensor | None = None
) -> Iterator[tuple[Tensor, Tensor, int]]:
    """After each damped step: the states, which of them have converged, and how many are still moving."""
    x, t = states.detach().clone(), states.new_zeros(())
    limits = torch.finfo(x.dtype)
    scale = (state_sizes(system, x) if scale is None else scale).expand_as(x)
    scale = torch.where(scale > 0, scale, 1.0)
    basis = None if _is_large(system) else moving_directions(system, noise=False, near=x[:2])
    surface = surface_of(system)
    found = torch.zeros(len(x), dtype=torch.bool, device=x.device)
    active = torch.arange(len(x), device=x.device)
    for _ in range(_ITERATIONS):
        here = x[active]
        size = torch.maximum(scale[active], here.abs())
        is_small = _HALVINGS * here.numel() * system.size <= tuning(x.device).cache
        at_once = basis is not None and system.vectorised and is_small
        with torch.no_grad():
            if surface is not None:
                drift, inverse, solvable = _surface_inverse(surface, here)
            elif basis is None:
                drift, inverse, solvable = _krylov_inverse(system, here)
            else:
                drift, inverse, solvable = _dense_inverse(system, here, basis, size)
            step = -inverse(drift)
            length = (step / size).abs().amax(-1)
            fraction = _damping(lambda state: system.drift(t, state), inverse, here, step, size, at_once)
        # Rounding in a stiff drift can stop the steps from shrinking a little above the usual threshold.
        settled = (length <= limits.eps**0.7) | ((fraction < 1) & (length <= limits.eps**0.5))
        move = fraction[:, None] * step.nan_to_num(0, 0, 0)
        x[active] = here + move if surface is None else surface.moved(here, surface.shortened(move, _TURN))
        found[active] = settled & solvable
        active = active[~settled & (fraction > 0) & (size < _RUNAWAY * scale[active]).all(-1)]
        yield x, found, len(active)
        if not len(active):
            return


def newton_correction(system: System, root: Tensor, motion: Tensor) -> Tensor:
    """Zeros with the derivatives of the Newton step from `root + motion`, where `motion` is zeros with a graph."""
    drift = system.drift(root.new_zeros(()), root + motion)
    if _is_large(system):
        return -_TransposedSolve.apply(drift, Linearisation(system, root, noise=False))
    with torch.no_grad():
        if (surface := surface_of(system)) is not None:
            inverse = _surface_inverse(surface, root[None])[1]
        else:
            inverse = _dense_inverse(system, root[None], moving_directions(system, noise=False), root[None].abs())[1]
    return -inverse((drift - drift.detach())[None])[0]


class _TransposedSolve(torch.autograd.Function):
    """Zeros with the derivatives of `J⁻¹ drift`."""

    @staticmethod
    def forward(ctx: Any, drift: Tensor, linearisation: Linearisation) -> Tensor:
        ctx.linearisation = linearisation
        return torch.zeros_like(drift)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        with torch.no_grad():
            return ctx.linearisation.solve(cotangent, _KRYLOV_RTOL, transposed=True)[0], None


def _is_large(system: System) -> bool:
    return system.size > (DENSE_SIZE if system.flow.stiff is None else _KRYLOV_SIZE)


def _krylov_inverse(system: System, x: Tensor) -> tuple[Tensor, Inverse, Tensor]:
    """Like `_dense_inverse`, with one Krylov solve for each row."""
    drift = system.drift(x.new_zeros(()), x)
    linearisations = [Linearisation(system, state, noise=False) for state in x]
    rounding = MANY_ROUNDINGS * torch.finfo(x.dtype).eps * x.norm(dim=-1)
    damped = torch.stack([linear.precondition(b).norm() for linear, b in zip(linearisations, drift, strict=True)])
    drift = drift * ~(damped <= rounding)[:, None]
    steps, lefts = zip(
        *(linear.solve(b, _KRYLOV_RTOL) for linear, b in zip(linearisations, drift, strict=True)), strict=True
    )

    def inverse(residual: Tensor) -> Tensor:
        if residual is drift:
            return torch.stack(steps)
        return torch.stack([linear.solve(b, 0.1)[0] for linear, b in zip(linearisations, residual, strict=True)])

    return drift, inverse, x.new_tensor(lefts) < 0.5


def _dense_inverse(system: System, x: Tensor, basis: Tensor, size: Tensor) -> tuple[Tensor, Inverse, Tensor]:
    """The drift, the pseudo-inverse of its Jacobian, and whether that accounts for all of the drift."""
    drift, jacobian = drift_jacobian(system, x)
    eps = torch.finfo(x.dtype).eps
    jacobian, units = jacobian.nan_to_num(0, 0, 0), balancing_units(jacobian)
    basis = torch.diag_embed(units) if basis.shape[1] == system.size else _balanced_basis(basis, units)
    reduced = jacobian @ basis
    # Rows are balanced so that a slow equation beside a fast one is not mistaken for a missing one.
    rows = reduced.norm(dim=-1, keepdim=True)
    rows = torch.where(rows > 0, rows, 1.0)
    matrix = basis @ torch.linalg.pinv(reduced / rows, rtol=max(FEW_ROUNDINGS * eps, _SYMMETRY)) / rows.mT

    def inverse(residual: Tensor) -> Tensor:
        return (matrix @ residual[..., None])[..., 0]

    left = drift - (jacobian @ inverse(drift)[..., None])[..., 0]
    allowed = eps**0.5 * reduced.norm(dim=-1) * (size / units).amax(-1, keepdim=True)
    # Beside a symmetry the mere rounding in a drift would be blown up into a step.
    terms = ((jacobian.abs() @ x.abs()[..., None])[..., 0] / units).mean(-1, keepdim=True) * units
    rounding = FEW_ROUNDINGS * eps * terms.minimum(rows[..., 0] * size / units)
    return drift * ~(drift.abs() <= rounding).all(-1, keepdim=True), inverse, (left.abs() <= allowed).all(-1)


def _surface_inverse(surface: Surface, x: Tensor) -> tuple[Tensor, Inverse, Tensor]:
    """Like `_dense_inverse`, within the tangents of a curved surface."""
    drift, jacobian = drift_jacobian(surface.system, x)
    tangents, eps = surface.tangents(x), torch.finfo(x.dtype).eps
    reduced = tangents.mT @ jacobian.nan_to_num(0, 0, 0) @ tangents
    matrix = tangents @ torch.linalg.pinv(reduced, rtol=max(FEW_ROUNDINGS * eps, _SYMMETRY)) @ tangents.mT
    speed, typical = drift.norm(dim=-1), reduced.norm(dim=(1, 2)) * x.norm(dim=-1)
    drift = drift * ~(speed <= FEW_ROUNDINGS * eps * typical)[:, None]
    return drift, lambda residual: (matrix @ residual[..., None])[..., 0], speed <= eps**0.4 * typical


def _balanced_basis(basis: Tensor, units: Tensor) -> Tensor:
    """The span of `basis`, by columns that are orthonormal in each row's `units`."""
    return units[..., None] * torch.linalg.qr(basis / units[..., None]).Q


def _damping(drift: Inverse, inverse: Inverse, x: Tensor, step: Tensor, size: Tensor, at_once: bool) -> Tensor:
    """The share of each step after which the next would be shorter (Deuflhard's natural test), or zero.

    With `at_once`, all the halvings are tried in one batch if the whole step fails.
    """
    length = (step / size).norm(dim=-1)

    def passes(fraction: Tensor) -> Tensor:
        following = (inverse(drift(x + fraction[..., None] * step)) / size).norm(dim=-1)
        return following <= (1 - fraction / 4) * length

    fraction = torch.ones_like(length)
    for _ in range(_HALVINGS):
        if (good := passes(fraction)).all():
            break
        if at_once:
            halved = fraction / 2 ** torch.arange(1, _HALVINGS, device=x.device)[:, None]
            return torch.where(good, fraction, (halved * passes(halved)).amax(0))
        fraction = torch.where(good, fraction, fraction / 2)
    return fraction * good
