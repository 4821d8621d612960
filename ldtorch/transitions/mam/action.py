"""The action of a bundle of paths by Gauss quadrature, and what each piece says about its own error."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.transitions.mam.bundle import Bundle
from ldtorch.transitions.mam.elements import DEGREE, gauss_rule
from ldtorch.transitions.mam.lagrangian import DenseLagrangian, Lagrangian
from ldtorch.transitions.mam.legendre import Slack

# The shares of the way to the middle of its path by which a stray piece is moved, one after another.
_PULLS = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


def quadrature_points(soft: bool) -> int:
    """The Gauss points of a piece.

    One more than the degree keeps the action an upper bound. But a `soft` problem, whose noise is degenerate, has a
    constraint at each point, and a polynomial can meet only as many as its degree: that is Gauss collocation.
    """
    return DEGREE if soft else DEGREE + 1


@dataclass(frozen=True)
class Priced:
    """A bundle whose momenta are up to date, with `L`, `∂θ/∂v` and the anchors of the slack at its Gauss points."""

    bundle: Bundle
    density: Tensor
    precision: Tensor
    anchors: Tensor

    @property
    def totals(self) -> Tensor:
        """The action of each path, `(count,)`."""
        return self.bundle.total(self.bundle.integrals(self.density)).nan_to_num(torch.inf, torch.inf, torch.inf)

    def take(self, pieces: Tensor) -> "Priced":
        return Priced(self.bundle.take(pieces), self.density[pieces], self.precision[pieces], self.anchors[pieces])

    def put(self, pieces: Tensor, part: "Priced") -> None:
        """Overwrite those pieces, in place."""
        self.bundle.values[pieces], self.bundle.momenta[pieces] = part.bundle.values, part.bundle.momenta
        self.density[pieces], self.precision[pieces] = part.density, part.precision


@dataclass(frozen=True)
class Descent:
    """What a minimiser yields: the least action so far, and which paths it has brought to a minimum, `(count,)`."""

    action: float
    settled: Tensor


@dataclass(frozen=True)
class Action:
    """The action under a `lagrangian`. `slack` `(count,)` is the variance of each path's extra noise, if any."""

    lagrangian: Lagrangian
    slack: Tensor | None = None

    def times(self, bundle: Bundle) -> Tensor:
        """The times of all Gauss points in one row, or a zero if the model ignores them."""
        return bundle.times().flatten() if self.lagrangian.frame.system.time_dependent else bundle.values.new_zeros(())

    def price(self, bundle: Bundle, anchors: Tensor) -> Priced:
        """Evaluate the Lagrangian along `bundle`."""
        y, v = bundle.motion()
        slack = None
        if self.slack is not None:
            slack = Slack(self.slack[bundle.owner].repeat_interleave(y.shape[1]), anchors.flatten(0, 1))
        states, velocities, momenta = (tensor.flatten(0, 1) for tensor in (y, v, bundle.momenta))
        found = self.lagrangian.transform(self.times(bundle), states, velocities, momenta, slack)
        density, precision = found.value.view(y.shape[:2]), found.precision.unflatten(0, y.shape[:2]).contiguous()
        return Priced(replace(bundle, momenta=found.momentum.reshape(y.shape)), density, precision, anchors)

    def price_inside(self, bundle: Bundle, anchors: Tensor) -> Priced:
        """Like `price`, after pulling any piece that strays over an edge of the model's domain back inside.

        A polynomial that hugs an edge may cross it between its Gauss points, and a finer grid then finds that out.
        """
        priced, rule = self.price(bundle, anchors), bundle.rule
        for pull in _PULLS:
            outside = ~priced.density.isfinite().all(1)
            if not outside.any():
                break
            left, right = (outside | outside.roll(1)) & ~bundle.first, (outside | outside.roll(-1)) & ~bundle.last
            shares = torch.lerp(left[:, None].double(), right[:, None].double(), rule.path.nodes)
            sums = bundle.table(bundle.values.mean(1)).sum(1)[bundle.slots[0]]
            centres = sums / bundle.total(torch.ones_like(bundle.durations))[bundle.owner, None]
            bundle = replace(bundle, values=torch.lerp(bundle.values, centres[:, None], pull * shares[..., None]))
            priced = self.price(bundle, anchors)
        return priced

    def derivatives(self, bundle: Bundle) -> list[Tensor]:
        """`DenseLagrangian.derivatives` at the Gauss points."""
        assert isinstance(self.lagrangian, DenseLagrangian)
        y = bundle.rule.values @ bundle.values
        found = self.lagrangian.derivatives(self.times(bundle), y.flatten(0, 1), bundle.momenta.flatten(0, 1))
        return [part.unflatten(0, y.shape[:2]) for part in found]

    def slack_cost(self, priced: Priced) -> Tensor:
        """What each path still gains from its slack, `(count,)`."""
        bundle = priced.bundle
        change = bundle.total(bundle.integrals((bundle.momenta - priced.anchors).square().sum(-1)))
        return torch.zeros_like(change) if self.slack is None else self.slack * change

    def piece_errors(self, priced: Priced, noise: float) -> Tensor:
        """Roughly what a higher degree would gain on each piece. `noise` is a typical variance."""
        bundle = priced.bundle
        if bundle.momenta.shape[1] > DEGREE:
            # The momentum's highest Legendre mode is the part of the force that no path of this degree can relieve.
            mode = bundle.rule.momentum.monomials[-1] / bundle.rule.weights
            mode = mode / (mode.square() @ bundle.rule.weights).sqrt()
            highest = (mode * bundle.rule.weights) @ bundle.momenta
            return bundle.durations * self.lagrangian.spread(priced.precision[:, DEGREE // 2], highest) / 2
        return self._collocation_defect(priced) / noise

    def _collocation_defect(self, priced: Priced) -> Tensor:
        """`½∫|ẏ − ∂H/∂θ|² dt` on each piece, between the points at which the equation is imposed."""
        bundle, between = priced.bundle, gauss_rule(DEGREE + 1, priced.density.device)
        carry = bundle.rule.momentum.values(between.momentum.nodes)
        finer = replace(bundle, momenta=carry @ bundle.momenta)
        y, v = finer.motion()
        assert self.slack is not None
        with autograd_on():
            theta = finer.momenta.flatten(0, 1).clone().requires_grad_()
            h = self.lagrangian.frame.hamiltonian(self.times(finer), y.flatten(0, 1), theta)
            velocity = pull_back(h.sum(), [theta])[0].view_as(v)
        used = self.slack[bundle.owner, None, None] * (finer.momenta - carry @ priced.anchors)
        return finer.integrals((v - velocity - used).square().sum(-1).nan_to_num(0, 0)) / 2
