"""Damped Newton steps on the action of a bundle of paths, each with its own damping and line search.

The second variation is `∫(δv − Jδy)·a⁻¹(δv − Jδy) − δy·H_yy δy dt`, with `J = H_θy` and `a = H_θθ`. It is block
tridiagonal once the inside of each piece is eliminated, so a step costs time in proportion to the number of pieces,
and Cholesky's method tells a minimum from a saddle of the action on the way.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.tridiagonal import BlockTridiagonal, times_vector
from ldtorch.transitions.mam.action import Action, gauss_times
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.frame import DETOUR
from ldtorch.transitions.mam.lagrangian import DenseLagrangian

PATIENCE = 5
"""A minimiser gives up on a path after this many iterations in a row that gain nothing."""
POLISHING_STEPS = 3
"""From a close start, so many of Newton's steps are as good as exact."""
_ITERATIONS = 30
# A step is halved this often at most, until it gains this share of what its slope promises.
_HALVINGS, _SUFFICIENT_DECREASE = 8, 0.05
# The damping moves by this factor, and beyond the greatest the step is no better than none.
_DAMPING_FACTOR, _MOST_DAMPING = 6.0, 1e9
# Up to this damping, what makes a Hessian indefinite may be the grid alone.
_MILD = 0.1
# While steps succeed, the damping may fall this far below what settling asks for.
_FURTHER = 1e-3
# A direction of negative curvature is sought with this many solves.
_INVERSE_ITERATIONS = 10


@dataclass(frozen=True)
class _QuadraticModel:
    """The action to second order in each piece's values.

    At each Gauss point `blocks` `(pieces, 4, points, d, d)` holds the Gauss–Newton part, which is never indefinite,
    and `bending` the rest. Damping fades the rest out and adds `stiffness` `(pieces,)` times the identity.
    """

    bundle: Bundle
    gradient: Tensor
    blocks: Tensor
    bending: Tensor
    stiffness: Tensor

    def take(self, pieces: Tensor) -> "_QuadraticModel":
        parts = (self.gradient, self.blocks, self.bending, self.stiffness)
        return _QuadraticModel(self.bundle.take(pieces), *(part[pieces] for part in parts))

    def hessian(self, damping: Tensor) -> Tensor:
        """Each piece's Hessian, `(pieces, nodes · d, nodes · d)`."""
        pieces, nodes, size = self.gradient.shape
        damping = damping[self.bundle.owner]
        blocks = self.blocks.clone()
        blocks[:, 3].addcmul_(self.bending, (1 - damping).clamp(min=0)[:, None, None, None])
        blocks[:, 3].diagonal(0, -2, -1).add_((damping * self.stiffness)[:, None, None])
        paired = self.bundle.rule.products @ blocks.view(pieces, -1, size * size)
        return paired.view(pieces, nodes, nodes, size, size).transpose(2, 3).reshape(pieces, nodes * size, -1)


class _FactorisedHessian:
    """The Hessians of paths with both ends held, factorised. `definite` `(count,)` is false where that fails."""

    def __init__(self, bundle: Bundle, hessian: Tensor) -> None:
        self.bundle = bundle
        self.size = size = bundle.values.shape[-1]
        ends = torch.cat([hessian[..., :size] * ~bundle.first[:, None, None], hessian[..., -size:]], -1)
        self.inside, failed = torch.linalg.cholesky_ex(hessian[:, size:-size, size:-size])
        self.coupling = torch.linalg.solve_triangular(self.inside, ends[:, size:-size], upper=False)
        outer = torch.cat([ends[:, :size], ends[:, -size:]], 1) - self.coupling.mT @ self.coupling
        # The unknown of a piece is its last node. That of a path's last piece is held, as is the padding after it.
        self.free = bundle.table(~bundle.last, False)[..., None]
        table, free = bundle.table(outer), self.free[..., None]
        diagonal = table[..., size:, size:] + _next(table[..., :size, :size])
        identity = torch.eye(size, dtype=hessian.dtype, device=hessian.device)
        self.nodes = BlockTridiagonal(torch.where(free, diagonal, identity), (table[..., :size, size:] * free)[:, 1:])
        self.definite = bundle.total(failed.ne(0) + (~self.nodes.definite[bundle.slots[0]]).int()) == 0

    def solve(self, load: Tensor) -> Tensor:
        """The change of the values `(pieces, nodes, d)` under a `load`, of which a shared node gets both parts."""
        bundle, size = self.bundle, self.size
        inner = torch.linalg.solve_triangular(self.inside, load[:, 1:-1].flatten(1)[..., None], upper=False)
        table = bundle.table(torch.cat([load[:, 0], load[:, -1]], -1) - (inner * self.coupling).sum(1))
        last = self.nodes.solve((table[..., size:] + _next(table[..., :size])) * self.free)[bundle.slots]
        first = torch.where(bundle.first[:, None], 0.0, last.roll(1, 0))
        inner = inner - self.coupling @ torch.cat([first, last], -1)[..., None]
        inside = torch.linalg.solve_triangular(self.inside.mT, inner, upper=True)
        return torch.cat([first[:, None], inside.reshape(len(load), -1, size), last[:, None]], 1)


