"""First guesses: curves between the end points, and a first timing and grid for them."""

import math

import torch
from torch import Tensor

from ldtorch.equilibria.search import FixedPoint
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.repeatable import running_sum
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.elements import gauss_rule
from ldtorch.transitions.mam.frame import Frame
from ldtorch.transitions.mam.lagrangian import Lagrangian

CURVE_POINTS = 33
# Every guess is bent by this share of its length, so that no symmetry holds it on a saddle of the action.
_NUDGE = 2e-3
# Further tries are bent by this much, to reach other routes.
_DETOUR = 0.35
# A saddle this share of the straight line from it or its ends is apart, and may make the way this many times longer.
_APART, _LONGEST_DETOUR = 0.02, 2.0
# At first a path moves at no less than this share of the mean speed of the flow along it.
_SLOWEST = 0.15
# A first grid has this many pieces, and one more for each radian that the curve turns, up to a limit.
_PIECES, _MOST_PIECES = 6, 96
# An earlier result is taken over with a piece for this many of its rows, which is about half its own last grid.
_ROWS_A_PIECE, _MOST_WARM_PIECES = 10, 400
# A mode that turns this many radians in its relaxation time is weakly damped, and the tries last this many such times.
_WEAKLY_DAMPED, _LEAST_DAMPING, _SPANS = 4.0, 1e-3, (4.5, 3.0, 6.0, 2.0, 8.0)


def straight(start: Tensor, ends: Tensor) -> Tensor:
    """The lines `(len(ends), CURVE_POINTS, size)` from `start` to each of `ends`."""
    shares = torch.linspace(0, 1, CURVE_POINTS, dtype=start.dtype, device=start.device)
    return torch.lerp(start, ends[:, None], shares[:, None])


def bent(frame: Frame, curves: Tensor, directions: Tensor, amount: float) -> Tensor:
    """`curves` with their middles moved by `amount` of their length, along the part of `directions` across them.

    A curve that would leave the model's domain is bent less.
    """
    chord = curves[:, -1] - curves[:, 0]
    length = chord.norm(dim=-1, keepdim=True)
    across = directions - chord * (directions * chord).sum(-1, keepdim=True) / length**2
    across = across.nan_to_num(0, 0, 0)
    across = torch.nn.functional.normalize(across, dim=-1, eps=1e-6) * length
    shares = torch.linspace(0, 1, curves.shape[1], dtype=curves.dtype, device=curves.device)
    bump = amount * (4 * shares * (1 - shares))[:, None] * across[:, None]
    for _ in range(3):
        bump = torch.where(_defined(frame, curves + bump)[:, None, None], bump, bump / 4)
    return curves + bump * _defined(frame, curves + bump)[:, None, None]


def _defined(frame: Frame, curves: Tensor) -> Tensor:
    t = frame.time(curves.new_zeros(()))
    finite = frame.hamiltonian(t, curves, torch.zeros_like(curves)).isfinite()
    return (finite & frame.system.admissible(t, frame.state(curves))).all(-1)


