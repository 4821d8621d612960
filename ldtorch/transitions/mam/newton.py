"""Damped Newton steps on the action of a bundle of paths, each with its own damping and line search.

The Hessian is block tridiagonal once the inside of each piece is eliminated, so a step costs time in proportion to
the number of pieces, and Cholesky's method tells a minimum from a saddle of the action on the way.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.tridiagonal import BlockTridiagonal, times_vector
from ldtorch.transitions.mam.action import Action, Descent, Priced
from ldtorch.transitions.mam.bundle import Bundle

# A round has this many iterations at most, and this many in a row that gain nothing.
_ITERATIONS, _PATIENCE = 30, 5
# A step is halved this often at most, and so many of its trials get a second step to correct them.
_HALVINGS, _CORRECTED = 8, 1
_SUFFICIENT_DECREASE = 0.05
# The damping moves by this factor, and beyond the greatest the step is no better than none.
_DAMPING_FACTOR, _MOST_DAMPING = 6.0, 1e9
# Up to this damping, what makes a Hessian indefinite may be the grid alone.
_MILD = 0.1
# While steps succeed, the damping may fall this far below what settling asks for.
_FURTHER = 1e-3
# A direction of negative curvature is sought with this many solves, and followed for this share of the path's size.
_ESCAPE_SOLVES, _ESCAPE_LENGTH = 10, 0.2


@dataclass(frozen=True)
class _Expansion:
    """The action to second order in each piece's values.

    At each Gauss point `blocks` `(pieces, 4, points, d, d)` holds the Gauss–Newton part, which is never indefinite,
    and `bending` the rest. Damping fades the rest out and adds `stiffness` `(pieces,)` times the identity.
    """

    bundle: Bundle
    gradient: Tensor
    blocks: Tensor
    bending: Tensor
    stiffness: Tensor

    def take(self, pieces: Tensor) -> "_Expansion":
        parts = (self.gradient, self.blocks, self.bending, self.stiffness)
        return _Expansion(self.bundle.take(pieces), *(part[pieces] for part in parts))

    def hessian(self, damping: Tensor) -> Tensor:
        """Each piece's Hessian, `(pieces, nodes · d, nodes · d)`."""
        pieces, nodes, size = self.gradient.shape
        damping = damping[self.bundle.owner]
        blocks = self.blocks.clone()
        blocks[:, 3].addcmul_(self.bending, (1 - damping).clamp(min=0)[:, None, None, None])
        blocks[:, 3].diagonal(0, -2, -1).add_((damping * self.stiffness)[:, None, None])
        paired = self.bundle.rule.products @ blocks.view(pieces, -1, size * size)
        return paired.view(pieces, nodes, nodes, size, size).transpose(2, 3).reshape(pieces, nodes * size, -1)


class _Factor:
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


def newton(action: Action, priced: Priced, tolerance: Tensor, floor: Tensor) -> Iterator[Descent]:
    """Lower each path until a step gains under `tolerance` times its action plus `floor`, at a minimum.

    Both are `(count,)`. The paths are changed in place, and one `Descent` is yielded for each iteration.
    """
    # Curvature under the root of the tolerance, of either sign, cannot hide more than the tolerance.
    least = tolerance.sqrt().clamp(max=0.01)
    damping, settled = least.clone(), torch.zeros_like(least, dtype=torch.bool)
    idle = torch.zeros_like(least)
    active = (priced.bundle.total(priced.bundle.durations) > 0) & priced.totals.isfinite()
    for _ in range(_ITERATIONS):
        pieces = active[priced.bundle.owner].nonzero()[:, 0]
        if not len(pieces):
            return
        part = priced.take(pieces)
        before = part.totals
        scale = before.abs() + floor
        expansion = _expand(action, part, scale)
        step, needed = _damped_step(expansion, damping)
        indefinite, damping = needed > damping, needed
        gain, enough = -part.bundle.total((expansion.gradient * step).sum((1, 2))), tolerance * scale
        flat = gain.abs() <= enough
        suspect = active & flat & indefinite & (damping > 1.01 * least)
        if suspect.any():
            step = _escape(expansion, step, damping, least, suspect)
        wanted = torch.where(suspect, enough, _SUFFICIENT_DECREASE * gain)
        fraction = _search(action, part, step, wanted, flat & ~suspect, partial(_corrected, action, scale, damping))
        priced.put(pieces, part)
        # A small gain proves nothing under heavy damping, nor before negative curvature has been tried in vain.
        settled |= active & flat & torch.where(suspect, (fraction == 0) & (damping < _MILD), damping < 1.01 * least)
        change = torch.where(
            (fraction == 1) | (flat & ~suspect), 1 / _DAMPING_FACTOR, torch.where(fraction > 0, 2.0, _DAMPING_FACTOR**2)
        )
        damping = torch.maximum(damping * change, least * (_FURTHER if action.slack is None else 1))
        idle = torch.where(before - part.totals > _SUFFICIENT_DECREASE * enough, 0, idle + 1)
        active &= ~settled & (idle < _PATIENCE) & (damping < _MOST_DAMPING)
        yield Descent(float(priced.totals[priced.bundle.owner].min()), settled)


