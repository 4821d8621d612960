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
from ldtorch.transitions.mam.action import Action, gauss_times
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.elements import DEGREE
from ldtorch.transitions.mam.legendre import Slack
from ldtorch.transitions.mam.modal import ModalLagrangian
from ldtorch.transitions.mam.newton import PATIENCE

MOST_ITERATIONS = 300
"""The limit of one descent by gradients alone."""
_HISTORY = 12
# Slack leaves directions that the preconditioner misses, so the tolerance is then this much tighter.
_WITH_SLACK = 0.01


class _WhitenedAction(Objective[Point]):
    """The action of one path, as a function of the whitened change of its inner nodes."""

    def __init__(self, action: Action) -> None:
        assert isinstance(action.lagrangian, ModalLagrangian)
        self.lagrangian, self.path = action.lagrangian, action.bundle
        self.times, y = gauss_times(self.lagrangian.frame, self.path), self.path.motion()[0].flatten(0, 1)
        variance = None if action.slack is None else action.slack[self.path.owner[:1]]
        self.slack = None if variance is None else Slack(variance, action.anchors.flatten(0, 1))
        frequencies, self.shapes = _time_modes(self.path)
        spread = self.lagrangian.variances(variance).view_as(self.lagrangian.modes.variances).sqrt()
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
            drift = frame.drift(states, self.times)
        found = self.lagrangian.quadratic(self.times, states, v.flatten(0, 1) - drift.detach(), self.slack)
        loss = float(path.integrals(found.value.view(y.shape[:2])).sum())
        if not loss < torch.inf:
            return None
        force = pull_back(drift, [states], found.momentum)[0].view_as(y) * path.durations[:, None, None]
        gradient = (rule.slopes.T * rule.weights) @ found.momentum.view_as(y) - (rule.values.T * rule.weights) @ force
        gradient = self.backward(self.shapes.T @ gradient.flatten(0, 1)).flatten()
        return Point(x, loss, gradient, 100 * frame.rounding * abs(loss))

    def trial(self, base: Point, step: Tensor) -> Point | None:
        return self.at(base.x + step)


def _time_modes(path: Bundle) -> tuple[Tensor, Tensor]:
    """The frequencies of a string with held ends on this grid, and its modes at each piece's nodes, as columns."""
    rule, pieces, device = path.rule, len(path.durations), path.owner.device
    nodes = torch.arange(DEGREE * pieces + 1, device=device).unfold(0, DEGREE + 1, DEGREE)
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


def quasi_newton(action: Action, tolerance: Tensor, floor: Tensor) -> Iterator[tuple[float, Tensor]]:
    """Like `newton`, for one path after another."""
    owner, settled = action.bundle.owner, torch.zeros_like(floor, dtype=torch.bool)
    for number in owner.unique().tolist():
        part = action.take(owner == number)
        objective, share, least = _WhitenedAction(part), float(tolerance[number]), float(floor[number])
        share = share if action.slack is None else max(_WITH_SLACK * share, 10 * action.lagrangian.frame.rounding)
        # A random shake that costs one tolerance keeps the descent from sitting on a saddle.
        shake = fixed_normals((objective.size,), floor) / objective.size**0.5
        point = objective.at(shake * (share * (part.totals[number].abs() + least)).sqrt())
        if point is None:
            continue
        recent = deque([point.loss], maxlen=PATIENCE + 1)
        for iteration, point in enumerate(lbfgs(objective, point, _HISTORY, reach=float(point.gradient.norm()))):  # noqa: B020
            recent.append(point.loss)
            yield point.loss, settled
            enough = share * (abs(point.loss) + least)
            if (recent[0] - recent[-1] <= enough and len(recent) > PATIENCE) or iteration >= MOST_ITERATIONS:
                break
        settled[number] = point.gradient.square().sum() <= 10 * share * (abs(point.loss) + least)
        action.put(owner == number, part.at(objective.moved(point.x).values))
        yield point.loss, settled
