"""First guesses: curves between the end points, and a first timing and grid for them.

A minimiser with `H = 0` under constant isotropic noise moves at the speed of the flow, `|ẋ| = |b|`, and so do these.
"""

import math

import torch
from torch import Tensor

from ldtorch.equilibria.search import FixedPoint
from ldtorch.equilibria.surfaces import surface_of
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.interpolation import (
    along,
    cumulative,
    equidistributed,
    fractions,
    respaced,
    with_ends,
)
from ldtorch.transitions.mam.action import action_of
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.elements import DEGREE, gauss_rule
from ldtorch.transitions.mam.frame import CLOSE, DETOUR, SAME, STILL, Frame
from ldtorch.transitions.mam.lagrangian import Lagrangian
from ldtorch.transitions.mam.minimum import Unreachable
from ldtorch.transitions.mam.refinement import PathIterate

CURVE_POINTS = 33
# At first a path moves at no less than this share of the mean speed of the flow along it.
_SLOWEST = 0.15
# A first grid has this many pieces, and one more for each radian that the curve turns, up to a limit.
_PIECES, _MOST_PIECES = 6, 96
# A mode that turns this many radians in its relaxation time is weakly damped, and the starts last this many such times.
_WEAKLY_DAMPED, _LEAST_DAMPING, _SPANS = 4.0, 1e-3, (4.5, 3.0, 6.0, 2.0, 8.0)


def straight(start: Tensor, ends: Tensor) -> Tensor:
    """The lines `(len(ends), CURVE_POINTS, size)` from `start` to each of `ends`."""
    return torch.lerp(start, ends[:, None], fractions(CURVE_POINTS, start)[:, None])


def _bent(frame: Frame, curves: Tensor, directions: Tensor, amount: float) -> Tensor:
    """`curves` with their middles moved by `amount` of their length, along the part of `directions` across them.

    A curve that would leave the model's domain is bent less.
    """
    chord = curves[:, -1] - curves[:, 0]
    length = chord.norm(dim=-1, keepdim=True)
    across = directions - chord * (directions * chord).sum(-1, keepdim=True) / length**2
    across = torch.nn.functional.normalize(across.nan_to_num(0, 0, 0), dim=-1, eps=1e-6) * length
    shares = fractions(curves.shape[1], curves)
    bump = amount * (4 * shares * (1 - shares))[:, None] * across[:, None]
    for _ in range(3):
        bump = torch.where(_defined(frame, curves + bump)[:, None, None], bump, bump / 4)
    return curves + bump * _defined(frame, curves + bump)[:, None, None]


def _defined(frame: Frame, curves: Tensor) -> Tensor:
    t = frame.time(curves.new_zeros(()))
    finite = frame.hamiltonian(t, curves, torch.zeros_like(curves)).isfinite()
    return (finite & frame.system.flow.admissible(t, frame.state(curves))).all(-1)


