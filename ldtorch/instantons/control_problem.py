"""A problem on one grid of times: the action `S` and the observable `F` as functions of one flat vector."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.rows import Array, dot, take
from ldtorch.problems.problem import BoundProblem, use_tensors
from ldtorch.rollout.choice import Scheme
from ldtorch.rollout.engines.engine import EXACT, Accuracy, Engine, Warm
from ldtorch.rollout.peaks import find_peak
from ldtorch.rollout.steppers.pieces import interpolate, resample
from ldtorch.rollout.steppers.stepper import Stepper

# A smooth random control is a mix of this many slow waves.
_RANDOM_WAVES = 6


def stepper_for(bound: BoundProblem, scheme: Scheme) -> Stepper:
    """The stepper whose integrals are the observable's, if it is one, and then the cost, unless that is quadratic."""
    system, rate = bound.system, bound.functional.rate
    integrands = [] if rate is None else [rate]
    if not isinstance(system.noise, GaussianNoise) and system.controls:
        integrands.append(lambda t, x, u: system.cost(t, x, u)[..., None])
    if not integrands:
        return scheme.stepper(system)
    count = len(integrands) + (0 if rate is None else bound.functional.record_size - 1)
    return scheme.stepper(system, lambda t, x, u: torch.cat([f(t, x, u) for f in integrands], -1), count)


class Evaluation(NamedTuple):
    """The `cost`, the observable's `value` `(..., k)` and the extended `states`, and the rest of the `Trace`."""

    cost: Tensor
    value: Tensor
    states: Tensor
    warm: Warm | None
    settled: Array


