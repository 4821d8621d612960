"""Newton's method for the zeros of the drift, from many states at once."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ldtorch.equilibria.linear import drift_jacobian, moving_directions
from ldtorch.models.model import Dynamics

# Enough for a triple root, where each iteration gains only a factor 3/2.
_ITERATIONS = 80
_HALVINGS = 10
# A state that has run this many times its first size away is lost.
_RUNAWAY = 1e8
# A direction this much weaker than the strongest, in roundings, is a symmetry along which Newton must not move.
_NULL_ROUNDINGS = 10

Inverse = Callable[[Tensor], Tensor]


def polish(dynamics: Dynamics, states: Tensor, scale: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The fixed points `(n, size)` that Newton's method reaches from `states`, and whether it did, `(n,)`.

    Conserved quantities keep their values. `scale` is a typical size of a state, or of each coordinate.
    """
    *_, (roots, found, _) = newton_iterates(dynamics, states, scale)
    return roots, found


def newton_iterates(
    dynamics: Dynamics, states: Tensor, scale: Tensor | None = None
) -> Iterator[tuple[Tensor, Tensor, int]]:
    """After each damped step: the states, which of them have converged, and how many are still moving."""
    x, t = states.detach().clone(), states.new_zeros(())
    limits = torch.finfo(x.dtype)
    scale = (x.abs().amax(-1, keepdim=True) if scale is None else scale).expand_as(x).clamp(min=limits.tiny**0.25)
    basis = moving_directions(dynamics, noise=False, near=x[:2])
    found = torch.zeros(len(x), dtype=torch.bool, device=x.device)
    active = torch.arange(len(x), device=x.device)
    for _ in range(_ITERATIONS):
        here = x[active]
        size = torch.maximum(scale[active], here.abs())
        with torch.no_grad():
            drift, inverse, solvable = _dense_inverse(dynamics, here, basis, size)
            step = -inverse(drift)
            length = (step / size).abs().amax(-1)
            fraction = _damping(lambda state: dynamics.drift(t, state), inverse, here, step, size)
        # Rounding in a stiff drift can stop the steps from shrinking a little above the usual threshold.
        settled = (length <= limits.eps**0.7) | ((fraction < 1) & (length <= limits.eps**0.5))
        x[active] = here + fraction[:, None] * step.nan_to_num(0, 0, 0)
        found[active] = settled & solvable
        active = active[~settled & (fraction > 0) & (size < _RUNAWAY * scale[active]).all(-1)]
        yield x, found, len(active)
        if not len(active):
            return


def _dense_inverse(dynamics: Dynamics, x: Tensor, basis: Tensor, size: Tensor) -> tuple[Tensor, Inverse, Tensor]:
    """The drift, the pseudo-inverse of its Jacobian, and whether that accounts for all of the drift."""
    drift, jacobian = drift_jacobian(dynamics, x)
    eps = torch.finfo(x.dtype).eps
    reduced = (jacobian @ basis).nan_to_num(0, 0, 0)
    # Rows are balanced so that a slow equation beside a fast one is not mistaken for a missing one.
    rows = reduced.norm(dim=-1, keepdim=True)
    rows = torch.where(rows > 0, rows, 1.0)
    matrix = basis @ torch.linalg.pinv(reduced / rows, rtol=_NULL_ROUNDINGS * eps) / rows.mT

    def inverse(residual: Tensor) -> Tensor:
        return (matrix @ residual[..., None])[..., 0]

    left = drift - (jacobian.nan_to_num(0, 0, 0) @ inverse(drift)[..., None])[..., 0]
    allowed = eps**0.5 * reduced.norm(dim=-1) * size.amax(-1, keepdim=True)
    return drift, inverse, (left.abs() <= allowed).all(-1)


def _damping(drift: Inverse, inverse: Inverse, x: Tensor, step: Tensor, size: Tensor) -> Tensor:
    """The share of each step after which the next would be shorter (Deuflhard's natural test), or zero."""
    length = (step / size).norm(dim=-1)
    fraction = torch.ones_like(length)
    for _ in range(_HALVINGS):
        following = (inverse(drift(x + fraction[:, None] * step)) / size).norm(dim=-1)
        good = following <= (1 - fraction / 4) * length
        if good.all():
            break
        fraction = torch.where(good, fraction, fraction / 2)
    return fraction * good
