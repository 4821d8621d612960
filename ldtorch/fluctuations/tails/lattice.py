"""Jump processes: the observable takes its values on a lattice, which changes a tail by a factor.

For the spacing `εh`, the sum `h/(1 − exp(−λh))` replaces the integral `1/λ` (Bahadur and Rao, 1960).
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

from ldtorch.fluctuations.contribution import Doubts, doubt
from ldtorch.fluctuations.expansion.collocation import Collocation
from ldtorch.fluctuations.expansion.gaussian import Expansion
from ldtorch.fluctuations.expansion.hamilton import derivatives, observed
from ldtorch.fluctuations.reporting import NOTICEABLE
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.problems.problem import BoundProblem

# Jumps of the observable whose ratio needs a greater denominator than this fill the line, for any practical purpose.
_FINEST = 1000


@dataclass(frozen=True)
class ValueLattice:
    """The values `origin + ε·spacing·n` that the observable can take near an instanton. A `spacing` of 0 means all.

    They are measured from the threshold and towards the event, along the observable's gradient `normal`.
    """

    start: Tensor
    last: Tensor
    first_momentum: Tensor
    multiplier: Tensor
    """`|λ|`."""
    counted: Tensor
    """Which coordinates are whole multiples of ε."""
    normal: Tensor
    spacing: Tensor
    steps: Tensor
    """The change of the observable in each reaction, over ε."""
    tolerance: float
    doubts: Doubts

    def log_shift(self, eps: Tensor) -> Tensor:
        """What moving the start to its nearest point, and the threshold to its next, adds to `log P`."""
        start, eps = self.start, eps[..., None]
        on_lattice = torch.where(self.counted, (start / eps).round() * eps, start)
        eps, gain = eps[..., 0], (on_lattice - start) @ self.first_momentum
        if not self.spacing:
            return gain / eps
        cells = (self.last - on_lattice) @ self.normal / (eps * self.spacing)
        slack = self.tolerance * (self.last.abs() + start.abs()) @ self.normal.abs() / (eps * self.spacing)
        overshoot = (cells - slack.clamp(max=0.25)).ceil() - cells
        return gain / eps - self.multiplier * self.spacing * overshoot

    def log_tail(self) -> Tensor:
        """The log of `h/(1 − exp(−λh))`, the sum over the lattice that replaces `1/λ`."""
        rate = self.multiplier
        return (self.spacing / -(-rate * self.spacing).expm1()).log() if self.spacing else -rate.log()


def lattice_of(bound: BoundProblem, expansion: Expansion, rtol: float) -> ValueLattice | None:
    """The lattice of a jump process at the instanton of `expansion`, or None for other models."""
    system = bound.system
    if not isinstance(system.noise, JumpProcess):
        return None
    jumps, trajectory, doubts = system.noise.jumps, expansion.trajectory, {}
    last, theta = trajectory.states[-1, : system.size], trajectory.momenta[0, : system.size]
    multiplier, normal, spacing = trajectory.multiplier.abs(), torch.zeros_like(last), last.new_zeros(())
    if bound.functional.rate is None:
        _, gradient, hessian = (part[0] for part in derivatives(observed(bound), last[None]))
        normal = gradient * trajectory.multiplier.sign()
        spacing = _common_divisor(jumps @ normal)
        # The solver's miss of the level, however small, must not carry a threshold on the lattice to the next point.
        assert isinstance(expansion.paths, Collocation)
        last = last - (expansion.paths.boundaries.miss(last) * gradient / (gradient @ gradient)).detach()
        if _is_curved(jumps, normal.detach(), hessian.detach()):
            width, spacing = float((spacing * multiplier).detach()), 0 * spacing
            message = (
                "The event's boundary is curved, and runs along the lattice of states at the instanton. The "
                f"lattice is left out, which may cost a factor of up to {math.exp(width / 2):.3g}."
            )
            doubts = doubt("lattice", width > NOTICEABLE, message)
    counted = (jumps == jumps.round()).all(0) & jumps.any(0)
    tolerance = min(10 * rtol, 1000 * torch.finfo(normal.dtype).eps ** 0.8)
    return ValueLattice(
        system.start, last, theta, multiplier, counted, normal, spacing, jumps @ normal, tolerance, doubts
    )


def _common_divisor(steps: Tensor) -> Tensor:
    """The greatest `h` of which all `steps` are whole multiples, or 0."""
    largest, rounding = steps.abs().max(), torch.finfo(steps.dtype).eps ** 0.6
    denominator = 1
    for ratio in (steps / largest).tolist():
        near = Fraction(ratio).limit_denominator(_FINEST)
        denominator = math.lcm(denominator, near.denominator)
        if abs(near - ratio) > rounding or denominator > _FINEST:
            return 0 * largest
    return largest / denominator


def _is_curved(jumps: Tensor, normal: Tensor, hessian: Tensor) -> bool:
    """Whether the level set bends in a direction in which the state can move."""
    steps = jumps @ normal
    along = jumps - torch.outer(steps, steps @ jumps) / (steps @ steps)
    bending, rounding = (along @ hessian @ along.T).abs().max(), torch.finfo(steps.dtype).eps ** 0.5
    return bool(bending > rounding * (jumps @ hessian @ jumps.T).abs().max())
