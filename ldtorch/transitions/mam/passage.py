"""A model prepared for paths from one start: its frame, its Lagrangian and the minimiser that suits it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.equilibria.linear import moving_directions
from ldtorch.equilibria.units import path_scales
from ldtorch.errors import InputError
from ldtorch.models.model import System
from ldtorch.runtime.memory import memory_limit
from ldtorch.transitions.mam.action import Action, quadrature_points
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.elements import DEGREE
from ldtorch.transitions.mam.frame import Frame
from ldtorch.transitions.mam.lagrangian import DenseLagrangian, Lagrangian
from ldtorch.transitions.mam.newton import newton
from ldtorch.transitions.mam.quasi_newton import quasi_newton
from ldtorch.transitions.mam.refinement import Goal, Minimiser, Standing
from ldtorch.transitions.mam.wide import WideLagrangian
from ldtorch.transitions.paths.guesses import first_bundle

# Newton's method costs the cube of the size; from about here L-BFGS is faster, and for a field much sooner.
_NEWTON_SIZE, _NEWTON_FIELD_SIZE = 40, 12
# With degenerate noise L-BFGS crawls, and Newton's method is kept up to this size.
_DEGENERATE_NEWTON_SIZE = 160
# Noise this much weaker in one direction than in another counts as degenerate on the way, and as gone at an end.
_DEGENERATE, _GONE = 1e-5, 1e-7
# The preconditioner of L-BFGS costs the cube of the number of pieces, so it gives up sooner.
_MOST_PIECES, _MOST_LBFGS_PIECES, _LEAST_ROOM = 4000, 400, 40
# The numbers that a piece holds, for each pair of its unknowns under Newton's method and for each under L-BFGS.
_NEWTON_COPIES, _LBFGS_COPIES = 8, 150
_SAMPLES = 7


@dataclass(frozen=True)
class Passage:
    """How paths of one model are solved for.

    Attributes:
        lagrangian: the model in its frame.
        minimiser: what lowers the action on a grid.
        soft: whether the noise is degenerate, so that paths need slack.
        noise: its typical variance in the frame.
        piece_bytes: the memory that one piece of a path takes.
        edge: whether a path may run along an edge on which the noise dies out, where it needs slack as well.
    """

    lagrangian: Lagrangian
    minimiser: Minimiser
    soft: bool
    noise: float
    piece_bytes: int
    edge: bool = False

    @property
    def frame(self) -> Frame:
        return self.lagrangian.frame

    @property
    def wide(self) -> bool:
        """Whether the state is so large that each further path costs as much as the first."""
        return self.minimiser is quasi_newton or self.frame.size > _NEWTON_FIELD_SIZE

    def first_bundle(self, curves: Tensor, times: Tensor, momenta: Tensor | None = None) -> Bundle:
        """Paths through `curves`. They get slack if need be, as when irreversible reactions forbid a straight line."""
        if not self.soft:
            bundle = first_bundle(curves, times, quadrature_points(False), momenta)
            if self.edge or Action(self.lagrangian).price(bundle, bundle.momenta).totals.isfinite().all():
                return bundle
        return first_bundle(curves, times, quadrature_points(True), momenta)

    def outset(self, bundle: Bundle, warm: bool = False) -> Standing:
        """The standing of first paths."""
        return Standing.at_outset(bundle, self.edge or bundle.momenta.shape[1] == quadrature_points(True), warm)

    def goal(self, rtol: float, horizon: float, end_times: Tensor, rivals: Tensor) -> Goal:
        room = memory_limit(self.frame.scale.device) // self.piece_bytes
        most = min(_MOST_PIECES if self.minimiser is newton else _MOST_LBFGS_PIECES, room // 4)
        return Goal(self.lagrangian, self.minimiser, rtol, horizon, end_times, rivals, self.noise, most)


def is_large(system: System) -> bool:
    """Whether Newton's method would be slower than one that holds no matrices."""
    return system.size > (_NEWTON_SIZE if system.stiff is None else _NEWTON_FIELD_SIZE)


