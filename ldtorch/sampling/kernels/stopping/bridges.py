"""Stops between the points of a time grid, from Brownian bridges."""

import math

import torch
from torch import Tensor

from ldtorch.sampling.kernels.gaussian import bridge_top
from ldtorch.sampling.kernels.stopping.kernel import BURST, Barrier, Segment, StoppingKernel
from ldtorch.sampling.streams import Stream
from ldtorch.tuning import tuning

# A bridge whose ends are both this many of a step's deviations away touches with a chance of exp(−18).
_NEAR = 3.0
# Corrections that bring a state to the barrier, and how many of a step's deviations beyond it they aim.
_CORRECTIONS, _BEYOND = 3, 1e-3


class BridgeKernel(StoppingKernel):
    """A step with the gaps `a` and `b` and the variance `v` has touched the barrier with the chance `exp(−2ab/v)`.

    Looking at the grid points alone would be wrong by `O(√dt)`. A mark is `(x before, x after, t, dt)`.
    """

    def burst(self, count: int) -> int:
        fitting = tuning(self.system.start.device).chunk // (count * self.size)
        return max(1, min(BURST, fitting)) if self.system.vectorised else 1

    def mark(self, times: Tensor, x: Tensor) -> Tensor:
        return torch.cat([x, x, times[:, None], torch.zeros_like(times)[:, None]], 1)

    def run(self, t: float, dt: float, steps: int, x: Tensor, stream: Stream, tilt: Tensor | None = None) -> Segment:
        times, path = x.new_tensor([t + dt * step for step in range(steps + 1)]), [x]
        for time in times[:-1]:
            move = self.free.advance(time, dt, path[-1], stream, tilt)
            path.append(move.rows)
        states = torch.stack(path)
        heights = [barrier.function(times[:, None], states)[..., 0] for barrier in self.barriers]
        is_clear = torch.ones_like(x[:, 0], dtype=torch.bool)
        for barrier, height in zip(self.barriers, heights, strict=True):
            highest, step = height.max(0)
            nearest = states.gather(0, step[None, :, None].expand(1, *x.shape))[0]
            is_clear &= barrier.level - highest > _NEAR * self._variance(barrier, times[step], dt, nearest).sqrt()
        near = (~is_clear).nonzero()[:, 0]
        if not len(near):
            return Segment(move, near, near.bool(), self.mark(times[:0], x[:0]))
        states = states.index_select(1, near)
        moments = [
            self._first_touch(barrier, times, dt, states, barrier.level - height.index_select(1, near), stream)
            for barrier, height in zip(self.barriers, heights, strict=True)
        ]
        moment, barriers = torch.stack(moments).min(0)
        rows = (moment < steps).nonzero()[:, 0]
        step = moment[rows].long()
        ends = [states[step, rows], states[step + 1, rows], times[step, None], x.new_full((len(rows), 1), dt)]
        return Segment(move, near[rows], barriers[rows] == 0, torch.cat(ends, 1))

    def _variance(self, barrier: Barrier, t: Tensor, dt: float, x: Tensor) -> Tensor:
        return self.free.response(barrier.function, t, dt, x).square().sum(-1)

    def _first_touch(
        self, barrier: Barrier, times: Tensor, dt: float, states: Tensor, gaps: Tensor, stream: Stream
    ) -> Tensor:
        """About how many steps into `states` `(steps + 1, count, size)` each path first touches, or infinity."""
        before, after = gaps[:-1], gaps[1:]
        moments, ends = (
            times[:-1, None].expand_as(after).flatten(),
            (states[:-1].flatten(0, 1), states[1:].flatten(0, 1)),
        )
        draws = stream.uniforms(after.numel(), dtype=torch.float32).neg_().log1p_().neg_()
        heights = (barrier.level - before.flatten(), barrier.level - after.flatten())
        tops = bridge_top(self.free, barrier.function, moments, dt, ends, heights, draws).view_as(after)
        touches = barrier.is_passed(after) | ((after > 0) & (tops > barrier.level))
        touched, step = touches.max(0, keepdim=True)
        before, after = before.gather(0, step), after.gather(0, step)
        # The share of the step only settles which of two barriers came first.
        return torch.where(touched, step + (before / (before + after.abs())).nan_to_num(1).clamp(0, 1) / 2, math.inf)[0]

    def land(self, marks: Tensor, stream: Stream) -> Tensor:
        first, last, t, dt = marks.split([self.size, self.size, 1, 1], 1)
        if not len(marks):
            return torch.cat([last, t + dt], 1)
        goal, t, dt = self.barriers[0], t[:, 0], dt[:, 0]
        length = float(dt.max())
        before, after = goal.gap(t, first), goal.gap(t + dt, last)
        variance = self._variance(goal, t + dt / 2, length, (first + last) / 2) * dt / length
        # A function that is flat up to the barrier, such as a condition, tells only that the step has passed it.
        is_smooth = (before > 0) & after.isfinite()
        share = torch.where(is_smooth, touching_share(before, after.abs(), variance, stream), 1.0)
        t, x = t + share * dt, torch.lerp(first, last, share[:, None])
        if self.system.controls and length:
            x = self._onto_goal(t, length, x)
        return torch.cat([torch.where(is_smooth[:, None], x, last), t[:, None]], 1)

    def _onto_goal(self, t: Tensor, dt: float, x: Tensor) -> Tensor:
        """The states that the least noise brings from `x` to the goal."""
        goal = self.barriers[0]
        for _ in range(_CORRECTIONS):
            response = self.free.response(goal.function, t, dt, x)
            deviation = response.norm(dim=-1)
            needed = (goal.gap(t, x) / deviation + _BEYOND).clamp(-2 * _NEAR, 2 * _NEAR)
            noise = ((needed / deviation)[:, None] * response).nan_to_num(0, 0, 0)
            x = x + self.system.noise.push(t, x, (self.eps * dt) ** 0.5 * noise).nan_to_num(0, 0, 0)
        return x


def touching_share(before: Tensor, after: Tensor, variance: Tensor, stream: Stream) -> Tensor:
    """The share `s` of its length at which a bridge that touches first does so, from its ends' distances.

    `s/(1 − s)` is inverse Gaussian, and is drawn as by Michael, Schucany and Haas (1976).
    """
    after = torch.maximum(after, torch.finfo(after.dtype).eps * before)
    skew = stream.normals(len(before)).square() * variance / (2 * before * after)
    factor = 1 + skew + (skew * (skew + 2)).sqrt()
    is_early = stream.uniforms(len(before)) * (1 + factor) < factor
    return (before / (before + after * torch.where(is_early, factor, 1 / factor))).nan_to_num(0)