class ControlProblem:
    """The cost and the observable as functions of `scaled`: the inputs, then each piece of control times `√dt`.

    With that scaling the cost is near `½‖scaled‖²`, so iteration counts do not depend on the grid. Controls may have a
    leading axis of rows. So may `times`, and `start`, which replaces the model's own.
    """

    def __init__(self, bound: BoundProblem, scheme: Scheme, times: Tensor) -> None:
        self.bound, self.scheme, self.stepper = bound, scheme, stepper_for(bound, scheme)
        self.system, self.functional = bound.system, bound.functional
        self.is_vectorised = self.system.vectorised and (self.functional.rate is None or self.functional.vectorised)
        """Whether every function that a step calls can be batched."""
        self.start: Tensor | None = None
        self._known: dict[Hashable, Any] = {}
        self._grids: WeakValueDictionary[Hashable, ControlProblem] = WeakValueDictionary()
        self._lay(times)

    def _lay(self, times: Tensor) -> None:
        self.times, self.steps = times, times.shape[-1] - 1
        self.size = self.system.initial.inputs + 2 * self.system.controls * self.steps
        self.room, self.is_parallel = self.require_room(self.steps)
        self._owner: ControlProblem | None = None
        for name in ("engine", "root_dt", "end"):
            vars(self).pop(name, None)

    def require_room(self, steps: int) -> tuple[int, bool]:
        """Refuse a grid that does not fit in memory. Returns how many rows fit, and whether its engine is parallel."""
        if steps not in self._known:
            grid = self.stepper, steps, self.is_vectorised
            self.scheme.require_room(*grid)
            self._known[steps] = self.scheme.rows_within_budget(*grid), self.scheme.is_parallel(*grid)
        return self._known[steps]

    @cached_property
    def engine(self) -> Engine:
        return self._owner.engine if self._owner else self.scheme.build(self.stepper, self.times, self.is_vectorised)

    @cached_property
    def root_dt(self) -> Tensor:
        tiny = torch.finfo(self.times.dtype).tiny  # a grid that is cut short at an event ends in empty steps
        return self._owner.root_dt if self._owner else self.times.diff().clamp(min=tiny).sqrt()[..., None]

    @cached_property
    def end(self) -> float:
        """The last time of a single grid."""
        return self._owner.end if self._owner else float(self.times[-1])

    @property
    def is_exact(self) -> bool:
        """Whether no other grid would do better: there is no time, or it counts steps."""
        return not self.steps or self.system.is_discrete

    @property
    def cancelled(self) -> float:
        """The size of the terms that cancel in a final observable such as `x − 1000`. Their rounding stays in it."""
        if "cancelled" not in self._known:
            start, functional, size = self.system.start.detach(), self.functional, 0.0
            if functional.rate is None and self.system.controls:
                with autograd_on():
                    value = functional.at(self.times.new_zeros(()), x := start.clone().requires_grad_()).sum()
                    size = float(
                        ((pull_back(value, [x])[0] * start).abs().sum() - value.detach().abs()).nan_to_num(0, 0)
                    )
            self._known["cancelled"] = max(size, 0.0)
        return self._known["cancelled"]

    def on(self, times: Tensor) -> "ControlProblem":
        """The same problem on another grid."""
        other = copy.copy(self)
        other._lay(times)
        return other

    def on_shared(self, name: Hashable, times: Callable[[], Tensor]) -> "ControlProblem":
        """The same for a grid that other rows may ask for by `name` too, and whose engine they then share."""
        if (owner := self._grids.get(key := (name, self.functional.extreme))) is None:
            owner = self._grids[key] = self.at(None).on(times())
        return owner.at(self.start)

    def ending_at(self, times: Tensor) -> "ControlProblem":
        """For an extreme over time, the problem that observes only the last of `times`."""
        if "final" not in self._known:
            self._known["final"] = replace(self.bound, functional=replace(self.functional, extreme=0))
        other = self.on(times)
        other.bound, other.functional = self._known["final"], self._known["final"].functional
        return other

    @property
    def ends_at_event(self) -> bool:
        """Whether it stands for an extreme over time."""
        return self.bound is self._known.get("final")

    def at(self, start: Tensor | None) -> "ControlProblem":
        """The same problem from another flat start."""
        if start is self.start:
            return self
        other = copy.copy(self)
        other.start, other._owner = start, self._owner or self
        return other

    @property
    def layout(self) -> Hashable:
        """What problems must have in common to be rows of one."""
        return self.stepper, self.functional.extreme, self.steps, self.start is None

    @staticmethod
    def stack(problems: Sequence["ControlProblem"]) -> "ControlProblem":
        """The problem whose rows are the single `problems`."""
        joint = first = problems[0]
        if any(problem.times is not first.times for problem in problems):
            joint = joint.on(torch.stack([problem.times for problem in problems]))
        if any(problem.start is not first.start for problem in problems):
            joint = joint.at(torch.stack([problem.start for problem in problems if problem.start is not None]))
        return joint

    def __getitem__(self, rows: Array) -> "ControlProblem":
        """The rows that a mask or rising indices pick."""
        problem = self.on(take(self.times, rows).squeeze(0)) if self.times.ndim > 1 else self
        return (
            problem.at(take(self.start, rows).squeeze(0)) if self.start is not None and self.start.ndim > 1 else problem
        )

    def split(self, scaled: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs, and the pieces of control `(..., steps, 2m)`."""
        inputs = self.system.initial.inputs
        running = scaled[..., inputs:] if inputs else scaled
        return scaled[..., :inputs], running.unflatten(-1, (self.steps, 2 * self.system.controls)) / self.root_dt

    def join(self, inputs: Tensor, pieces: Tensor) -> Tensor:
        """The inverse of `split`."""
        return torch.cat([inputs, (pieces * self.root_dt).flatten(-2)], -1)

    def zeros(self) -> Tensor:
        """The control of the noiseless path, for each row if there are several."""
        rows = self.times.shape[:-1] or (() if self.start is None else self.start.shape[:-1])
        return self.times.new_zeros(*rows, self.size)

    def random(self, seed: int, count: int = 1) -> Tensor:
        """Smooth random controls of unit length, `(count, size)`."""
        scaled = self.noise(seed, count, smooth=True)
        return scaled / scaled.norm(dim=1, keepdim=True)

    def noise(self, seed: int, count: int, smooth: bool = False, taper: int = 0) -> Tensor:
        """Controls `(count, size)` that are white noise at ε = 1, held over each step, or else its slowest waves.

        The noise grows with this power `taper` of the step's number.
        """
        inputs, controls = self.system.initial.inputs, self.system.controls
        terms = _RANDOM_WAVES if smooth else self.steps
        draws = fixed_normals((count, inputs + terms * controls), self.times, seed)
        means = draws[:, inputs:].reshape(count, terms, controls)
        if smooth:
            phases = (torch.arange(self.steps, device=draws.device).to(draws) + 0.5) * math.pi / max(self.steps, 1)
            waves = torch.cos(phases[:, None] * torch.arange(terms, device=draws.device))
            means = waves @ means / max(self.steps, 1) ** 0.5
        if taper:
            means = means * torch.linspace(0, 1, self.steps, dtype=means.dtype, device=means.device)[:, None] ** taper
        return torch.cat([draws[:, :inputs], pad(means, (0, controls)).flatten(1)], -1)

    def transfer(self, other: "ControlProblem", scaled: Tensor) -> Tensor:
        """The control `scaled` of another grid, on this one."""
        if other.times is self.times or not self.steps:
            return scaled
        inputs, pieces = other.split(scaled)
        return self.join(inputs, resample(pieces, other.times, self.times))

    def adopt(self, other: "ControlProblem", scaled: Tensor, warm: Warm | None) -> tuple[Tensor, Warm | None]:
        """Like `transfer`, and the warm start too."""
        if other.times is not self.times and warm is not None:
            warm = self.expect(other.times, warm.path)
        return self.transfer(other, scaled), warm

    def expect(self, times: Tensor, path: Tensor) -> Warm | None:
        """A warm start from the extended states `(..., n, width)` at other `times`, if the engine has use for one."""
        if not (self.is_parallel and path.shape[-1] == self.stepper.width):
            return None
        return Warm(interpolate(path, times, self.times).view(-1, self.steps + 1, path.shape[-1]))

    def launch(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The first extended state, and the cost of the inputs."""
        initial = self.system.initial
        start, cost = initial.launch(inputs) if self.start is None else initial.launch_from(inputs, self.start)
        integrals = self.stepper.width - self.system.size
        return (pad(start, (0, integrals)) if integrals else start), cost

    def roll_out(
        self,
        scaled: Tensor,
        keep: Sequence[int] | None = None,
        warm: Warm | None = None,
        accuracy: Accuracy = EXACT,
        track_model: bool = False,
    ) -> Evaluation:
        """The path of a control, at the grid points `keep`, which must end with the last."""
        if scaled.shape[:-1] == (1,):  # the user's functions are quickest with no batch
            cost, value, states, warm, settled = self.roll_out(scaled.squeeze(0), keep, warm, accuracy, track_model)
            return Evaluation(cost[None], value[None], states[None], warm, settled)
        inputs, pieces = self.split(scaled)
        (start, cost), extreme = self.launch(inputs), self.functional.extreme
        states, warm, settled = self.engine.run(start, pieces, None if extreme else keep, warm, accuracy, track_model)
        running, value = self.read(states.squeeze(-2) if states.shape[-2] == 1 else states[..., -1, :])
        if running is None:
            running = scaled[..., inputs.shape[-1] :].square().sum(-1) / 2
        if extreme:
            value = self.peak(states, pieces)[1]
            states = states if keep is None else states[..., list(keep), :]
        return Evaluation(cost + running, value, states, warm, settled)

    def evaluate(self, scaled: Tensor, warm: Warm | None = None, accuracy: Accuracy = EXACT) -> Evaluation:
        """The same, holding no more of the path than its end."""
        return self.roll_out(scaled, [self.steps], warm, accuracy)

    def peak(self, states: Tensor, pieces: Tensor) -> tuple[Tensor, Tensor]:
        """When the observed function is at its extreme on a whole path, and its value `(..., 1)` then."""
        sign, size = self.functional.extreme, self.system.size
        time, height = find_peak(
            lambda t, y: sign * self.functional.at(t, y[..., :size])[..., 0], self.stepper, self.times, states, pieces
        )
        return time, sign * height[..., None]

    def read(self, last: Tensor) -> tuple[Tensor | None, Tensor]:
        """The running cost if the stepper integrates it, and the observable, from the last extended state."""
        size, functional = self.system.size, self.functional
        is_state = functional.rate is None
        value = (
            functional.at(self.times[..., -1], last[..., :size]) if is_state else functional.of_record(last[..., size:])
        )
        return (
            None if isinstance(self.system.noise, GaussianNoise) or not self.system.controls else last[..., -1]
        ), value

    def momenta(
        self, scaled: Tensor, multiplier: Tensor, last: Tensor, keep: Sequence[int] | None, warm: Warm | None = None
    ) -> Tensor:
        """The gradient of `λF − S` in the extended state at the points `keep`, given the `last` such state."""
        if scaled.shape[:-1] == (1,):
            return self.momenta(scaled[0], multiplier[0], last[0], keep, warm)[None]
        with autograd_on():
            last = last.detach().requires_grad_()
            running, value = self.read(last)
            (cotangent,) = pull_back((dot(multiplier, value) - (0 if running is None else running)).sum(), [last])
        inputs, pieces = self.split(scaled)
        return self.engine.momenta(self.launch(inputs)[0], pieces, cotangent, keep, warm)

    def phase_path(
        self, scaled: Tensor, multiplier: Tensor, keep: Sequence[int], warm: Warm | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For rows: the states and momenta at `keep`, and the time of the event, after which the momentum is zero."""
        size, points = self.system.size, sorted({*keep, self.steps})
        if not self.functional.extreme:
            _, _, states, warm, _ = self.roll_out(scaled, points, warm)
            momenta = self.momenta(scaled, multiplier, states[:, -1], keep, warm)
            return states[:, : len(keep), :size], momenta[..., :size], self.times[..., -1].expand(len(scaled))
        _, _, states, warm, _ = self.roll_out(scaled, None, warm)
        moment = self.peak(states, self.split(scaled)[1])[0]
        event = self.ending_at(torch.minimum(self.times, moment[:, None]).squeeze(0))
        cut, warm = event.adopt(self, scaled, warm)
        momenta = event.phase_path(cut, multiplier, keep, warm)[1]
        is_driven = self.times[..., list(keep)] <= moment[:, None]
        return states[:, list(keep), :size], momenta * is_driven[..., None], moment

    def tracks_tensors(self) -> bool:
        """Whether the model's own start or the user's functions hold tensors that require a gradient."""
        with autograd_on():
            return any(value.requires_grad for value in use_tensors(self.system, self.functional))