def prepare(system: System, curves: Tensor, optimizer: str = "auto") -> Passage:
    """The passage for paths like `curves` `(count, n, size)`, flat states that all begin at the start."""
    start, inner = curves[0, 0], curves[:, 1:-1].flatten(0, 1) if curves.shape[1] > 2 else curves.mean(1)
    samples = inner[torch.linspace(0, len(inner) - 1, _SAMPLES + 2, device=inner.device)[1:-1].long()]
    extent = (curves - start).abs().amax((0, 1))
    if not extent.any():
        extent = torch.ones_like(extent) * (start.abs().max() if start.any() else 1.0)
    if optimizer == "lbfgs" and not system.additive:
        raise InputError("optimizer='lbfgs' needs additive Gaussian noise. Use 'newton' or 'auto' for this model.")
    if optimizer == "lbfgs" or (optimizer == "auto" and system.additive and is_large(system)):
        wide = _wide_passage(system, start, extent, samples)
        if optimizer == "lbfgs" or not wide.soft or system.size > _DEGENERATE_NEWTON_SIZE:
            return wide
    return _dense_passage(system, start, curves[:, -1], extent, samples)


def fallbacks(passage: Passage, curve: Tensor) -> Iterator[Passage]:
    """Other passages to try in turn, when a path along `curve` has failed in this one."""
    system = passage.frame.system
    if passage.minimiser is quasi_newton:
        if system.size <= _DEGENERATE_NEWTON_SIZE:
            yield prepare(system, curve[None], "newton")
    elif not (passage.soft or system.additive):
        # Noise that fades on the route can jam a path there, and slack frees it. But slack can lead it over the edge.
        yield replace(passage, edge=not passage.edge)
        if passage.edge:
            yield replace(passage, soft=True)


def _dense_passage(system: System, start: Tensor, ends: Tensor, extent: Tensor, samples: Tensor) -> Passage:
    piece_bytes = 8 * _NEWTON_COPIES * ((DEGREE + 1) * system.size) ** 2
    if _LEAST_ROOM * piece_bytes > memory_limit(start.device):
        raise InputError(
            f"A state of {system.size} coordinates is too large for Newton's method, which noise that depends on the "
            "state needs. Use a coarser grid, or ld.find_instanton with a target on an observable."
        )
    directions = moving_directions(system, near=samples[::3])
    frame = Frame.fitted(system, start, path_scales(system, extent, samples), directions)
    lagrangian = DenseLagrangian(frame)
    if not frame.size:
        return Passage(lagrangian, newton, True, 1.0, piece_bytes)
    strengths, at_ends = (_noise_strengths(lagrangian, states) for states in (samples, ends))
    soft = bool((strengths[:, 0] <= _DEGENERATE * strengths[:, -1]).any())
    edge = bool((at_ends[:, 0] <= _GONE * at_ends[:, -1]).any())
    return Passage(lagrangian, newton, soft, float(strengths.mean()) or 1.0, piece_bytes, edge and frame.size > 1)


def _noise_strengths(lagrangian: DenseLagrangian, states: Tensor) -> Tensor:
    """The eigenvalues of the noise's covariance in the frame, rising."""
    y = lagrangian.frame.reduce(states)
    return torch.linalg.eigvalsh(lagrangian.covariance(y.new_zeros(()), y).nan_to_num(0, 0, 0)).clamp(min=0)


def _wide_passage(system: System, start: Tensor, extent: Tensor, samples: Tensor) -> Passage:
    frame = Frame.fitted(system, start, extent.norm().expand_as(extent), None)
    lagrangian = WideLagrangian(frame, frame.reduce(samples))
    piece_bytes = 8 * _LBFGS_COPIES * (DEGREE + 1) * system.size
    return Passage(lagrangian, quasi_newton, lagrangian.is_degenerate(), lagrangian.noise, piece_bytes)
