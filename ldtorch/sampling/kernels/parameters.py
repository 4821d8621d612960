"""The kernel of a model with no noise in time: one draw of the parameters, and then deterministic steps."""

import torch
from torch import Tensor

from ldtorch.models.parts.start import DrawnStart
from ldtorch.models.system import System
from ldtorch.problems.observables import PathFunctional
from ldtorch.rollout.steppers.stepper import Step
from ldtorch.sampling.kernels.kernel import Move, Replaying, overlap, untilted
from ldtorch.sampling.layout import joined
from ldtorch.sampling.streams import Stream

# A sum of lattice values may miss a threshold that it meets by this many roundings.
_ROUNDINGS = 16


class ParameterKernel(Replaying):
    """Particles whose parameters follow the model's `law`, exponentially tilted, and which step as instantons do.

    The record of an extreme over time is `(extreme, t, dt, x)`: the extreme on the grid, and the step that led to it.
    From there `observe` finds the true peak, so the grid costs no order of accuracy.
    """

    order = 4

    def __init__(self, system: System, eps: float, functional: PathFunctional) -> None:
        super().__init__(system, eps, functional)
        assert isinstance(system.initial, DrawnStart)
        self.law = system.initial.law
        self.law.require_family(eps)
        self.extreme = functional.extreme
        if self.extreme:
            self.width += 2 + self.size
        self.footprint = max(self.width, self.law.normals)
        self._stepper = self.skeleton().stepper(system, functional.rate, 0 if self.extreme else functional.record_size)
        self._steps: dict[float, Step] = {}

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self.horizon == 0

    def begin(self, count: int, stream: Stream, tilt: Tensor | None = None) -> Move:
        like = self.system.start
        applied = like.new_zeros(1, dtype=torch.float64) if tilt is None else tilt.double()
        statistic = self.law.draw(applied.expand(count, self.law.inputs), self.eps, stream.generator)
        return Move(self.launch_drawn(statistic), lambda other: self.log_ratio(statistic, other))

    def log_ratio(self, statistic: Tensor, tilt: Tensor) -> Tensor:
        """`log dP/dQ` in float64 at draws `(count, inputs)`, for any tilt `(..., count or 1, inputs)`."""
        tilt = tilt.double()
        return (self.law.cumulant(tilt) - overlap(statistic, tilt)) / self.eps

    def input_tilt_of(self, inputs: Tensor) -> Tensor:
        return self.law.tilt(inputs.double())

    def launch_drawn(self, statistic: Tensor) -> Tensor:
        """The rows at time 0 for draws `(count, inputs)` of the law's statistic."""
        x = self.system.part(DrawnStart).place(self.law.from_statistic(statistic.to(self.system.start.dtype)))
        rows = joined(self.place(x), joined(x.new_zeros(len(x), 2), x)) if self.extreme else self.place(x)
        return self.noted(rows, statistic)

    def advance(self, t: Tensor, dt: float, rows: Tensor, stream: Stream | None, tilt: Tensor | None = None) -> Move:
        rows, notes = rows.tensor_split([self.width - self.notes], 1)
        after = self._step(t, dt, rows[:, : self._stepper.width])
        if self.extreme:
            after = joined(after, self._record(t, dt, rows, after))
        return untilted(self.noted(after, notes))

    def notes_needed(self) -> int:
        return self.law.inputs

    def normals_of(self, history: Tensor, dt: float) -> Tensor:
        return history[:, -1, -self.notes :] / self.eps**0.5

    def replayed(self, history: Tensor, normals: Tensor, times: Tensor, dt: float) -> Tensor:
        rows = self.launch_drawn(self.eps**0.5 * normals)
        for t in times[:-1]:
            rows = self.advance(t, dt, rows, None).rows
        return self.observe(times[-1], rows)

    def _step(self, t: Tensor, dt: float, y: Tensor) -> Tensor:
        if self.system.time_dependent or self.functional.time_dependent:
            return self._stepper(t, t.new_full((), dt), y, y[:, :0])
        if dt not in self._steps:  # an exponential step's weights are dear, and the same at every time
            self._steps[dt] = next(self._stepper.along(t.new_tensor([0, dt])))
        return self._steps[dt](y, y[:, :0])

    def _record(self, t: Tensor, dt: float, rows: Tensor, after: Tensor) -> Tensor:
        x, record = rows.tensor_split([self.size], 1)
        height, times = self.functional.at(t + dt, after), torch.stack([t, t.new_full((), dt)]).expand(len(x), 2)
        # An extreme at the start has no step yet, and takes the first.
        is_new = (self.extreme * (height - record[:, :1]) > 0) | (record[:, 2:3] == 0)
        return torch.where(is_new, joined(self.functional.update(record[:, :1], height), joined(times, x)), record)

    def observe(self, t: Tensor, rows: Tensor) -> Tensor:
        if not self.extreme:
            return super().observe(t, rows)
        on_grid, first, dt, x = rows[:, self.size : 2 * self.size + 3].tensor_split([1, 2, 3], 1)
        first, half = first[:, 0], torch.minimum(dt, (t - first) / 2)[:, 0]
        middle = self._stepper(first, half, x, x[:, :0])
        last = self._stepper(first + half, half, middle, x[:, :0])
        a, b, c = (self._height(first + n * half, state) for n, state in enumerate((x, middle, last)))
        # A parabola gives the peak's time to second order, and so its height to fourth.
        offset = half * (1 + (c - a) / (2 * (2 * b - a - c))).nan_to_num(1).clamp(0, 2)
        is_late = offset > half
        anchor, moment = torch.where(is_late[:, None], middle, x), first + half * is_late
        peak = self._height(first + offset, self._stepper(moment, first + offset - moment, anchor, x[:, :0]))
        return self.functional.update(on_grid, self.extreme * peak[:, None])

    def _height(self, t: Tensor, x: Tensor) -> Tensor:
        return self.extreme * self.functional.at(t, x)[:, 0]

    def slack(self, level: Tensor) -> float:
        return _ROUNDINGS * torch.finfo(level.dtype).eps * float(level.abs().max()) if self.law.is_discrete else 0.0
