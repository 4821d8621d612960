"""The chain of a model with Gaussian noise."""

import torch
from torch import Tensor

from ldtorch.models.model import Dynamics
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.problems.observables import Gauge
from ldtorch.rollout.choice import Scheme
from ldtorch.sampling.chain import Chain, Move, gaussian_log_ratio
from ldtorch.sampling.rules import Motion, Rule, Twin
from ldtorch.sampling.streams import Stream, joined

# Up to this many noises, a difference along each is cheaper than a backward pass, and needs no gradient.
_FEW_NOISES = 8


class GaussianChain(Chain):
    """Particles that a `rule` steps under white noise. A tilt `v` adds `σv` to the drift."""

    def __init__(self, dynamics: Dynamics, eps: float, gauge: Gauge | None, rule: type[Rule]) -> None:
        super().__init__(dynamics, eps, gauge)
        self.order = rule.order
        self.rule = rule(dynamics, eps, gauge is not None and gauge.on_noise, None if gauge is None else gauge.rate)
        if rule.order > 1 and not dynamics.additive:
            self.footprint *= 2 * dynamics.controls
        self._motions: dict[float, tuple[Tensor, Motion]] = {}

    def _motion(self, dt: float) -> tuple[Tensor, Motion]:
        if dt not in self._motions:
            step = self.dynamics.start.new_full((), dt)
            self._motions = {dt: (step, self.rule.motion(step))}
        return self._motions[dt]

    def twin(self) -> Scheme:
        return Twin(rule=type(self.rule), eps=self.eps, ito=self.rule.ito)

    def advance(self, t: Tensor, dt: float, particles: Tensor, stream: Stream, tilt: Tensor | None = None) -> Move:
        count, (step, motion) = len(particles), self._motion(dt)
        u = stream.increments(count, self.dynamics.controls).mul_((self.eps / dt) ** 0.5)
        if tilt is not None:
            u += tilt
        x = particles[:, : self.size]
        after = motion(t, x, u, *self.rule.draw_extras(count, stream))
        if self.gauge is not None and not self.gauge.is_final:
            record = particles[:, self.size :]
            if self.gauge.extreme:
                record = self._extreme(t, dt, x, after, record, stream)
            else:
                record = record + self.rule.integral(t, step, x, after, u)
            after = joined(after, record)
        return Move(after, lambda shift: gaussian_log_ratio(u, shift, dt / self.eps))

    def _extreme(self, t: Tensor, dt: float, x: Tensor, after: Tensor, record: Tensor, stream: Stream) -> Tensor:
        """The record with this step's extreme, drawn as that of a Brownian bridge between its ends."""
        assert self.gauge is not None
        sign, first, last = self.gauge.extreme, self.gauge.at(t, x), self.gauge.at(t + dt, after)
        variance = self._step_variance(t + dt / 2, dt, (x + after) / 2)
        spread = ((last - first).square() - 2 * variance * (-stream.uniforms(len(x), 1)).log1p()).sqrt()
        # fmax keeps the record of a particle that fails later.
        return sign * torch.fmax(sign * record, (sign * (first + last) + spread) / 2)

    def _step_variance(self, t: Tensor, dt: float, x: Tensor) -> Tensor:
        """`ε dt ‖σᵀ∇f‖²`, of shape `(count, 1)`."""
        assert self.gauge is not None
        m = self.dynamics.controls
        if m > _FEW_NOISES:
            with autograd_on():
                leaf = x.clone().requires_grad_()
                (gradient,) = pull_back(self.gauge.at(t, leaf).sum(), [leaf])
            return self.eps * dt * self.dynamics.optimal_control(t, x, gradient).square().sum(-1, keepdim=True)
        units = torch.eye(m, dtype=x.dtype, device=x.device)[:, None].expand(m, len(x), m)
        offsets = (self.eps * dt) ** 0.5 / 2 * self.dynamics.noise(t, x, units)
        return (self.gauge.at(t, x + offsets) - self.gauge.at(t, x - offsets)).square().sum(0).nan_to_num(0)
