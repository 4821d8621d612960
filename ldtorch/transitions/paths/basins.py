"""The basins of the noiseless flow `ẋ = b(x)` around a path: the saddles between them, and where any state is led.

The flow is followed by the Rosenbrock method ROS2 (Verwer, Spee, Blom and Hundsdorfer, 1999), so it may be stiff.
"""

import torch
from torch import Tensor

from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.stability import spectrum
from ldtorch.equilibria.surfaces import surface_of
from ldtorch.equilibria.units import state_sizes
from ldtorch.numerics.draws import fixed_normals
from ldtorch.transitions.mam.choice import FEW_COORDINATES
from ldtorch.transitions.mam.frame import DETOUR, NEAR, SAME, STILL, Frame
from ldtorch.transitions.paths.relaxation import COURANT
from ldtorch.transitions.paths.subspace import subspace
from ldtorch.tuning import tuning

# Newton's method starts from this many states a coordinate, and takes this many steps.
_SEEDS, _NEWTON_STEPS = 48, 16
# Seeds stray from the given states by up to this many times the size of those, and some hug the faces of their box.
_STRAY, _HUGGING = 1.2, 2.5
# Saddles are kept up to this number, and this far from the given states.
MOST_SADDLES, _FARTHEST = 24, 4.0
_FLOW_STEPS = 300


