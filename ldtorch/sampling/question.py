"""What is estimated: the chance of passing a threshold, or an exponential moment."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.sampling.chain import Chain


@dataclass(frozen=True)
class Question:
    """The mean of a payoff: 1 where `F` is "above" or "below" the `level`, or `exp(level·F/ε)` for a "multiplier"."""

    chain: Chain
    kind: str
    level: Tensor

    @property
    def is_threshold(self) -> bool:
        return self.kind != "multiplier"

    @property
    def direction(self) -> Tensor:
        """The weights `(k,)` of the combination of `F` whose large values matter."""
        return {"above": torch.ones_like, "below": lambda level: -torch.ones_like(level)}.get(self.kind, torch.clone)(
            self.level
        )

    @property
    def can_settle(self) -> bool:
        """Whether a path can be sure of the event before the horizon, as when its maximum has passed a threshold."""
        assert self.chain.functional is not None
        return self.chain.functional.extreme == {"above": 1, "below": -1}.get(self.kind)

    def meets(self, value: Tensor) -> Tensor:
        """Whether values `(..., 1)` of the observable are past the threshold, `(...)`."""
        excess = value - self.level if self.kind == "above" else self.level - value
        return excess[..., 0] >= -self.chain.slack(self.level)

    def settled(self, particles: Tensor) -> Tensor:
        """Which particles are sure of the event, if any `can_settle`."""
        return self.meets(particles[:, self.chain.size :])

    def failed(self, particles: Tensor) -> Tensor:
        """Which particles turned NaN or infinite before their payoff was known."""
        failed = ~particles.isfinite().all(-1)
        return failed & ~self.settled(particles) if self.can_settle else failed

    def outcome(self, t: Tensor, particles: Tensor) -> tuple[Tensor, Tensor]:
        """The log payoff in float64 of particles at the horizon `t`, and which failed. Those pay nothing."""
        value = self.chain.observe(t, particles)
        failed = self.failed(particles) | value.isnan().any(-1)
        if self.is_threshold:
            return (self.meets(value) & ~failed).double().log(), failed
        return (value.double() @ self.level.double() / self.chain.eps).masked_fill(failed, -math.inf), failed