def detours(lagrangian: Lagrangian, curves: Tensor, count: int, bold: bool = False) -> Tensor:
    """Each curve nudged, followed by `count − 1` detours in opposite pairs: `(len(curves) · count, points, size)`.

    The nudge keeps a symmetry from holding a path on a saddle of the action. A `bold` one is as large as a detour, for
    minimisers that are slow to leave such a saddle.
    """
    frame = lagrangian.frame
    directions = [lagrangian.direction(draws) for draws in fixed_normals((1 + count // 2, frame.size), curves)]
    variants = [_bent(frame, curves, directions[0], DETOUR if bold else 2 * SAME)]
    for index in range(count - 1):
        amount = (-1) ** index * DETOUR * (1 + index // 2 % 3) ** 0.5
        variants.append(_bent(frame, curves, directions[1 + index // 2], amount))
    return _on_surface(frame, torch.stack(variants, 1).flatten(0, 1))


def _on_surface(frame: Frame, curves: Tensor) -> Tensor:
    """The `curves`, laid onto the curved surface to which the model keeps, if it has one."""
    surface = surface_of(frame.system)
    if surface is None:
        return curves
    # A walk is stuck where its guide runs through the middle of the surface, so each has bent ones in reserve.
    bumps = (math.pi * fractions(curves.shape[1], curves)).sin()[:, None] * fixed_normals((4, 1, 1, frame.size), curves)
    bumps[0] = 0
    guides = frame.state(curves + DETOUR * bumps)
    walks = surface.walk(guides.flatten(0, 1)).unflatten(0, guides.shape[:2])
    misses = (walks[:, :, -1] - guides[:, :, -1]).norm(dim=-1)
    arrives = misses <= STILL * surface.radius
    if not arrives.any(0).all():
        raise Unreachable(
            "end cannot be reached from start: the drift and the noise keep the state on a curved surface, which was "
            f"followed to within {float(misses.amin(0).max()):.2g} of end. Give both the same value of what is "
            "conserved, to five digits, or a guess that leads along the surface."
        )
    chosen = walks.take_along_dim(arrives.int().argmax(0)[None, :, None, None], 0)[0]
    pairs = zip(frame.reduce(chosen), curves, strict=True)
    return torch.stack([with_ends(respaced(walk, len(curve)), curve[0], curve[-1]) for walk, curve in pairs])


def by_a_saddle(line: Tensor, saddles: Tensor) -> Tensor | None:
    """A curve like the straight `line` `(n, size)`, but through the nearest of the `saddles` if that is to one side.

    It must not double the length.
    """
    legs = torch.cdist(saddles, line[[0, -1]]) / (line[-1] - line[0]).norm()
    lengths = torch.where(legs.amin(1) > CLOSE, legs.sum(1), torch.inf)
    if not (len(saddles) and 1 + CLOSE < lengths.min() < 2):
        return None
    return respaced(torch.stack([line[0], saddles[lengths.argmin()], line[-1]]), len(line))


def geometric_times(frame: Frame, curves: Tensor, slowest: float = _SLOWEST) -> Tensor:
    """The times `(count, points)` at which paths that keep pace with the flow pass their points."""
    lengths = curves.diff(dim=1).norm(dim=-1)
    speed = frame.drift((curves[:, 1:] + curves[:, :-1]) / 2).norm(dim=-1).nan_to_num(0, 0)
    mean = (speed * lengths).sum(1, keepdim=True) / lengths.sum(1, keepdim=True)
    spans = lengths / torch.maximum(speed, slowest * torch.where(mean > 0, mean, 1.0))
    spans = spans + 1e-6 * spans.mean(1, keepdim=True)  # a guess may repeat a point
    return cumulative(spans)


def first_times(frame: Frame, curves: Tensor, start: FixedPoint | None, count: int) -> Tensor:
    """Times for `count` starts at each curve: those of the flow, but slower from a `start` that is weakly damped.

    There the best path gains its energy over many turns, and one that begins in a hurry sticks in a local minimum.
    """
    times = geometric_times(frame, curves)
    rates = None if start is None else start.eigenvalues
    if rates is None or not len(turning := rates[rates.imag.abs() > _WEAKLY_DAMPED * rates.real.abs()]):
        return times
    relaxation = 1 / float(turning.real.abs().clamp(min=_LEAST_DAMPING * turning.imag.abs()).min())
    spans = relaxation * times.new_tensor([_SPANS[n % count % len(_SPANS)] for n in range(len(times))])
    return times * (spans[:, None] / times[:, -1:]).clamp(min=1)


def first_iterate(lagrangian: Lagrangian, curves: Tensor, times: Tensor, momenta: Tensor | None = None) -> PathIterate:
    """Paths through `curves`. They get slack if need be, as when irreversible reactions forbid a straight line.

    One Gauss point more than the degree keeps the action an upper bound. But degenerate noise puts a constraint at each
    point, and a polynomial can meet only as many as its degree: that is Gauss collocation.
    """
    if not lagrangian.degenerate:
        bundle = _bundle_through(curves, times, DEGREE + 1, momenta)
        if lagrangian.edge or action_of(lagrangian, bundle).totals.isfinite().all():
            return PathIterate.first(bundle, lagrangian.edge, warm=momenta is not None)
    return PathIterate.first(_bundle_through(curves, times, DEGREE, momenta), True, warm=momenta is not None)


def _bundle_through(curves: Tensor, times: Tensor, points: int, momenta: Tensor | None) -> Bundle:
    """Piecewise polynomials through `curves` `(count, n, size)` at `times`, with `points` Gauss points a piece."""
    rule = gauss_rule(points, curves.device)
    tangents = torch.nn.functional.normalize(curves.diff(dim=1), dim=-1)
    turning = torch.nn.functional.pad(tangents.diff(dim=1).norm(dim=-1), (1, 0))
    pieces = min(_PIECES + math.floor(turning.sum(1).max()), _MOST_PIECES)
    if momenta is not None:  # an earlier result is taken over on about half its own last grid
        pieces = max(pieces, min(curves.shape[1] // (2 * DEGREE), 4 * _MOST_PIECES))
    # Pieces are spread evenly over a blend of time, length and turning.
    measures = [times.diff(), curves.diff(dim=1).norm(dim=-1), turning + 1 / curves.shape[1]]
    measures = [measure + 1e-9 * measures[-1] for measure in measures]
    blend = torch.stack([measure / measure.sum(1, keepdim=True) for measure in measures]).mean(0)
    edges = equidistributed(times[..., None], cumulative(blend), pieces + 1)[..., 0]

    def sampled(values: Tensor, nodes: Tensor) -> Tensor:
        moments = torch.lerp(edges[:, :-1, None], edges[:, 1:, None], nodes).flatten(1)
        return along(values, times, moments).reshape(-1, len(nodes), curves.shape[-1])

    values = sampled(curves, rule.path.nodes)
    values[::pieces, 0], values[pieces - 1 :: pieces, -1] = curves[:, 0], curves[:, -1]
    theta = sampled(torch.zeros_like(curves) if momenta is None else momenta, rule.momentum.nodes)
    owner = torch.arange(len(curves), device=curves.device).repeat_interleave(pieces)
    return Bundle(values, theta, edges.diff().flatten(), owner, len(curves))
