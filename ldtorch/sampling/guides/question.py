"""What is estimated: the chance of passing a threshold, or an exponential moment."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.problems.problem import BoundProblem
from ldtorch.sampling.kernels.choice import choose_kernel, stopping_kernel
from ldtorch.sampling.kernels.kernel import MarkovKernel


@dataclass(frozen=True)
class Question:
    """The mean of a payoff: 1 where `F` is "above" or "below" the `level`, or `exp(level·F/ε)` for a "multiplier"."""

    kernel: MarkovKernel
    kind: str
    level: Tensor

    @property
    def is_threshold(self) -> bool:
        return self.kind != "multiplier"

    @property
    def direction(self) -> Tensor:
        """The weights `(k,)` of the combination of `F` whose large values matter."""
        return torch.full_like(self.level, self._sign) if self.is_threshold else self.level

    @property
    def extreme(self) -> float:
        """Positive if the observable is an extreme that is to get far, negative if one that is not to, and else 0."""
        return self.kernel.functional.extreme and self.kernel.functional.extreme * float(self.direction[0])

    @property
    def can_settle(self) -> bool:
        """Whether a path can be sure of the event before the horizon, as when its maximum has passed a threshold."""
        return self.is_threshold and self.kernel.functional.extreme == self._sign

    @property
    def _sign(self) -> int:
        return 1 if self.kind == "above" else -1

    def meets(self, value: Tensor) -> Tensor:
        """Whether values `(..., 1)` of the observable are past the threshold, `(...)`."""
        excess = value - self.level if self.kind == "above" else self.level - value
        return excess[..., 0] >= -self.kernel.slack(self.level)

    def heights(self, t: Tensor, rows: Tensor) -> Tensor:
        """How far particles at the horizon `t` have got: the observable in float64, negated for "below"."""
        return self._sign * self.kernel.observe(t, rows)[:, 0].double()

    def settled(self, rows: Tensor) -> Tensor:
        """Which particles are sure of the event, if any `can_settle`."""
        return self.meets(rows[:, self.kernel.size :])

    def failed(self, rows: Tensor) -> Tensor:
        """Which particles turned NaN or infinite before their payoff was known."""
        failed = ~(0 * rows).sum(-1).isfinite()  # far quicker than a test of each number
        return failed & ~self.settled(rows) if self.can_settle else failed

    def outcome(self, t: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The log payoff in float64 of particles at the horizon `t`, and which failed. Those pay nothing."""
        value = self.kernel.observe(t, rows)
        failed = self.failed(rows) | value.isnan().any(-1)
        if self.is_threshold:
            return (self.meets(value) & ~failed).double().log(), failed
        return (value.double() @ self.level.double() / self.kernel.eps).masked_fill(failed, -math.inf), failed


def pose(
    bound: BoundProblem, kind: str, level: Tensor, eps: float, scheme: str, is_plain: bool, needs: str = ""
) -> Question:
    """The question of this `kind`. Particles stop at a passage, unless only its maximum over time can be had.

    `is_plain` tells plain Monte Carlo from the other methods, which move random parameters and not paths. If
    something `needs` whole paths, none stops.
    """
    system, functional = bound.system, bound.functional
    if needs and functional.passage and (functional.avoid is not None or bound.horizon == math.inf):
        raise InputError(
            f"{needs} needs paths that run to a finite horizon, and this FirstPassage has an avoid or none."
        )
    if functional.passage and kind == "above" and (system.controls or is_plain) and not needs:
        # With no horizon no instanton tells what a first-order step costs, so "auto" takes none.
        steps = bound.steps if bound.horizon < math.inf else None
        return Question(stopping_kernel(system, eps, functional, level, scheme, steps, strict=False), kind, level)
    if functional.passage and (functional.avoid is not None or bound.horizon == math.inf):
        cure = (
            'With no noise in time it takes method="monte_carlo" alone.'
            if kind == "above"
            else f"Ask with above, not {kind}. For the chance that avoid comes first, exchange the two functions."
        )
        raise InputError(f"This FirstPassage has an avoid or no horizon. {cure}")
    return Question(choose_kernel(system, eps, functional, scheme, bound.steps), kind, level)
