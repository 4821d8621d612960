"""The kernel of `dX = b dt + √ε σ dW`, and how far such a path gets between two points of its grid."""

import copy
import math
import os
from functools import lru_cache, partial
from typing import Self

import torch
from torch import Tensor

from ldtorch.models.ensemble import EnsembleStart
from ldtorch.models.system import System
from ldtorch.numerics.counters import counted_normals
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.fusing import Fused
from ldtorch.numerics.replay import Replayer
from ldtorch.problems.observables import PathFunctional
from ldtorch.rollout.choice import Scheme
from ldtorch.sampling.kernels.kernel import MarkovKernel, Move, Replaying, StateFunction, gaussian_log_ratio
from ldtorch.sampling.kernels.schemes import Motion, Skeleton, WeakScheme
from ldtorch.sampling.layout import shaped
from ldtorch.sampling.streams import Stream
from ldtorch.tuning import tuning

# Up to this many noises, a difference along each is cheaper than a backward pass, and needs no gradient.
_FEW_NOISES = 8
# Steps of this many lengths stay ready, for a run whose kept times are uneven.
_KEPT_LENGTHS = 5
# A function that is lower at the top than at this share of the way there has turned on the way.
_SHORT_OF_TOP = 0.9


class GaussianKernel(Replaying):
    """Particles that a `scheme` steps under white noise. A tilt `v` adds `σv` to the drift."""

    def __init__(self, system: System, eps: float, functional: PathFunctional, scheme: type[WeakScheme]) -> None:
        super().__init__(system, eps, functional)
        self.exact = system.is_discrete
        self.order, self.scheme = scheme.order, scheme(system, eps, functional.on_noise or self.exact, functional.rate)
        self.is_static = system.vectorised and functional.vectorised
        if scheme.order > 1 and not system.noise.additive:
            self.footprint *= 2 * system.controls
        self._step_over, self._compiled_count = lru_cache(_KEPT_LENGTHS)(self._prepare), 0

    def skeleton(self) -> Scheme:
        return Scheme() if self.exact else Skeleton(weak=type(self.scheme), eps=self.eps, ito=self.scheme.ito)

    def compiled(self, count: int, particle_steps: float) -> Self:
        system, kernel = self.system, copy.copy(self)
        # It is a count and not a timing, so that a seed repeats a run.
        repaying = tuning(system.start.device).compile_work
        repaying = {"0": math.inf, "1": 0.0}.get(os.environ.get("LDTORCH_COMPILE", ""), repaying)
        # Compiled transforms are slower than torch's own, and so is a compiled loop over single states.
        can_fuse = system.flow.stiff is None and self.is_static
        kernel._compiled_count = count if can_fuse and particle_steps * self.footprint >= repaying else 0
        return kernel

    def replayer(self, rows: Tensor, stream: Stream) -> Replayer | None:
        return (
            None if len(rows) == self._compiled_count else super().replayer(rows, stream)
        )  # it is one kernel as it is

    def advance(self, t: Tensor, dt: float, rows: Tensor, stream: Stream, tilt: Tensor | None = None) -> Move:
        count, fused, noises = len(rows), self._step_over(dt), self.system.controls
        step = fused if count == self._compiled_count else fused.function
        # Drawing the normals would be most of a compiled step, so a large one makes its own.
        makes_own = step is fused and count * noises >= tuning(rows.device).dispatch
        draws = [
            stream.key() if makes_own else stream.increments(count, noises),
            *self.scheme.draw_extras(count, stream),
        ]
        after, u = step(t.clone(), rows, rows.new_zeros(()) if tilt is None else tilt, *draws)
        tops = -(-stream.uniforms(count, 1)).log1p() if self._has_bridges else u[:, :0]
        after = self.noted(self._with_extreme(t, dt, rows, after, tops), u, *draws[1:], tops)
        return Move(after, lambda shift: gaussian_log_ratio(u, shift, dt / self.eps))

    @property
    def _has_bridges(self) -> bool:
        return bool(self.functional.extreme) and not self.exact

    def notes_needed(self) -> int:
        return max(self.system.initial.inputs, self.system.controls + self.scheme.extras + self._has_bridges)

    def noted_log_ratio(self, notes: Tensor, dt: float, tilt: Tensor) -> Tensor:
        return gaussian_log_ratio(notes[:, : self.system.controls], tilt, dt / self.eps)

    def normals_of(self, history: Tensor, dt: float) -> Tensor:
        notes = history[..., -self.notes :] / self.eps**0.5
        return torch.cat(
            [notes[:, 0, : self.system.initial.inputs], notes[:, 1:, : self.system.controls].flatten(1) * dt**0.5], 1
        )

    def replayed(self, history: Tensor, normals: Tensor, times: Tensor, dt: float) -> Tensor:
        start, noises, step = self.system.initial, self.system.controls, self._prepare(dt).function
        inputs, running = normals.tensor_split([start.inputs], 1)
        x = history[:, 0, : self.size] if isinstance(start, EnsembleStart) else start.launch(self.eps**0.5 * inputs)[0]
        rows, others = self.place(x), history[:, 1:, -self.notes :][..., noises:].unbind(1)
        for t, own, notes in zip(times[:-1], running.split(noises, 1), others, strict=True):
            extras, tops = notes.tensor_split([self.scheme.extras], 1)
            after = step(t, rows, rows.new_zeros(()), own, *[extras] * bool(self.scheme.extras))[0]
            rows = self._with_extreme(t, dt, rows, after, tops)
        return self.observe(times[-1], rows)

    def _prepare(self, dt: float) -> Fused:
        return Fused(partial(self._step, dt, self.scheme.motion(self.system.start.new_full((), dt))))

    def _step(
        self, dt: float, motion: Motion, t: Tensor, rows: Tensor, tilt: Tensor, normals: Tensor, *extras: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The states after a step, with their integrals, and the noise that drove them. `normals` may be a key."""
        if not normals.is_floating_point():
            count, noises = len(rows), self.system.controls
            normals = shaped(counted_normals(normals, count * noises), count, noises)
        u = normals.to(rows.dtype, copy=True).mul_((self.eps / dt) ** 0.5)
        if tilt.ndim:
            u += tilt
        x = rows[:, : self.size]
        after = motion(t, x, u, *extras)
        if self.scheme.integrand is not None:
            after = self.recorded(t, dt, rows, after, self.scheme.integral(t, t.new_full((), dt), x, after, u))
        return after, u

    def _with_extreme(self, t: Tensor, dt: float, rows: Tensor, after: Tensor, exponentials: Tensor) -> Tensor:
        """The rows after a step, whose extreme is that of a Brownian bridge between its ends."""
        if not self._has_bridges:
            return self.recorded(t, dt, rows, after) if self.functional.extreme else after

        def height(t: Tensor, x: Tensor) -> Tensor:
            return self.functional.extreme * self.functional.at(t, x)

        ends = rows[:, : self.size], after
        top = bridge_top(
            self, height, t, dt, ends, (height(t, ends[0])[:, 0], height(t + dt, after)[:, 0]), exponentials[:, 0]
        )
        return self.recorded(t, dt, rows, after, self.functional.extreme * top[:, None])

    def response(self, function: StateFunction, t: Tensor, dt: float, x: Tensor) -> Tensor:
        m = self.system.controls
        if m > _FEW_NOISES:
            tracking = x.requires_grad
            with autograd_on():
                leaf = x.clone().requires_grad_()
                (gradient,) = pull_back(function(t, leaf).sum(), [leaf], create_graph=tracking)
            return (self.eps * dt) ** 0.5 * self.system.optimal_control(t, x, gradient)
        units = torch.eye(m, dtype=x.dtype, device=x.device)[:, None].expand(m, len(x), m)
        offsets = (self.eps * dt) ** 0.5 / 2 * self.system.noise.push(t, x, units)
        return (function(t, x + offsets) - function(t, x - offsets))[..., 0].T.nan_to_num(0)


def bridge_top(
    kernel: MarkovKernel,
    function: StateFunction,
    t: Tensor,
    dt: float,
    ends: tuple[Tensor, Tensor],
    heights: tuple[Tensor, Tensor],
    exponentials: Tensor,
) -> Tensor:
    """A draw `(count,)` of the maximum of `function` over steps from `t`, given their `ends` and its `heights` there.

    The Brownian bridge is drawn for the state, along the direction in which the noise raises the function fastest. One
    for the function itself would be wrong by `O(√dt)` wherever that is curved.
    """
    (first, last), middle = heights, (ends[0] + ends[1]) / 2
    response = kernel.response(function, t + dt / 2, dt, middle)
    variance, rise = response.square().sum(-1), (last - first).abs()
    spread = rise + (rise.square() + 2 * exponentials * variance + torch.finfo(rise.dtype).tiny).sqrt()
    share = (exponentials / spread).nan_to_num(0, 0, 0)
    push = (kernel.eps * dt) ** 0.5 * share[:, None] * response
    is_later, move = last > first, kernel.system.noise.push(t + dt / 2, middle, push)
    higher = torch.where(is_later[:, None], ends[1], ends[0])
    short, top = function(t + dt * is_later.to(t), torch.stack([higher + _SHORT_OF_TOP * move, higher + move]))[..., 0]
    highest = torch.maximum(first, last)
    return torch.where(top > short, torch.maximum(top, highest), highest + share * variance)
