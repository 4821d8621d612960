"""Many paths on one grid: all steps of all of them are linearised in one pass, and then swept through together.

This is the parallel engine's Newton iteration with a batch axis in front. A wide batch fills the processor by
itself, so the recurrences run step by step, which keeps one path's overflow out of the others.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.rows import Rows, dot
from ldtorch.rollout.engines.sequential import march
from ldtorch.rollout.steppers.pieces import interpolate, resample

# On the CPU, about this many steps at once pay for the dispatch and still fit in the cache.
_CPU_STEPS = 2**15


@dataclass(frozen=True)
class Samples(Rows):
    """Scaled controls `x`, with the steps linearised around a nearly right `path` of extended states.

    `path + correction` is Newton's next path. The `cost`, the observable's `value` `(rows, k)` and their gradients
    `(rows, n)` and `(rows, k, n)` belong to that.
    """

    x: Tensor
    path: Tensor
    correction: Tensor
    from_states: Tensor
    from_controls: Tensor
    cost: Tensor
    value: Tensor
    cost_gradient: Tensor
    jacobian: Tensor

    @property
    def states(self) -> Tensor:
        """The corrected path, `(rows, steps + 1, width)`."""
        return self.path + self.correction

    def response(self, change: Tensor) -> Tensor:
        """How the path moves, to first order, under a `change` of the control."""
        by_step = change.unflatten(1, (self.from_controls.shape[1], 1, -1))
        return _forwards(self.from_states, dot(self.from_controls, by_step))

    def normals(self) -> Tensor:
        """`(rows, k, n)`: the shortest changes of the control that move each component by one and leave the others."""
        lengths = self.jacobian.norm(dim=2, keepdim=True)
        units = self.jacobian / lengths
        return (units if units.shape[1] == 1 else torch.linalg.solve_ex(units @ units.mT, units).result) / lengths

    def is_settled(self, tolerance: Tensor) -> Tensor:
        """Whether each correction is within `tolerance` of every coordinate's range, or is rounding."""
        (low, high), precision = self.path.aminmax(dim=1), torch.finfo(self.x.dtype)
        floor = 8 * self.path.shape[1] ** 0.5 * precision.eps * torch.maximum(-low, high) + precision.tiny
        return (self.correction.abs().amax(1) <= tolerance[:, None] * (high - low) + floor).all(1)