def find_saddles(frame: Frame, states: Tensor) -> Tensor:
    """The fixed points of index 1 that Newton's method finds near the model's `states`, nearest first."""
    if frame.size > FEW_COORDINATES:
        return _saddles_of_many(subspace(frame.system, states), states)
    count, sizes, (low, high) = _SEEDS * frame.size, state_sizes(frame.system, states), states.aminmax(dim=0)
    draws, ranks = fixed_normals((count, len(sizes)), states), torch.arange(count, device=states.device)[:, None]
    # A coordinate that hardly differs among the states may still have far to go, so some seeds take its whole size.
    spreads = _STRAY * (ranks + 1) / count * torch.where(ranks % 3 == 0, frame.scale.to(sizes), sizes)
    # Populations have their saddles near the value that each coordinate has at one end or the other.
    hugging = torch.lerp(low, high, torch.sigmoid(_HUGGING * draws[: count // 4]))
    seeds = torch.cat([hugging, states[ranks[:, 0] % len(states)] + spreads * draws])
    if (surface := surface_of(frame.system)) is not None:
        seeds = surface.towards(states[0], seeds[::4])
    roots = fixed_points_near(frame, frame.reduce(seeds), sizes)
    saddles = frame.state(_of_index_one(frame, roots))
    distances, order = torch.cdist(saddles / sizes, states / sizes).amin(1).sort(stable=True)
    return saddles[order[distances < _FARTHEST][:MOST_SADDLES]]


def _of_index_one(frame: Frame, roots: Tensor) -> Tensor:
    rates = torch.linalg.eigvals(frame.jacobians(roots)[1]) if len(roots) else roots
    margin = 10 * torch.finfo(roots.dtype).eps ** 0.5 * rates.abs().amax(1, keepdim=True)  # a slower rate is neutral
    return roots[((rates.real > margin).sum(1) == 1) & (rates.real.abs() > margin).all(1)]


def _saddles_of_many(frame: Frame, states: Tensor) -> Tensor:
    """Those of a large system, from the saddles of its projection onto a partial `frame`."""
    system, y = frame.system, frame.reduce(states)
    count = max(_SEEDS, min(_SEEDS * frame.size, tuning(y.device).chunk // (frame.size * system.size)))
    ranks = torch.arange(count, device=y.device)
    seeds = y[ranks % len(y)] + (_STRAY * (ranks + 1) / count)[:, None] * fixed_normals((count, frame.size), y)
    sizes = state_sizes(system, states)
    roots = _of_index_one(frame, fixed_points_near(frame, seeds, sizes))
    distances, order = torch.cdist(roots, y).amin(1).sort(stable=True)
    roots = roots[order[distances < _FARTHEST][:MOST_SADDLES]]
    if not len(roots):
        return states[:0]
    saddles, found = polish(system, frame.state(roots), sizes, _NEWTON_STEPS)
    saddles = saddles[found & system.flow.admissible(saddles.new_zeros(()), saddles)]
    saddles = saddles[is_first(saddles / frame.scale)]
    spectra = [spectrum(system, saddle) for saddle in saddles]
    # One that can shift, as a nucleus on a periodic grid can, is a continuum and no node of a graph.
    is_isolated = [
        each.index == 1 and bool(each.eigenvalues.real.abs().min() > SAME * each.eigenvalues[0].real)
        for each in spectra
    ]
    return saddles[torch.tensor(is_isolated, dtype=torch.bool, device=saddles.device)]


def fixed_points_near(frame: Frame, y: Tensor, sizes: Tensor) -> Tensor:
    """The distinct fixed points that Newton's method reaches from `y`, whose errors are relative to `sizes`."""
    roots, found = (
        _projected_roots(frame, y) if frame.is_partial else polish(frame.system, frame.state(y), sizes, _NEWTON_STEPS)
    )
    roots = frame.reduce(roots[found & frame.system.flow.admissible(roots.new_zeros(()), roots)])
    return roots[is_first(roots)]


def _projected_roots(frame: Frame, y: Tensor) -> tuple[Tensor, Tensor]:
    """The model's states at which the drift has no part in the frame, by Newton steps of bounded length from `y`."""
    y, rows = y.clone(), torch.arange(len(y), device=y.device)
    found = torch.zeros_like(rows, dtype=torch.bool)
    for _ in range(_NEWTON_STEPS):
        drift, jacobian = frame.jacobians(y[rows])
        step = torch.linalg.solve_ex(jacobian, drift).result
        lengths = step.norm(dim=1)
        y[rows] -= (
            step.nan_to_num(0, 0, 0)
            * (DETOUR * (1 + y[rows].norm(dim=1) / 2) / lengths).nan_to_num(0).clamp(max=1)[:, None]
        )
        found[rows] = lengths < STILL
        if not len(rows := rows[lengths >= STILL]):
            break
    return frame.state(y), found


def is_first(points: Tensor, within: float = SAME) -> Tensor:
    """Whether each of the `points` in the frame is the first of its cluster."""
    return ~(torch.cdist(points, points) < within).tril(-1).any(1)


def flow(frame: Frame, y: Tensor) -> Tensor:
    """Rough noiseless paths `(len(y), steps, size)` until they come to rest.

    The last third of the steps are implicit Euler's, whose false damping ends a slow spiral once its basin is decided.
    """
    path = [y]
    for number in range(_FLOW_STEPS):
        step = _flow_step(frame, path[-1], accurate=number < 2 * _FLOW_STEPS // 3)
        path.append(frame.moved(path[-1], step))
        if (step.norm(dim=1) < STILL).all():
            break
    return torch.stack(path, 1)


def _flow_step(frame: Frame, y: Tensor, accurate: bool) -> Tensor:
    """One step of bounded length, which stiffness does not shorten: Rosenbrock's of second order, or else of first."""
    drift, jacobian = frame.jacobians(y)
    rates, identity = torch.linalg.eigvals(jacobian), torch.eye(frame.size, dtype=y.dtype, device=y.device)
    fastest = torch.maximum(rates.real, rates.imag).amax(1).maximum(rates.abs().amin(1))

    def solve(dt: Tensor, right_side: Tensor) -> Tensor:
        matrix = identity / dt[..., None] - (1 - 0.5**0.5 if accurate else 1) * jacobian  # both damp stiff modes fully
        return torch.linalg.solve_ex(matrix, right_side).result.nan_to_num(0, 0, 0)

    dt = COURANT / fastest.clamp(min=torch.finfo(y.dtype).tiny ** 0.25)[:, None]
    dt = dt * _shortening(solve(dt, drift))
    step = solve(dt, drift)
    step = step * _shortening(step)
    if accurate:
        second = solve(dt, frame.drift(y + step) - 2 * step / dt)
        step = (3 * step + second) / 2
    return step * _shortening(step / 2)


def _shortening(step: Tensor) -> Tensor:
    return (NEAR / step.norm(dim=1, keepdim=True)).clamp(max=1)


def descents(frame: Frame, saddles: Tensor) -> Tensor:
    """The two paths down from each of the `saddles` in turn, `(2 · len(saddles), steps, size)`."""
    rates, vectors = torch.linalg.eig(frame.jacobians(saddles)[1])
    unstable = vectors.real.take_along_dim(rates.real.argmax(1)[:, None, None], 2)[..., 0]
    offsets = NEAR / 4 * torch.stack([unstable, -unstable], 1)
    return flow(frame, frame.moved(saddles.repeat_interleave(2, 0), offsets.flatten(0, 1)))
