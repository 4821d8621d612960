"""The chain of a model with Gaussian noise."""

import math
import os
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.fusing import Fused
from ldtorch.problems.observables import PathFunctional
from ldtorch.rollout.choice import Scheme
from ldtorch.sampling.chain import Chain, Move, gaussian_log_ratio
from ldtorch.sampling.overshoot import bridge_top
from ldtorch.sampling.rules import Motion, Rule, Twin
from ldtorch.sampling.streams import Stream, joined

# Up to this many noises, a difference along each is cheaper than a backward pass, and needs no gradient.
_FEW_NOISES = 8
# Compiling takes some twenty seconds, and saves about ten nanoseconds for each number in each step.
_REPAYING_WORK = 2e9
_COMPILE_VARIABLE = "LDTORCH_COMPILE"
# Steps of this many other lengths stay ready, for a run whose kept times are uneven.
_KEPT_LENGTHS = 4


class GaussianChain(Chain):
    """Particles that a `rule` steps under white noise. A tilt `v` adds `σv` to the drift."""

    def __init__(self, system: System, eps: float, functional: PathFunctional | None, rule: type[Rule]) -> None:
        super().__init__(system, eps, functional)
        self.order = rule.order
        self.rule = rule(
            system, eps, functional is not None and functional.on_noise, None if functional is None else functional.rate
        )
        if rule.order > 1 and not system.noise.additive:
            self.footprint *= 2 * system.controls
        self._steps: dict[float, tuple[Callable[..., tuple[Tensor, Tensor]], Fused]] = {}
        self._fused_count = 0

    def twin(self) -> Scheme:
        return Twin(rule=type(self.rule), eps=self.eps, ito=self.rule.ito)

    def expect(self, count: int, particle_steps: float) -> None:
        system = self.system
        # Compiled transforms are slower than torch's own, and so is a compiled loop over single states.
        can_fuse = (
            system.flow.stiff is None and system.vectorised and (self.functional is None or self.functional.vectorised)
        )
        self._fused_count = count if can_fuse and particle_steps * self.footprint >= _repaying_work() else 0

    def advance(self, t: Tensor, dt: float, particles: Tensor, stream: Stream, tilt: Tensor | None = None) -> Move:
        count = len(particles)
        if dt not in self._steps:
            step = partial(self._step, dt, self.rule.motion(t.new_full((), dt)))
            self._steps = {**dict(list(self._steps.items())[-_KEPT_LENGTHS:]), dt: (step, Fused(step))}
        draws = [stream.increments(count, self.system.controls), *self.rule.draw_extras(count, stream)]
        shift = particles.new_zeros(()) if tilt is None else tilt
        after, u = self._steps[dt][count == self._fused_count](t.clone(), particles, shift, *draws)
        if self.functional is not None and self.functional.extreme:
            x, record = particles[:, : self.size], particles[:, self.size :]
            after = joined(after, self._extreme(t, dt, x, after, record, stream))
        return Move(after, lambda shift: gaussian_log_ratio(u, shift, dt / self.eps))

    def _step(
        self, dt: float, motion: Motion, t: Tensor, particles: Tensor, tilt: Tensor, normals: Tensor, *extras: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The states after a step, with their integrals, and the noise that drove them. It draws nothing itself."""
        u = normals.to(particles.dtype, copy=True).mul_((self.eps / dt) ** 0.5)
        if tilt.ndim:
            u += tilt
        x = particles[:, : self.size]
        after = motion(t, x, u, *extras)
        if self.rule.integrand is not None:
            after = joined(after, particles[:, self.size :] + self.rule.integral(t, t.new_full((), dt), x, after, u))
        return after, u

    def _extreme(self, t: Tensor, dt: float, x: Tensor, after: Tensor, record: Tensor, stream: Stream) -> Tensor:
        """The record with this step's extreme, drawn as that of a Brownian bridge between its ends."""
        assert self.functional is not None
        sign, at = self.functional.extreme, self.functional.at

        def height(t: Tensor, x: Tensor) -> Tensor:
            return sign * at(t, x)

        heights, draws = (height(t, x)[:, 0], height(t + dt, after)[:, 0]), -(-stream.uniforms(len(x))).log1p()
        top = bridge_top(self, height, t, dt, (x, after), heights, draws)
        # fmax keeps the record of a particle that fails later.
        return sign * torch.fmax(sign * record, top[:, None])

    def response(self, function: Callable[[Tensor, Tensor], Tensor], t: Tensor, dt: float, x: Tensor) -> Tensor:
        m = self.system.controls
        if m > _FEW_NOISES:
            with autograd_on():
                leaf = x.clone().requires_grad_()
                (gradient,) = pull_back(function(t, leaf).sum(), [leaf])
            return (self.eps * dt) ** 0.5 * self.system.optimal_control(t, x, gradient)
        units = torch.eye(m, dtype=x.dtype, device=x.device)[:, None].expand(m, len(x), m)
        offsets = (self.eps * dt) ** 0.5 / 2 * self.system.noise.push(t, x, units)
        return (function(t, x + offsets) - function(t, x - offsets))[..., 0].T.nan_to_num(0)


def _repaying_work() -> float:
    """The work from which a run is compiled. It is a count and not a timing, so that a seed repeats a run."""
    return {"0": math.inf, "1": 0.0}.get(os.environ.get(_COMPILE_VARIABLE, ""), _REPAYING_WORK)