def _next(table: Tensor) -> Tensor:
    return pad(table[:, 1:], (0, 0) * (table.ndim - 2) + (0, 1))


def newton(action: Action, tolerance: Tensor, floor: Tensor) -> Iterator[tuple[float, Tensor]]:
    """Lower each path until a step gains under `tolerance` times its action plus `floor`, at a minimum.

    Both are `(count,)`. The paths are changed in place. Each iteration yields the least action, and which paths have
    settled at a minimum.
    """
    # Curvature under the root of the tolerance, of either sign, cannot hide more than the tolerance.
    least = tolerance.sqrt().clamp(max=0.01)
    damping, settled = least.clone(), torch.zeros_like(least, dtype=torch.bool)
    idle = torch.zeros_like(least)
    active = (action.bundle.horizons > 0) & action.totals.isfinite()
    for _ in range(_ITERATIONS):
        pieces = active[action.bundle.owner].nonzero()[:, 0]
        if not len(pieces):
            return
        part = action.take(pieces)
        before = part.totals
        scale = before.abs() + floor
        model = _expand(part, scale)
        step, needed = _damped_step(model, damping)
        indefinite, damping = needed > damping, needed
        gain, enough = -part.bundle.total((model.gradient * step).sum((1, 2))), tolerance * scale
        flat = gain.abs() <= enough
        suspect = active & flat & indefinite & (damping > 1.01 * least)
        if suspect.any():
            step = _escape(model, step, damping, least, suspect)
        wanted = torch.where(suspect, enough, _SUFFICIENT_DECREASE * gain)
        fraction = _search(part, step, wanted, flat & ~suspect, partial(_corrected, scale, damping))
        action.put(pieces, part)
        # A small gain proves nothing under heavy damping, nor before negative curvature has been tried in vain.
        settled |= active & flat & torch.where(suspect, (fraction == 0) & (damping < _MILD), damping < 1.01 * least)
        change = torch.where(
            (fraction == 1) | (flat & ~suspect), 1 / _DAMPING_FACTOR, torch.where(fraction > 0, 2.0, _DAMPING_FACTOR**2)
        )
        damping = torch.maximum(damping * change, least * (_FURTHER if action.slack is None else 1))
        idle = torch.where(before - part.totals > _SUFFICIENT_DECREASE * enough, 0, idle + 1)
        active &= ~settled & (idle < PATIENCE) & (damping < _MOST_DAMPING)
        yield float(action.totals[action.bundle.owner].min()), settled


