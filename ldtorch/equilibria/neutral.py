"""Which modes of a fixed point neither grow nor decay because of a symmetry, and not because the point is marginal.

A symmetry moves the point through a continuum of fixed points that all have the same eigenvalues. At a fold or a
triple root there is no such continuum.
"""

import torch
from torch import Tensor

from ldtorch.equilibria.linear import DENSE_SIZE, MANY_ROUNDINGS, drift_jacobian
from ldtorch.equilibria.stability import Spectrum, tangent_basis
from ldtorch.equilibria.surfaces import surface_of
from ldtorch.models.system import System
from ldtorch.numerics.draws import fixed_normals

# A grid pins a pattern slightly. Its shift is neutral if it is this much slower than any other mode.
_PINNED = 1e-2
# The point is moved until the drift is this share of what the slowest other mode would give, among so many octaves.
_NONLINEAR, _OCTAVES = 0.05, (-40, 12)
_NEWTON_STEPS = 8


@torch.no_grad()
def neutral_modes(system: System, state: Tensor, modes: Spectrum) -> Tensor:
    """Whether each of the eigenvalues of `modes`, at the fixed point `state`, belongs to a symmetry."""
    sizes = (modes.eigenvalues - int(modes.is_discrete)).abs()
    is_zero, ordered = sizes <= modes.margin, sizes.sort().values
    shifts = _shifts(system, state.detach())
    if 0 < shifts < len(sizes) and shifts >= is_zero.sum():
        return sizes <= (_PINNED * ordered[shifts]).clamp(min=modes.margin)
    if not is_zero.any() or system.size > DENSE_SIZE:
        return torch.zeros_like(is_zero)
    count = int(is_zero.sum())
    return is_zero & _continues(system, state.detach(), count, float(ordered[count]) if count < len(sizes) else 0.0)


def _shifts(system: System, state: Tensor) -> int:
    """In how many independent ways a field can be moved along the periodic axes on which its drift is uniform."""
    stiff, shape, eps = system.flow.stiff, system.space.shape, torch.finfo(state.dtype).eps
    if stiff is None or not stiff.linear.basis.periodic or shape.numel() != system.size:
        return 0

    def rolled(x: Tensor, cells: int, axis: int) -> Tensor:
        return x.view(shape).roll(cells, axis).flatten()

    t, probe, slopes = state.new_zeros(()), state * (1 + 0.1 * fixed_normals(state.shape, state)), []
    for axis in stiff.linear.basis.periodic:
        here, there = system.drift(t, torch.stack([probe, rolled(probe, 1, axis)]))
        if (rolled(here, 1, axis) - there).norm() <= eps**0.6 * here.norm():
            slopes.append(rolled(state, 1, axis) - rolled(state, -1, axis))
    if not slopes:
        return 0
    # Differences along two axes of an oblique stripe are not quite parallel.
    values = torch.linalg.svdvals(torch.stack(slopes))
    return int((values > (_NONLINEAR * values[0]).clamp(min=eps**0.4 * state.norm())).sum())


def _continues(system: System, state: Tensor, count: int, slowest: float) -> bool:
    """Whether there are fixed points like `state` all along its `count` directions of least drift."""
    t, eps, basis = state.new_zeros(()), torch.finfo(state.dtype).eps, tangent_basis(system, state)
    jacobian = drift_jacobian(system, state[None])[1][0]
    across, along = (basis @ torch.linalg.svd(jacobian @ basis).Vh.T).tensor_split([basis.shape[1] - count], 1)
    direction = torch.nn.functional.normalize(along @ fixed_normals((count,), state), dim=0)
    lengths = 2.0 ** torch.arange(*_OCTAVES, device=state.device).to(state) * (float(state.norm()) + 1)
    trials = state + lengths[:, None] * direction
    least = _NONLINEAR * slowest * lengths + eps**0.6 * (trials.abs() @ jacobian.abs().T).norm(dim=1)
    is_far = ~(system.drift(t, trials).norm(dim=1) <= least)
    x, move = state, trials[int(is_far.int().argmax()) if is_far.any() else -_OCTAVES[0]] - state
    for _ in range(_NEWTON_STEPS):
        x = x + move if (surface := surface_of(system)) is None else surface.moved(x[None], move[None])[0]
        (drift,), (moved,) = drift_jacobian(system, x[None])
        if not (drift.isfinite().all() and moved.isfinite().all()):
            return False
        sizes = x.abs() if surface is None else x.norm().expand_as(x)  # a move on a surface rounds every coordinate
        if drift.norm() <= MANY_ROUNDINGS * eps * (moved.abs() @ sizes).norm():
            old, new = (torch.linalg.eigvals(each).real.sort().values for each in (jacobian, moved))
            return bool((new - old).abs().max() <= eps**0.4 * old.abs().max())
        move = -across @ (torch.linalg.pinv(moved @ across) @ drift)
    return False