class Sweeps:
    """The grid of `problem`, for many starts and controls at once. The problem has no inputs, and no extreme."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.times, self.steps = problem, problem.times, problem.steps
        self.system, self.stepper = problem.system, problem.stepper

    def pieces(self, x: Tensor) -> Tensor:
        """Scaled controls as pieces, `(rows, steps, 2m)`."""
        return x.unflatten(1, (self.steps, -1)) / self.problem.root_dt

    def march(self, starts: Tensor, x: Tensor) -> Tensor:
        """The paths from flat `starts`, one step after another."""
        first = torch.nn.functional.pad(starts, (0, self.stepper.width - self.system.size))
        return torch.stack(march(self.stepper, self.times, first, self.pieces(x).transpose(0, 1), None), 1)

    def stepped(self, path: Tensor, x: Tensor) -> Tensor:
        """Where one step takes each state of the paths but the last, with a graph to the model's tensors."""
        return self.stepper(self.times[:-1], self.times.diff(), path[:, :-1], self.pieces(x))

    def read(self, last: Tensor) -> Tensor:
        """The observable at the `last` extended states, followed by the cost if the stepper integrates that."""
        size, functional = self.system.size, self.problem.functional
        if functional.rate is not None:
            return last[..., size:]
        return torch.cat([functional.at(self.times[-1], last[..., :size]), last[..., size:]], -1)

    def sample(self, x: Tensor, path: Tensor) -> Samples:
        """One Newton iteration from a guess of the paths."""
        count = max(1, _CPU_STEPS // self.steps) if x.device.type == "cpu" else len(x)
        parts = [self._linearise(*part) for part in zip(path.split(count), x.split(count), strict=True)]
        stepped, from_states, from_controls = (torch.cat(part) for part in zip(*parts, strict=True))
        correction = _forwards(from_states, stepped - path[:, 1:])
        read, cotangents = self._read_with_gradient(path[:, -1] + correction[:, -1])
        later = _backwards(from_states, cotangents)[:, 1:]
        gradients = (later @ from_controls).transpose(1, 2).flatten(2)
        k = self.problem.functional.size
        cost, cost_gradient = (dot(x, x) / 2, x) if self.system.gaussian else (read[:, k], gradients[:, k])
        return Samples(
            x, path, correction, from_states, from_controls, cost, read[:, :k], cost_gradient, gradients[:, :k]
        )

    def moved(self, near: Samples, change: Tensor) -> Samples:
        """One Newton iteration after a `change` of the control, from the path that `near` foretells."""
        return self.sample(near.x + change, near.states + near.response(change))

    def adopt(self, other: "Sweeps", samples: Samples) -> Samples:
        """The `samples` of another grid, on this one."""
        count = len(samples)
        halves = other.pieces(samples.x).unflatten(2, (2, -1)).permute(1, 2, 0, 3)
        pieces = resample(halves.flatten(1), other.times, self.times) * self.problem.root_dt
        path = interpolate(samples.states.transpose(0, 1).flatten(1), other.times, self.times)
        x = pieces.unflatten(1, (2, count, -1)).permute(2, 0, 1, 3).flatten(1)
        return self.sample(x, path.unflatten(1, (count, -1)).transpose(0, 1).contiguous())

    def weights(self, multiplier: Tensor) -> Tensor:
        """The weights that turn what `read` returns into `λF − S`, less any quadratic cost."""
        return multiplier if self.system.gaussian else torch.nn.functional.pad(multiplier, (0, 1), value=-1.0)

    def momenta(self, samples: Samples, multiplier: Tensor) -> Tensor:
        """The gradient of `λF − S` in each extended state, `(rows, steps + 1, width)`."""
        cotangents = self._read_with_gradient(samples.states[:, -1])[1]
        return _backwards(samples.from_states, self.weights(multiplier)[:, None] @ cotangents)[:, :, 0]

    def _read_with_gradient(self, last: Tensor) -> tuple[Tensor, Tensor]:
        read, (jacobian,) = linearise(
            self.read, last, outputs=self.problem.functional.size + (not self.system.gaussian)
        )
        return read, jacobian

    def _linearise(self, path: Tensor, x: Tensor) -> list[Tensor]:
        t, dt = self.times[:-1].repeat(len(x)), self.times.diff().repeat(len(x))
        stepped, jacobians = linearise(
            lambda state, piece: self.stepper(t, dt, state, piece),
            path[:, :-1].flatten(0, 1),
            self.pieces(x).flatten(0, 1),
            outputs=self.stepper.width,
        )
        stepped, from_states, from_pieces = (part.unflatten(0, (len(x), self.steps)) for part in (stepped, *jacobians))
        return [stepped, from_states, from_pieces / self.problem.root_dt[..., None]]


def _forwards(matrices: Tensor, forcing: Tensor) -> Tensor:
    """`y[n + 1] = a[n] y[n] + c[n]` from zero, with time as the second axis."""
    states = [torch.zeros_like(forcing[:, 0, :, None])]
    for matrix, push in zip(matrices.unbind(1), forcing[..., None].unbind(1), strict=True):
        states.append(torch.baddbmm(push, matrix, states[-1]))
    return torch.stack(states, 1)[..., 0]


def _backwards(matrices: Tensor, last: Tensor) -> Tensor:
    """Covectors `(rows, count, width)` at the end, pulled back to each time: `(rows, steps + 1, count, width)`."""
    covectors = [last]
    for matrix in reversed(matrices.unbind(1)):
        covectors.append(torch.bmm(covectors[-1], matrix))
    return torch.stack(covectors[::-1], 1)
