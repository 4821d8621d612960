"""The lie of the land around a path: the saddles nearby, and where the flow leads from any state."""

import torch
from torch import Tensor

from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.units import state_sizes
from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.draws import fixed_normals
from ldtorch.transitions.mam.frame import Frame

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
_STRIDE, _COURANT = 0.05, 0.5
_ACCURATE_STEPS, _DAMPED_STEPS = 200, 100
# This weight makes the step of second order damp stiff modes fully (Verwer and others, 1999).
_ROSENBROCK = 1 - 0.5**0.5


def jacobians(frame: Frame, y: Tensor) -> tuple[Tensor, Tensor]:
    """The drift `(n, size)` and its Jacobian in the frame, with zeros where the model is not defined."""
    drift, (jacobian,) = linearise(lambda y: frame.drift(y.new_zeros(()), y), y, outputs=frame.size)
    return drift.nan_to_num(0, 0, 0), jacobian.nan_to_num(0, 0, 0)


def scout_saddles(frame: Frame, states: Tensor) -> Tensor:
    """The fixed points of index 1 that Newton's method finds near the model's `states`, nearest first."""
    count, sizes, (low, high) = _SCOUTS * frame.size, state_sizes(frame.system, states), states.aminmax(dim=0)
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
    roots, found = polish(frame.system, frame.state(y), sizes, iterations)
    roots = frame.reduce(roots[found & frame.system.admissible(roots.new_zeros(()), roots)])
    return roots[is_first(roots)]


def is_first(points: Tensor) -> Tensor:
    """Whether each of the `points` in the frame is the first of its cluster."""
    return ~(torch.cdist(points, points) < SAME_POINT).tril(-1).any(1)


def flow(frame: Frame, y: Tensor) -> Tensor:
    """Rough noiseless paths `(len(y), steps, size)` until they come to rest.

    The last steps are implicit Euler's, whose false damping ends a slow spiral once its basin is decided.
    """
    trail = [y]
    for number in range(_ACCURATE_STEPS + _DAMPED_STEPS):
        step = _flow_step(frame, trail[-1], accurate=number < _ACCURATE_STEPS)
        trail.append(trail[-1] + step)
        if (step.norm(dim=1) < SAME_POINT / 10).all():
            break
    return torch.stack(trail, 1)


def _flow_step(frame: Frame, y: Tensor, accurate: bool) -> Tensor:
    """One step of bounded length, which stiffness does not shorten: Rosenbrock's of second order, or else of first."""
    drift, jacobian = jacobians(frame, y)
    rates, identity = torch.linalg.eigvals(jacobian), torch.eye(frame.size, dtype=y.dtype, device=y.device)
    fastest = torch.maximum(rates.real, rates.imag).amax(1).maximum(rates.abs().amin(1))

    def solve(dt: Tensor, right_side: Tensor) -> Tensor:
        matrix = identity / dt[..., None] - (_ROSENBROCK if accurate else 1) * jacobian
        return torch.linalg.solve_ex(matrix, right_side).result.nan_to_num(0, 0, 0)

    dt = _COURANT / fastest.clamp(min=torch.finfo(y.dtype).tiny ** 0.25)[:, None]
    dt = dt * _shortening(solve(dt, drift))
    step = solve(dt, drift)
    step = step * _shortening(step)
    if accurate:
        second = solve(dt, frame.drift(y.new_zeros(()), y + step) - 2 * step / dt)
        step = (3 * step + second) / 2
    return step * _shortening(step / 2)


def _shortening(step: Tensor) -> Tensor:
    return (_STRIDE / step.norm(dim=1, keepdim=True)).clamp(max=1)


def descents(frame: Frame, saddles: Tensor) -> Tensor:
    """The two paths down from each of the `saddles` in turn, `(2 · len(saddles), steps, size)`."""
    rates, vectors = torch.linalg.eig(jacobians(frame, saddles)[1])
    unstable = vectors.real.take_along_dim(rates.real.argmax(1)[:, None, None], 2)[..., 0]
    offsets = _STRIDE / 4 * torch.stack([unstable, -unstable], 1)
    return flow(frame, (saddles[:, None] + offsets).flatten(0, 1))
