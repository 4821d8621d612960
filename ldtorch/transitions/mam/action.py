"""The action `S = ∫L(y, ẏ) dt` of a bundle of paths by Gauss quadrature, and each piece's estimate of its error."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.numerics.linear.gradients import gradient
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.elements import DEGREE, gauss_rule
from ldtorch.transitions.mam.frame import Frame
from ldtorch.transitions.mam.lagrangian import Lagrangian
from ldtorch.transitions.mam.legendre import Slack

# The shares of the way to the middle of its path by which a stray piece is moved, one after another.
_PULLS = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


def gauss_times(frame: Frame, bundle: Bundle) -> Tensor:
    """The times of all Gauss points in one row, or a zero if the model ignores them."""
    return bundle.times().flatten() if frame.system.time_dependent else bundle.values.new_zeros(())


@dataclass(frozen=True)
class Action:
    """A `lagrangian` along a `bundle`, whose momenta are up to date.

    Attributes:
        slack: the variance of each path's extra noise, `(count,)`, if any has some.
        anchors: the momenta at which that noise goes unused.
        density, precision: `L` and `∂θ/∂v` at the Gauss points.
    """

    lagrangian: Lagrangian
    slack: Tensor | None
    bundle: Bundle
    anchors: Tensor
    density: Tensor
    precision: Tensor

    @property
    def totals(self) -> Tensor:
        """The action of each path, `(count,)`."""
        return self.bundle.total(self.bundle.integrals(self.density)).nan_to_num(torch.inf, torch.inf, torch.inf)

    def at(self, values: Tensor) -> "Action":
        """The action with other `values` at the nodes."""
        return _evaluate(self.lagrangian, self.slack, replace(self.bundle, values=values), self.anchors)

    def take(self, pieces: Tensor) -> "Action":
        """A copy of those `pieces`, which must make up whole paths."""
        parts = (part[pieces] for part in (self.anchors, self.density, self.precision))
        return Action(self.lagrangian, self.slack, self.bundle.take(pieces), *parts)

    def put(self, pieces: Tensor, part: "Action") -> None:
        """Overwrite those `pieces`, in place."""
        self.bundle.values[pieces], self.bundle.momenta[pieces] = part.bundle.values, part.bundle.momenta
        self.density[pieces], self.precision[pieces] = part.density, part.precision

    def pulled_inside(self) -> "Action":
        """The action once any piece that strays over an edge of the model's domain is back inside.

        A polynomial that hugs an edge may cross it between its Gauss points, and a finer grid then finds that out.
        """
        action, bundle = self, replace(self.bundle, momenta=self.anchors)
        for pull in _PULLS:
            outside = ~action.density.isfinite().all(1)
            if not outside.any():
                break
            left, right = (outside | outside.roll(1)) & ~bundle.first, (outside | outside.roll(-1)) & ~bundle.last
            shares = torch.lerp(left[:, None].double(), right[:, None].double(), bundle.rule.path.nodes)
            centres = bundle.table(bundle.values.mean(1)).sum(1)[bundle.slots[0]] / bundle.pieces[bundle.owner, None]
            bundle = replace(bundle, values=torch.lerp(bundle.values, centres[:, None], pull * shares[..., None]))
            action = _evaluate(self.lagrangian, self.slack, bundle, self.anchors)
        return action

    def slack_cost(self) -> Tensor:
        """What each path still gains from its slack, `(count,)`."""
        change = self.bundle.total(self.bundle.integrals((self.bundle.momenta - self.anchors).square().sum(-1)))
        return torch.zeros_like(change) if self.slack is None else self.slack * change

    def piece_errors(self) -> Tensor:
        """Roughly what a higher degree would gain on each piece."""
        bundle = self.bundle
        if bundle.momenta.shape[1] == DEGREE:
            return self._collocation_defect() / self.lagrangian.noise
        # The momentum's highest Legendre mode is the part of the force that no path of this degree can relieve.
        mode = bundle.rule.momentum.monomials[-1] / bundle.rule.weights
        mode = mode / (mode.square() @ bundle.rule.weights).sqrt()
        highest = (mode * bundle.rule.weights) @ bundle.momenta
        return bundle.durations * self.lagrangian.spread(self.precision[:, DEGREE // 2], highest) / 2

    def _collocation_defect(self) -> Tensor:
        """`½∫|ẏ − ∂H/∂θ|² dt` on each piece, between the points at which the equation is imposed."""
        assert self.slack is not None
        bundle, frame = self.bundle, self.lagrangian.frame
        carry = bundle.rule.momentum.values(gauss_rule(DEGREE + 1, self.density.device).momentum.nodes)
        finer = replace(bundle, momenta=carry @ bundle.momenta)
        t, (y, v) = gauss_times(frame, finer), finer.motion()
        velocity = gradient(lambda theta: frame.hamiltonian(t, y.flatten(0, 1), theta.flatten(0, 1)), finer.momenta)
        used = self.slack[bundle.owner, None, None] * (finer.momenta - carry @ self.anchors)
        return finer.integrals((v - velocity - used).square().sum(-1).nan_to_num(0, 0)) / 2


def action_of(lagrangian: Lagrangian, bundle: Bundle, slack: Tensor | None = None) -> Action:
    """The action of `bundle`, whose momenta anchor any `slack` `(count,)`, a variance relative to the noise's."""
    variance = lagrangian.noise * slack if slack is not None and slack.any() else None
    return _evaluate(lagrangian, variance, bundle, bundle.momenta)


def _evaluate(lagrangian: Lagrangian, variance: Tensor | None, bundle: Bundle, anchors: Tensor) -> Action:
    y, v = bundle.motion()
    slack, shape = None, y.shape[:2]
    if variance is not None:
        slack = Slack(variance[bundle.owner].repeat_interleave(shape[1]), anchors.flatten(0, 1))
    states, velocities, momenta = (tensor.flatten(0, 1) for tensor in (y, v, bundle.momenta))
    found = lagrangian.transform(gauss_times(lagrangian.frame, bundle), states, velocities, momenta, slack)
    density, momenta, precision = (part.unflatten(0, shape) for part in found)
    return Action(lagrangian, variance, replace(bundle, momenta=momenta), anchors, density, precision.contiguous())
