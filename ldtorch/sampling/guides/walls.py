"""What a wall costs the Brownian bridges, which take it to be flat over one step, and to lie where its function points.

Over a step of deviation `s`, a wall with the principal curvatures `κᵢ` moves by `½Σκᵢ s ξᵢ²` deviations under the noise
`ξ` along it. The mean of that is a drift, to which a bridge is blind. Its variance biases the chance of a touch.

A steep part of a maximum shows only very near its wall. Bridges then miss that wall, which is as if it lay `0.58 s`
further out (Broadie, Glasserman and Kou, 1997).
"""

import math

import torch
from torch import Tensor

from ldtorch.numerics.repeatable import median
from ldtorch.sampling.guides.gauges import gauge
from ldtorch.sampling.guides.task import LARGE_SAMPLE
from ldtorch.sampling.kernels.gaussian import GaussianKernel
from ldtorch.sampling.kernels.kernel import LEAST_STEPS, TRIAL_PARTICLES, MarkovKernel
from ldtorch.sampling.kernels.stopping.kernel import Barrier, StoppingKernel
from ldtorch.sampling.streams import Stream

# The bias in log P for each unit of that variance, as found for Brownian motion inside and outside of spheres.
_BIAS_A_VARIANCE = 0.2
_UNSEEN_SHIFT = 0.58
# The leading trial particles lie about so many of their own deviations out.
_LEAD = 2.0
# The wall is probed with this share of a step, after so many of Newton's steps towards it.
_PROBE, _PROJECTIONS = 1 / 16, 8
# Walls halve the step at most so often.
_HALVINGS = 6


def wall_step(kernel: MarkovKernel, level: Tensor, dt: float, horizon: float, tolerance: float) -> tuple[int, float]:
    """By what factor to shorten `dt` to hold the walls' bias in `log P` to `tolerance`, and the bias that is left."""
    free, sign = kernel.free if isinstance(kernel, StoppingKernel) else kernel, kernel.functional.extreme
    # A stiff model's rough modes decay within a step, and do not wander along the wall.
    if (
        not (isinstance(free, GaussianKernel) and sign and free.system.controls and free.system.flow.stiff is None)
        or free.exact
    ):
        return 1, 0.0
    own = Barrier(lambda t, x: sign * kernel.functional.at(t, x), sign * float(level), False)
    stream, steps = Stream(0, 3, free.system.start), math.ceil(min(horizon / dt, LEAST_STEPS))
    times = dt * torch.arange(steps + 1, device=stream.device).to(stream.dtype)
    rows = free.begin(LARGE_SAMPLE, stream).rows
    start = rows[:, : free.size].mean(0)
    for t in times[:-1]:
        rows = free.advance(t, dt, rows, stream).rows
    barriers = kernel.barriers if isinstance(kernel, StoppingKernel) else [own]
    walls = [_Wall(free, barrier, times[-1], start, rows[:, : free.size]) for barrier in barriers]
    for factor in (2**halvings for halvings in range(_HALVINGS + 1)):
        bias = max(wall.curved(dt / factor, stream) + wall.unseen(dt / factor) for wall in walls)
        if bias <= tolerance:
            break
    return factor, bias


def wall_doubts(bias: float, error: float) -> list[str]:
    """A warning if the walls' `bias` is clearly more than the relative `error`."""
    if not bias > 2 * error > 0:
        return []
    return [
        "The boundary is curved on the scale of one time step, or its function points to it only from nearer than "
        f"that. This may shift log_value by up to {bias:.2g}, which its error bar leaves out. Give more steps, and "
        "give the parts of a maximum like units."
    ]


class _Wall:
    """A `barrier` at the time `t`, where the leaders of the trial states `cloud` head for it."""

    def __init__(self, kernel: GaussianKernel, barrier: Barrier, t: Tensor, start: Tensor, cloud: Tensor) -> None:
        self.kernel, self.barrier, self.t, self.centre = kernel, barrier, t, cloud.nanmean(0)
        if barrier.gap(t, self.centre) <= 0:
            self.centre = start
        self.nearest = cloud[barrier.gap(t, cloud).nan_to_num(math.inf).topk(TRIAL_PARTICLES, largest=False).indices]
        self.leads, leaders = self._gauge(cloud).topk(TRIAL_PARTICLES)
        rough = torch.lerp(self.centre, cloud[leaders], 1 / self.leads[:, None])
        self.ahead = torch.lerp(self.centre, rough, 1 / self._gauge(rough)[:, None])
        """Where their rays meet the wall. It is not finite for those that never do."""

    def curved(self, dt: float, stream: Stream) -> float:
        """The bias from its curvature. It is the median over points, since a box has few at its corners."""
        x, brief = self.nearest, _PROBE * dt
        for _ in range(_PROJECTIONS):
            response = self._response(x, brief)
            x = x + self._moved(x, (self._gap(x) / response.square().sum(-1))[:, None] * response, brief)
        response = self._response(x, brief)
        deviation, noise = response.norm(dim=-1), stream.normals(TRIAL_PARTICLES, *response.shape)
        along = self._moved(
            x, noise - (noise * response).sum(-1, keepdim=True) * response / deviation[:, None] ** 2, brief
        )
        bends = (self._gap(x + along) + self._gap(x - along)) / (2 * deviation)
        variances = torch.where(self._gap(x).abs() < deviation, bends.var(0), math.nan)
        return _BIAS_A_VARIANCE * float(median(variances, 0).nan_to_num(0, 0)) / _PROBE

    def unseen(self, dt: float) -> float:
        """The bias from the parts of it from which its function points away, half a step's deviation inside."""
        x = torch.where(self.ahead.isfinite(), self.ahead, self.centre)
        normal = torch.nn.functional.normalize(self._response(x, _PROBE**2 * dt), dim=-1)
        inner = x - self._moved(x, normal / 2, dt)
        response = self._response(inner, _PROBE * dt) / _PROBE**0.5
        deviation = response.norm(dim=-1)
        is_unseen = (self._gap(inner) > deviation) & ((response * normal).sum(-1) < deviation / 2) & (self.leads > 0)
        # The action grows as the square of the distance.
        biases = _UNSEEN_SHIFT * 2 * (1 - self._gauge(inner)).clamp(min=0) * (1 + (_LEAD / self.leads).square())
        return float(torch.where(is_unseen, biases, 0.0).mean())

    def _gap(self, x: Tensor) -> Tensor:
        return self.barrier.gap(self.t, x)

    def _gauge(self, x: Tensor) -> Tensor:
        return gauge(lambda deviations: self._gap(self.centre + deviations) <= 0, x - self.centre)

    def _response(self, x: Tensor, dt: float) -> Tensor:
        return self.kernel.response(self.barrier.function, self.t, dt, x)

    def _moved(self, x: Tensor, normals: Tensor, dt: float) -> Tensor:
        """What the standard `normals` of a step add to the states `x`."""
        return self.kernel.system.noise.push(self.t, x, (self.kernel.eps * dt) ** 0.5 * normals).nan_to_num(0, 0, 0)