def _expand(action: Action, priced: Priced, scale: Tensor) -> _Expansion:
    bundle, rule, precision = priced.bundle, priced.bundle.rule, priced.precision
    force, bending, jacobian = action.derivatives(bundle)
    duration, weights = bundle.durations[:, None, None], rule.weights[:, None]
    gradient = rule.slopes.T @ (weights * bundle.momenta) - rule.values.T @ (weights * duration * force)
    mixed, duration = -precision @ jacobian, duration[..., None]
    blocks = torch.stack([precision / duration, mixed, mixed.mT, -duration * (jacobian.mT @ mixed)], 1)
    # At a damping of one it costs the whole action to move the whole path by its own size.
    stiffness = (scale / (bundle.total(bundle.durations) * _extent(bundle) ** 2))[bundle.owner] * bundle.durations
    return _Expansion(bundle, gradient, blocks, -duration * bending, stiffness)


def _extent(bundle: Bundle) -> Tensor:
    starts = bundle.values[bundle.first, 0][bundle.slots[0]]
    extent = bundle.greatest((bundle.values - starts[:, None]).norm(dim=-1).amax(1))
    return torch.where(extent > 1e-12, extent, 1.0)


def _damped_step(expansion: _Expansion, damping: Tensor) -> tuple[Tensor, Tensor]:
    """The Newton step at the least damping, from `damping` up, at which a path's Hessian is positive definite."""
    factor = _Factor(expansion.bundle, expansion.hessian(damping))
    again = ~factor.definite & (damping < _MOST_DAMPING)
    pieces = again[expansion.bundle.owner]
    raised = torch.where(again, _DAMPING_FACTOR * damping, damping)
    if pieces.all():
        return _damped_step(expansion, raised)
    step = factor.solve(-expansion.gradient)
    if pieces.any():
        step[pieces], raised = _damped_step(expansion.take(pieces), raised)
    return step, raised


def _escape(expansion: _Expansion, step: Tensor, damping: Tensor, least: Tensor, suspect: Tensor) -> Tensor:
    """`step`, replaced by a direction of negative curvature for the paths that are flat but need damping."""
    pieces = suspect[expansion.bundle.owner]
    expansion = expansion.take(pieces)
    bundle, damped = expansion.bundle, expansion.hessian(damping)
    factor, added = _Factor(bundle, damped), damped - expansion.hessian(least)
    # Of `damped⁻¹ added`, the eigenvalues above one belong to the directions in which the action falls.
    direction = fixed_normals(expansion.gradient.shape, step)
    for _ in range(_ESCAPE_SOLVES):
        direction = factor.solve(times_vector(added, direction.flatten(1)).view_as(direction))
        direction = direction / bundle.greatest(direction.norm(dim=-1).amax(1))[bundle.owner, None, None]
    slope = bundle.total((expansion.gradient * direction).sum((1, 2)))
    length = _ESCAPE_LENGTH * _extent(bundle) * torch.where(slope > 0, -1.0, 1.0)
    return step.index_put((pieces,), direction * length[bundle.owner, None, None])


def _corrected(action: Action, scale: Tensor, damping: Tensor, trial: Priced) -> Priced:
    """A well-damped step from a `trial` that has left a curved valley, which brings it back to the floor."""
    step = _damped_step(_expand(action, trial, scale), (_DAMPING_FACTOR * damping).clamp(min=_MILD))[0]
    return action.price(replace(trial.bundle, values=trial.bundle.values + step), trial.anchors)


def _search(
    action: Action, priced: Priced, step: Tensor, wanted: Tensor, once: Tensor, correct: Callable[[Priced], Priced]
) -> Tensor:
    """Move each path by the largest halving of `step` that gains its share of `wanted`: that fraction, or zero."""
    before, owner = priced.totals, priced.bundle.owner
    taken, pieces = torch.zeros_like(before), torch.arange(len(owner), device=owner.device)
    base = priced
    for halvings in range(_HALVINGS):
        fraction = 0.5**halvings
        trial = action.price(replace(base.bundle, values=base.bundle.values + fraction * step[pieces]), base.anchors)
        good = trial.totals <= before - fraction * wanted
        if halvings < _CORRECTED and (astray := (~good & ~once & trial.totals.isfinite())[base.bundle.owner]).any():
            trial.put(astray, correct(trial.take(astray)))
            good = trial.totals <= before - fraction * wanted
        taken[base.bundle.owner] = (good * fraction).to(taken)[base.bundle.owner]
        accepted = good[base.bundle.owner]
        priced.put(pieces[accepted], trial.take(accepted))
        pieces = pieces[~(good | (once & trial.totals.isfinite()))[base.bundle.owner]]
        if not len(pieces):
            break
        base = priced.take(pieces)
    return taken