def _expand(action: Action, scale: Tensor) -> _QuadraticModel:
    bundle, rule, precision = action.bundle, action.bundle.rule, action.precision
    assert isinstance(action.lagrangian, DenseLagrangian)
    t, y = gauss_times(action.lagrangian.frame, bundle), rule.values @ bundle.values
    derivatives = action.lagrangian.derivatives(t, y.flatten(0, 1), bundle.momenta.flatten(0, 1))
    force, bending, jacobian = (part.unflatten(0, y.shape[:2]) for part in derivatives)
    duration, weights = bundle.durations[:, None, None], rule.weights[:, None]
    gradient = rule.slopes.T @ (weights * bundle.momenta) - rule.values.T @ (weights * duration * force)
    mixed, duration = -precision @ jacobian, duration[..., None]
    blocks = torch.stack([precision / duration, mixed, mixed.mT, -duration * (jacobian.mT @ mixed)], 1)
    # At a damping of one it costs the whole action to move the whole path by its own size.
    stiffness = (scale / (bundle.horizons * _extent(bundle) ** 2))[bundle.owner] * bundle.durations
    return _QuadraticModel(bundle, gradient, blocks, -duration * bending, stiffness)


def _extent(bundle: Bundle) -> Tensor:
    starts = bundle.values[bundle.first, 0][bundle.slots[0]]
    extent = bundle.greatest((bundle.values - starts[:, None]).norm(dim=-1).amax(1))
    return torch.where(extent > 1e-12, extent, 1.0)


def _damped_step(model: _QuadraticModel, damping: Tensor) -> tuple[Tensor, Tensor]:
    """The Newton step at the least damping, from `damping` up, at which a path's Hessian is positive definite."""
    factor = _FactorisedHessian(model.bundle, model.hessian(damping))
    again = ~factor.definite & (damping < _MOST_DAMPING)
    pieces = again[model.bundle.owner]
    raised = torch.where(again, _DAMPING_FACTOR * damping, damping)
    if pieces.all():
        return _damped_step(model, raised)
    step = factor.solve(-model.gradient)
    if pieces.any():
        step[pieces], raised = _damped_step(model.take(pieces), raised)
    return step, raised


def _escape(model: _QuadraticModel, step: Tensor, damping: Tensor, least: Tensor, suspect: Tensor) -> Tensor:
    """`step`, replaced by a direction of negative curvature for the paths that are flat but need damping."""
    pieces = suspect[model.bundle.owner]
    model = model.take(pieces)
    bundle, damped = model.bundle, model.hessian(damping)
    factor, added = _FactorisedHessian(bundle, damped), damped - model.hessian(least)
    # Of `damped⁻¹ added`, the eigenvalues above one belong to the directions in which the action falls.
    direction = fixed_normals(model.gradient.shape, step)
    for _ in range(_INVERSE_ITERATIONS):
        direction = factor.solve(times_vector(added, direction.flatten(1)).view_as(direction))
        direction = direction / bundle.greatest(direction.norm(dim=-1).amax(1))[bundle.owner, None, None]
    slope = bundle.total((model.gradient * direction).sum((1, 2)))
    length = DETOUR / 2 * _extent(bundle) * torch.where(slope > 0, -1.0, 1.0)
    return step.index_put((pieces,), direction * length[bundle.owner, None, None])


def _corrected(scale: Tensor, damping: Tensor, trial: Action) -> Action:
    """A well-damped step from a `trial` that has left a curved valley, which brings it back to the floor."""
    step = _damped_step(_expand(trial, scale), (_DAMPING_FACTOR * damping).clamp(min=_MILD))[0]
    return trial.at(trial.bundle.values + step)


def _search(action: Action, step: Tensor, wanted: Tensor, once: Tensor, correct: Callable[[Action], Action]) -> Tensor:
    """Move each path by the largest halving of `step` that gains its share of `wanted`: that fraction, or zero."""
    before, base = action.totals, action
    taken, pieces = torch.zeros_like(before), torch.arange(len(step), device=step.device)
    for halvings in range(_HALVINGS):
        fraction, owner = 0.5**halvings, base.bundle.owner
        trial = base.at(base.bundle.values + fraction * step[pieces])
        good = trial.totals <= before - fraction * wanted
        if not halvings and (astray := (~good & ~once & trial.totals.isfinite())[owner]).any():
            trial.put(astray, correct(trial.take(astray)))
            good = trial.totals <= before - fraction * wanted
        taken[owner] = (good * fraction).to(taken)[owner]
        action.put(pieces[good[owner]], trial.take(good[owner]))
        pieces = pieces[~(good | (once & trial.totals.isfinite()))[owner]]
        if not len(pieces):
            break
        base = action.take(pieces)
    return taken
