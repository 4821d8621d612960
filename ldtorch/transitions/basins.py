"""The lie of the land around a path: the saddles nearby, and where the flow leads from any state."""

import torch
from torch import Tensor

from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.units import state_sizes
from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.draws import fixed_normals
from ldtorch.transitions.frame import Frame

# Two fixed points this close in the frame are one.
SAME_POINT = 1e-3
# Newton's method starts from this many states a coordinate, and takes this many steps.
_SCOUTS, _SCOUTING = 48, 12
# Scouts stray from the given states by up to this many times the size of those, and some hug the faces of their box.
_STRAY, _HUGGING = 1.2, 2.5
# Saddles are kept up to this number, and this far from the given states.
_MOST_SADDLES, _FARTHEST = 24, 4.0
# A rate below this share of the fastest is neutral.
_NEUTRAL = 1e-7
# A step of the flow moves this far in the frame at most, and lasts this share of the time of growth or of turning.
_STRIDE, _COURANT, _FLOW_STEPS = 0.04, 0.5, 300


def jacobians(frame: Frame, y: Tensor) -> tuple[Tensor, Tensor]:
    """The drift `(n, size)` and its Jacobian in the frame, with zeros where the model is not defined."""
    drift, (jacobian,) = linearise(lambda y: frame.drift(y.new_zeros(()), y), y, outputs=frame.size)
    return drift.nan_to_num(0, 0, 0), jacobian.nan_to_num(0, 0, 0)


def scout_saddles(frame: Frame, states: Tensor) -> Tensor:
    """The fixed points of index 1 that Newton's method finds near the model's `states`, nearest first."""
    count, sizes, (low, high) = _SCOUTS * frame.size, state_sizes(frame.dynamics, states), states.aminmax(dim=0)
    draws, ranks = fixed_normals((count, len(sizes)), states), torch.arange(count, device=states.device)[:, None]
    # A coordinate that hardly differs among the states may still have far to go, so some scouts take its whole size.
    spreads = _STRAY * (ranks + 1) / count * torch.where(ranks % 3 == 0, frame.scale.to(sizes), sizes)
    # Populations have their saddles near the value that each coordinate has at one end or the other.
    hugging = torch.lerp(low, high, torch.sigmoid(_HUGGING * draws[: count // 4]))
    scouts = torch.cat([hugging, states[ranks[:, 0] % len(states)] + spreads * draws])
    roots = fixed_points_near(frame, frame.reduce(scouts), sizes, _SCOUTING)
    rates = torch.linalg.eigvals(jacobians(frame, roots)[1]) if len(roots) else roots
    margin = _NEUTRAL * rates.abs().amax(1, keepdim=True)
    saddles = frame.state(roots[((rates.real > margin).sum(1) == 1) & (rates.real.abs() > margin).all(1)])
    distances, order = torch.cdist(saddles / sizes, states / sizes).amin(1).sort(stable=True)
    return saddles[order[distances < _FARTHEST][:_MOST_SADDLES]]


def fixed_points_near(frame: Frame, y: Tensor, sizes: Tensor, iterations: int) -> Tensor:
    """The distinct fixed points that Newton's method reaches from `y`, whose errors are relative to `sizes`."""
    roots, found = polish(frame.dynamics, frame.state(y), sizes, iterations)
    roots = frame.reduce(roots[found & frame.dynamics.admissible(roots.new_zeros(()), roots)])
    return distinct(roots)


def distinct(points: Tensor) -> Tensor:
    """The first of each cluster of `points` in the frame."""
    return points[~(torch.cdist(points, points) < SAME_POINT).tril(-1).any(1)]


def flow(frame: Frame, y: Tensor) -> Tensor:
    """Rough noiseless paths `(len(y), steps, size)` until they come to rest, by implicit steps of bounded length."""
    identity, trail = torch.eye(frame.size, dtype=y.dtype, device=y.device), [y]
    for _ in range(_FLOW_STEPS):
        drift, jacobian = jacobians(frame, y)
        rates = torch.linalg.eigvals(jacobian)
        fastest = torch.maximum(rates.real, rates.imag).amax(1).maximum(rates.abs().amin(1))
        dt = _COURANT / fastest.clamp(min=torch.finfo(y.dtype).tiny ** 0.25)
        step = torch.linalg.solve_ex(identity / dt[:, None, None] - jacobian, drift).result.nan_to_num(0, 0, 0)
        long = step.norm(dim=1) > _STRIDE
        # A shorter time turns a step that is too long towards the flow, which merely scaling it would not.
        dt = torch.where(long, dt * _STRIDE / step.norm(dim=1), dt)
        step = torch.linalg.solve_ex(identity / dt[:, None, None] - jacobian, drift).result.nan_to_num(0, 0, 0)
        y = y + step * (_STRIDE / step.norm(dim=1, keepdim=True)).clamp(max=1)
        trail.append(y)
        if (step.norm(dim=1) < SAME_POINT / 10).all():
            break
    return torch.stack(trail, 1)


def descents(frame: Frame, saddles: Tensor) -> Tensor:
    """The two paths down from each of the `saddles` in turn, `(2 · len(saddles), steps, size)`."""
    rates, vectors = torch.linalg.eig(jacobians(frame, saddles)[1])
    unstable = vectors.real.take_along_dim(rates.real.argmax(1)[:, None, None], 2)[..., 0]
    offsets = _STRIDE / 4 * torch.stack([unstable, -unstable], 1)
    return flow(frame, (saddles[:, None] + offsets).flatten(0, 1))