def tries(lagrangian: Lagrangian, curves: Tensor, count: int, bold: bool = False) -> Tensor:
    """Each curve nudged, followed by `count − 1` detours in opposite pairs: `(len(curves) · count, points, size)`.

    A `bold` nudge is as large as a detour, for minimisers that are slow to leave a saddle of the action.
    """
    frame = lagrangian.frame
    directions = [lagrangian.direction(draws) for draws in fixed_normals((1 + count // 2, frame.size), curves)]
    variants = [bent(frame, curves, directions[0], _DETOUR if bold else _NUDGE)]
    for index in range(count - 1):
        amount = (-1) ** index * _DETOUR * (1 + index // 2 % 3) ** 0.5
        variants.append(bent(frame, curves, directions[1 + index // 2], amount))
    return torch.stack(variants, 1).flatten(0, 1)


def by_a_saddle(line: Tensor, saddles: Tensor) -> Tensor | None:
    """A curve like the straight `line` `(n, size)`, but through the nearest of the `saddles` if that is to one side."""
    legs = torch.cdist(saddles, line[[0, -1]]) / (line[-1] - line[0]).norm()
    lengths = torch.where(legs.amin(1) > _APART, legs.sum(1), torch.inf)
    if not (len(saddles) and 1 + _APART < lengths.min() < _LONGEST_DETOUR):
        return None
    return respaced(torch.stack([line[0], saddles[lengths.argmin()], line[-1]]), len(line))


def geometric_times(frame: Frame, curves: Tensor, slowest: float = _SLOWEST) -> Tensor:
    """The times `(count, points)` at which paths that keep pace with the flow pass their points."""
    lengths = curves.diff(dim=1).norm(dim=-1)
    speed = frame.drift(curves.new_zeros(()), (curves[:, 1:] + curves[:, :-1]) / 2).norm(dim=-1).nan_to_num(0, 0)
    mean = (speed * lengths).sum(1, keepdim=True) / lengths.sum(1, keepdim=True)
    spans = lengths / torch.maximum(speed, slowest * torch.where(mean > 0, mean, 1.0))
    spans = spans + 1e-6 * spans.mean(1, keepdim=True)  # a guess may repeat a point
    return torch.nn.functional.pad(running_sum(spans, 1), (1, 0))


def first_times(frame: Frame, curves: Tensor, start: FixedPoint | None, count: int) -> Tensor:
    """Times for `count` tries at each curve: those of the flow, but slower from a `start` that is weakly damped.

    There the best path gains its energy over many turns, and one that begins in a hurry sticks in a local minimum.
    """
    times = geometric_times(frame, curves)
    if start is None or not (start.eigenvalues.imag.abs() > _WEAKLY_DAMPED * start.eigenvalues.real.abs()).any():
        return times
    turning = start.eigenvalues[start.eigenvalues.imag.abs() > _WEAKLY_DAMPED * start.eigenvalues.real.abs()]
    relaxation = 1 / float(turning.real.abs().clamp(min=_LEAST_DAMPING * turning.imag.abs()).min())
    spans = relaxation * times.new_tensor([_SPANS[n % count % len(_SPANS)] for n in range(len(times))])
    return times * (spans[:, None] / times[:, -1:]).clamp(min=1)


def first_bundle(curves: Tensor, times: Tensor, points: int, momenta: Tensor | None = None) -> Bundle:
    """Piecewise polynomials through `curves` `(count, n, size)` at `times`, with `points` Gauss points a piece."""
    rule = gauss_rule(points, curves.device)
    tangents = torch.nn.functional.normalize(curves.diff(dim=1), dim=-1)
    turning = torch.nn.functional.pad(tangents.diff(dim=1).norm(dim=-1), (1, 0))
    pieces = min(_PIECES + math.floor(turning.sum(1).max()), _MOST_PIECES)
    if momenta is not None:
        pieces = max(pieces, min(curves.shape[1] // _ROWS_A_PIECE, _MOST_WARM_PIECES))
    # Pieces are spread evenly over a blend of time, length and turning.
    measures = [times.diff(), curves.diff(dim=1).norm(dim=-1), turning + 1 / curves.shape[1]]
    measures = [measure + 1e-9 * measures[-1] for measure in measures]
    blend = torch.stack([measure / measure.sum(1, keepdim=True) for measure in measures]).mean(0)
    marks = torch.linspace(0, 1, pieces + 1, dtype=curves.dtype, device=curves.device).expand(len(curves), -1)
    edges = along(times[..., None], torch.nn.functional.pad(running_sum(blend, 1), (1, 0)), marks)[..., 0]

    def sampled(values: Tensor, nodes: Tensor) -> Tensor:
        moments = torch.lerp(edges[:, :-1, None], edges[:, 1:, None], nodes).flatten(1)
        return along(values, times, moments).reshape(-1, len(nodes), curves.shape[-1])

    values = sampled(curves, rule.path.nodes)
    values[::pieces, 0], values[pieces - 1 :: pieces, -1] = curves[:, 0], curves[:, -1]
    theta = sampled(torch.zeros_like(curves) if momenta is None else momenta, rule.momentum.nodes)
    owner = torch.arange(len(curves), device=curves.device).repeat_interleave(pieces)
    return Bundle(values, theta, edges.diff().flatten(), owner, len(curves))


def along(values: Tensor, marks: Tensor, wanted: Tensor) -> Tensor:
    """`values` `(count, n, size)`, given at rising `marks` `(count, n)`, at other marks, by straight lines."""
    index = (torch.searchsorted(marks.contiguous(), wanted.contiguous(), right=True) - 1).clamp(0, marks.shape[1] - 2)
    rows = torch.arange(len(values), device=values.device)[:, None]
    low, high = marks[rows, index], marks[rows, index + 1]
    share = ((wanted - low) / (high - low)).nan_to_num(0, 0, 0).clamp(0, 1)
    return torch.lerp(values[rows, index], values[rows, index + 1], share[..., None])


def respaced(curve: Tensor, count: int) -> Tensor:
    """`count` points at equal distances along the `curve` `(n, size)`."""
    lengths = curve.diff(dim=0).norm(dim=-1)
    marks = torch.nn.functional.pad(running_sum(lengths + 1e-6 * lengths.mean()), (1, 0))
    wanted = marks[-1] * torch.linspace(0, 1, count, dtype=curve.dtype, device=curve.device)
    return torch.cat([curve[:1], along(curve[None], marks[None], wanted[None])[0, 1:-1], curve[-1:]])
