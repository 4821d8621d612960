"""`torch.optim.LBFGS` on the action of a large state, in variables that make its Hessian nearly the identity.

For a linear drift the Hessian is `(−∂²/∂t² + JᵀJ)/a`. Its eigenvectors are products of modes in time and modes in
space, so its inverse root costs two transforms, and neither the stiffness nor the grid sets the iteration count.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.optimise.descent import Objective, Point, lbfgs
from ldtorch.transitions.mam.action import Action, Descent, Priced
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.elements import DEGREE
from ldtorch.transitions.mam.legendre import Slack
from ldtorch.transitions.mam.wide import WideLagrangian

_ITERATIONS, _HISTORY = 300, 12
# A path has settled when this many iterations together have gained under the tolerance.
_PATIENCE = 5
# Slack leaves directions that the preconditioner misses, along which a small gain hides one up to this much larger.
_SLACK_CAUTION = 0.01
# Every descent starts with a random shake that costs this many tolerances, so that it cannot sit on a saddle.
_SHAKE = 1.0


class _WhitenedAction(Objective[Point]):
    """The action of one path, as a function of the whitened change of its inner nodes."""

    def __init__(self, action: Action, priced: Priced) -> None:
        assert isinstance(action.lagrangian, WideLagrangian)
        self.lagrangian, self.path = action.lagrangian, priced.bundle
        self.times, variance = action.times(self.path), 0.0
        self.slack = None
        if action.slack is not None:
            variance = float(action.slack[self.path.owner[0]])
            self.slack = Slack(self.path.values.new_full((1,), variance), priced.anchors.flatten(0, 1))
        frequencies, self.shapes = time_modes(self.path)
        spread, y = self.lagrangian.variances(variance).sqrt(), self.path.motion()[0].flatten(0, 1)
        self.forward, self.backward = self.lagrangian.modes.whitening(self.times, y, spread, frequencies)
        self.size = len(frequencies) * y.shape[1]

    def moved(self, x: Tensor) -> Bundle:
        change = self.shapes @ self.forward(x.view(self.shapes.shape[1], -1))
        return replace(self.path, values=self.path.values + change.view_as(self.path.values))

    def at(self, x: Tensor) -> Point | None:
        path, rule, frame = self.moved(x), self.path.rule, self.lagrangian.frame
        y, v = path.motion()
        with autograd_on():
            states = y.flatten(0, 1).requires_grad_()
            drift = frame.drift(self.times, states)
        found = self.lagrangian.from_excess(v.flatten(0, 1) - drift.detach(), self.slack)
        loss = float(path.integrals(found.value.view(y.shape[:2])).sum())
        if not loss < torch.inf:
            return None
        force = pull_back(drift, [states], found.momentum)[0].view_as(y) * path.durations[:, None, None]
        gradient = (rule.slopes.T * rule.weights) @ found.momentum.view_as(y) - (rule.values.T * rule.weights) @ force
        gradient = self.backward(self.shapes.T @ gradient.flatten(0, 1)).flatten()
        return Point(x, loss, gradient, 100 * frame.rounding * abs(loss))

    def trial(self, base: Point, step: Tensor) -> Point | None:
        return self.at(base.x + step)


def time_modes(path: Bundle) -> tuple[Tensor, Tensor]:
    """The frequencies of a string with held ends on this grid, and its modes at each piece's nodes, as columns."""
    rule, pieces = path.rule, len(path.durations)
    nodes = DEGREE * torch.arange(pieces, device=path.owner.device)[:, None] + torch.arange(
        DEGREE + 1, device=path.owner.device
    )
    stiffness = path.values.new_zeros(DEGREE * pieces + 1, DEGREE * pieces + 1)
    local = (rule.slopes.T * rule.weights) @ rule.slopes / path.durations[:, None, None]
    stiffness.index_put_((nodes[:, :, None], nodes[:, None, :]), local, accumulate=True)
    masses = stiffness.new_zeros(len(stiffness)).index_put_(
        (nodes,), path.durations[:, None] * (rule.weights @ rule.values), accumulate=True
    )
    root = masses[1:-1].rsqrt()
    squares, vectors = torch.linalg.eigh(stiffness[1:-1, 1:-1] * root * root[:, None])
    shapes = torch.nn.functional.pad(root[:, None] * vectors, (0, 0, 1, 1))
    return squares.clamp(min=path.durations.sum() ** -2).sqrt(), shapes[nodes.flatten()]


def quasi_newton(action: Action, priced: Priced, tolerance: Tensor, floor: Tensor) -> Iterator[Descent]:
    """Lower the paths one after another, each until it gains under `tolerance` times its action plus `floor`."""
    owner, settled = priced.bundle.owner, torch.zeros_like(floor, dtype=torch.bool)
    for number in owner.unique().tolist():
        pieces = (owner == number).nonzero()[:, 0]
        part = priced.take(pieces)
        objective, share, least = _WhitenedAction(action, part), float(tolerance[number]), float(floor[number])
        share = share if action.slack is None else max(_SLACK_CAUTION * share, 10 * action.lagrangian.frame.rounding)
        shake = fixed_normals((objective.size,), floor) / objective.size**0.5
        point = objective.at(shake * (_SHAKE * share * (part.totals[number].abs() + least)).sqrt())
        if point is None:
            continue
        recent = deque([point.loss], maxlen=_PATIENCE + 1)
        for iteration, point in enumerate(lbfgs(objective, point, _HISTORY, reach=float(point.gradient.norm()))):  # noqa: B020
            recent.append(point.loss)
            yield Descent(point.loss, settled)
            enough = share * (abs(point.loss) + least)
            if (recent[0] - recent[-1] <= enough and len(recent) > _PATIENCE) or iteration >= _ITERATIONS:
                break
        settled[number] = point.gradient.square().sum() <= 10 * share * (abs(point.loss) + least)
        priced.put(pieces, action.price(objective.moved(point.x), part.anchors))
        yield Descent(point.loss, settled)
