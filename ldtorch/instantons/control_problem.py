"""A problem on one grid of times, as a function of one flat vector."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.choice import Scheme
from ldtorch.rollout.peaks import find_peak
from ldtorch.rollout.steppers.pieces import resample
from ldtorch.rollout.steppers.stepper import Stepper

# A random control is a mix of this many slow waves: white noise would hardly move the path.
_RANDOM_WAVES = 6


def stepper_for(bound: BoundProblem, scheme: Scheme) -> Stepper:
    """The stepper whose integrals are the observable's, if it is one, and then the cost, unless that is quadratic."""
    system, rate = bound.system, bound.functional.rate
    integrands = [] if rate is None else [rate]
    if not system.gaussian and system.controls:
        integrands.append(lambda t, x, u: system.cost(t, x, u)[..., None])
    if not integrands:
        return scheme.stepper(system)
    count = len(integrands) + (0 if rate is None else bound.functional.size - 1)
    return scheme.stepper(system, lambda t, x, u: torch.cat([f(t, x, u) for f in integrands], -1), count)


def is_vectorised(bound: BoundProblem) -> bool:
    """Whether every function that a step calls can be batched."""
    return bound.system.vectorised and (bound.functional.rate is None or bound.functional.vectorised)


class ControlProblem:
    """The cost and the observable as functions of `scaled`: the inputs, then each piece of control times `√dt`.

    With that scaling the cost is near `½‖scaled‖²`, so iteration counts do not depend on the grid.
    """

    def __init__(self, bound: BoundProblem, scheme: Scheme, times: Tensor) -> None:
        self.bound, self.scheme, self.times = bound, scheme, times
        self.system, self.functional = bound.system, bound.functional
        self.steps = len(times) - 1
        self.stepper = stepper_for(bound, scheme)
        self.engine = scheme.build(self.stepper, times, is_vectorised(bound))
        self.root_dt = times.diff().sqrt()[:, None]
        self.size = self.system.inputs + 2 * self.system.controls * self.steps
        self.rollouts = 0

    def on(self, times: Tensor) -> "ControlProblem":
        """The same problem on another grid."""
        return ControlProblem(self.bound, self.scheme, times)

    def ending_at(self, times: Tensor) -> "ControlProblem":
        """For an extreme over time, the problem that observes only the last of `times`."""
        return ControlProblem(replace(self.bound, functional=replace(self.functional, extreme=0)), self.scheme, times)

    def split(self, scaled: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs, and the pieces of control `(steps, 2m)`."""
        inputs = self.system.inputs
        running = scaled[inputs:] if inputs else scaled
        return scaled[:inputs], running.view(self.steps, 2 * self.system.controls) / self.root_dt

    def join(self, inputs: Tensor, pieces: Tensor) -> Tensor:
        """The inverse of `split`."""
        return torch.cat([inputs, (pieces * self.root_dt).reshape(-1)])

    def zeros(self) -> Tensor:
        """The control of the noiseless path."""
        return self.times.new_zeros(self.size)

    def random(self, seed: int, count: int = 1) -> Tensor:
        """Smooth random controls of unit length, `(count, size)`."""
        inputs, controls = self.system.inputs, self.system.controls
        draws = fixed_normals((count, inputs + _RANDOM_WAVES * controls), self.times, seed)
        phases = (torch.arange(self.steps, device=draws.device).to(draws) + 0.5) * math.pi / max(self.steps, 1)
        waves = torch.cos(phases[:, None] * torch.arange(_RANDOM_WAVES, device=draws.device))
        means = waves @ draws[:, inputs:].reshape(count, _RANDOM_WAVES, controls) / max(self.steps, 1) ** 0.5
        scaled = torch.cat([draws[:, :inputs], torch.cat([means, torch.zeros_like(means)], -1).flatten(1)], -1)
        return scaled / scaled.norm(dim=1, keepdim=True)

    def transfer(self, other: "ControlProblem", scaled: Tensor) -> Tensor:
        """The control `scaled` of another grid, on this one."""
        inputs, pieces = other.split(scaled)
        return self.join(inputs, resample(pieces, other.times, self.times)) if self.steps else inputs

    def adopt(self, other: "ControlProblem", scaled: Tensor) -> Tensor:
        """Like `transfer`, and the engine starts from the other grid's last path."""
        if other.engine.trace is not None:
            self.engine.expect(other.times, other.engine.trace.path)
        return self.transfer(other, scaled)

    def launch(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The first extended state, and the cost of the inputs."""
        start, cost = self.system.launch(inputs)
        integrals = self.stepper.width - self.system.size
        return (torch.cat([start, start.new_zeros(integrals)]) if integrals else start), cost

    def roll_out(
        self, scaled: Tensor, keep: Sequence[int] | None = None, *, track_model: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The cost, the observable `(k,)` and the extended states at `keep`, which must end with the last point."""
        self.rollouts += 1
        inputs, pieces = self.split(scaled)
        start, cost = self.launch(inputs)
        states = self.engine.states(start, pieces, None if self.functional.extreme else keep, track_model=track_model)
        running, value = self.read(states[-1])
        if running is None:
            running = scaled[len(inputs) :].square().sum() / 2
        if self.functional.extreme:
            value = self.peak(states, pieces)[1]
            states = states if keep is None else states[list(keep)]
        return cost + running, value, states

    def evaluate(self, scaled: Tensor, *, track_model: bool = False) -> tuple[Tensor, Tensor]:
        """The cost and the observable `(k,)`, holding no more of the path than they need."""
        return self.roll_out(scaled, [self.steps], track_model=track_model)[:2]

    def peak(self, states: Tensor, pieces: Tensor) -> tuple[Tensor, Tensor]:
        """When the observed function is at its extreme on a whole path, and its value `(1,)` then."""
        sign, size = self.functional.extreme, self.system.size
        time, height = find_peak(
            lambda t, y: sign * self.functional.at(t, y[..., :size])[..., 0], self.stepper, self.times, states, pieces
        )
        return time, sign * height[None]

    def read(self, last: Tensor) -> tuple[Tensor | None, Tensor]:
        """The running cost if the stepper integrates it, and the observable, from the last extended state."""
        size, functional = self.system.size, self.functional
        value = (
            functional.at(self.times[-1], last[..., :size])
            if functional.rate is None
            else last[..., size : size + functional.size]
        )
        return (None if self.system.gaussian or not self.system.controls else last[..., -1]), value

    def momenta(self, scaled: Tensor, multiplier: Tensor, last: Tensor, keep: Sequence[int] | None) -> Tensor:
        """The gradient of `λF − S` in the extended state at the points `keep`, given the `last` such state."""
        with autograd_on():
            last = last.detach().requires_grad_()
            running, value = self.read(last)
            (cotangent,) = pull_back(multiplier @ value - (0 if running is None else running), [last])
        inputs, pieces = self.split(scaled)
        return self.engine.momenta(self.launch(inputs)[0], pieces, cotangent, keep)

    def tracks_tensors(self) -> bool:
        """Whether the start or the user's functions hold tensors that require a gradient."""
        t, x, u = (value[0] for value in self.system.sample_points())
        with autograd_on():
            outputs = [*self.system.launch(x.new_zeros(self.system.inputs)), self.functional.at(t, x)]
            if self.steps:
                outputs += [self.system.velocity(t, x, u), self.system.cost(t, x, u)]
        return any(output.requires_grad for output in outputs)
