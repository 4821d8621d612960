"""The second variation around an instanton, as an operator on the noise that needs no matrix.

Deviations follow `δφ̇ = H_θx δφ + σξ` and are weighted by `exp(½∫δφ·H_xx δφ dt + ½λ δφ·∇²F δφ)`, so the second
variation is `1 − B`, with `B` that quadratic form in ξ. For additive noise `B` is λ times the Hessian of `F` in the
control. Otherwise `H_θx` holds the control's own answer to `δφ`. That change of variables takes up the part of the
Hessian which has no trace, and the Itô term with it, so `B` has a determinant for any Gaussian noise
(compare Schorlepp and Grafke, 2025). A map has finitely many noises, and `B` is that Hessian for any.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.fluctuations.expansion.hamilton import (
    Trajectory,
    differentiating_twice,
    hamiltonian_of,
    noise_weights,
    not_twice_differentiable,
    observed,
    trapezoid_weights,
)
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.linear.tangents import Tangents
from ldtorch.rollout.engines.engine import Warm
from ldtorch.runtime.memory import memory_limit
from ldtorch.tuning import tuning

# What the two graphs of a step hold: this many copies of the state, and their own nodes.
_STATE_COPIES, _GRAPH_BYTES = 200, 200_000


class SecondVariation:
    """`B` on a grid, of second order in the step. A vector holds the inputs, then `ξ √dt` for each step."""

    def __init__(self, problem: ControlProblem, scaled: Tensor, warm: Warm | None, multiplier: Tensor) -> None:
        self.problem, self.bound, self.system = problem, problem.bound, problem.system
        self.trajectory = trajectory = trajectory_of(problem, scaled, multiplier, warm)
        self.pieces, self.width = problem.split(scaled)[1], problem.stepper.width
        self.size = self.system.initial.inputs + problem.steps * self.system.controls
        self.has_feedback = not problem.is_exact and (not self.system.noise.additive or problem.functional.on_noise)
        self._launch = Tangents(lambda inputs: problem.launch(inputs)[0], trajectory.inputs)
        step_bytes = _STATE_COPIES * self.width * scaled.element_size() + _GRAPH_BYTES
        self._kept = int(memory_limit(scaled.device) / 4 / step_bytes)
        self._steps: dict[int, Tangents] = {}

    def __call__(self, rows: Tensor) -> Tensor:
        """`B` on `rows` `(k, size)`."""
        path, inputs = self.paths(rows), rows[:, : self.system.initial.inputs]
        if self.system.is_discrete:
            images = self._of_map(path, rows)
        else:
            length = max(1, tuning(rows.device).chunk // (len(rows) * self.width))
            for chunk in (slice(first, first + length) for first in range(0, path.shape[1], length)):
                path[:, chunk] = curvature(partial(self.exponent, chunk), self.trajectory.states[chunk], path[:, chunk])
            images = self.transposed(path)
        if self.system.initial.inputs:
            images[:, : self.system.initial.inputs] += inputs - curvature(
                self.launch_loss, self.trajectory.inputs, inputs
            )
        if not images.isfinite().all():
            raise not_twice_differentiable("they are infinite or NaN there")
        return images

    def paths(self, rows: Tensor) -> Tensor:
        """The deviations `(k, steps + 1, width)` that `rows` cause."""
        inputs, noises = rows.tensor_split([self.system.initial.inputs], 1)
        path = rows.new_zeros(len(rows), self.problem.steps + 1, self.width)
        if self.system.initial.inputs:
            with differentiating_twice():
                path[:, 0] = self._launch.push(inputs)
        for n, noise in enumerate(noises.view(len(rows), self.problem.steps, self.system.controls).unbind(1)):
            path[:, n + 1] = self._step(n).push(torch.cat([path[:, n], noise], 1))
        return path

    def transposed(self, forces: Tensor) -> Tensor:
        """The transpose of `paths`."""
        momentum, parts = forces[:, -1], []
        for n in reversed(range(self.problem.steps)):
            earlier, noise = self._step(n).pull(momentum).tensor_split([self.width], 1)
            momentum = earlier + forces[:, n]
            parts.append(noise)
        inputs = self._launch.pull(momentum) if self.system.initial.inputs else momentum[:, :0]
        return torch.cat([inputs, *reversed(parts)], 1)

    def noises_of(self, momenta: Tensor) -> Tensor:
        """The vectors `(k, size)` that go with changes `(k, steps + 1, width)` of the momentum."""
        times, states = self.trajectory.times, self.trajectory.states.expand_as(momenta)
        controls = self._control(times, states, momenta)
        noises = ((controls[:, 1:] + controls[:, :-1]) / 2 * self.problem.root_dt).flatten(1)
        return torch.cat([self._launch.pull(momenta[:, 0]), noises], 1) if self.system.initial.inputs else noises

    def exponent(self, chunk: slice, states: Tensor) -> Tensor:
        """The log of the weight of `states` `(..., points, width)` at the grid points `chunk`."""
        trajectory, weights = self.trajectory, trapezoid_weights(self.trajectory.times)
        momenta = trajectory.momenta[chunk].expand_as(states)
        running = hamiltonian_of(self.bound)(trajectory.times[chunk], states, momenta) @ weights[chunk]
        is_last = chunk.stop >= len(weights)
        return running + trajectory.multiplier * observed(self.bound)(states[..., -1, :]) if is_last else running

    def exponent_of_map(self, points: Tensor) -> Tensor:
        """The same for a map, whose steps bend in the noise too. That follows each state in `points`, as a change."""
        trajectory, (states, noises) = self.trajectory, points.tensor_split([self.width], -1)
        pieces = self.pieces + pad(noises[..., :-1, :], (0, self.system.controls))
        stepped = self.problem.stepper(trajectory.times[:-1], trajectory.times.diff(), states[..., :-1, :], pieces)
        gain = trajectory.multiplier * observed(self.bound)(states[..., -1, :])
        return gain + (trajectory.momenta[1:] * stepped).sum((-2, -1))

    def beside(self, path: Tensor, rows: Tensor) -> Tensor:
        """The deviations `path` with the noises of their `rows`, as the `points` of a map."""
        noises = rows[:, self.system.initial.inputs :].reshape(len(rows), self.problem.steps, -1)
        return torch.cat([path, pad(noises, (0, 0, 0, 1))], -1)

    def _of_map(self, path: Tensor, rows: Tensor) -> Tensor:
        centre = pad(self.trajectory.states, (0, self.system.controls))
        forces, direct = curvature(self.exponent_of_map, centre, self.beside(path, rows)).tensor_split([self.width], -1)
        return self.transposed(forces) + pad(direct[:, :-1].flatten(1), (self.system.initial.inputs, 0))

    def launch_loss(self, inputs: Tensor) -> Tensor:
        """The cost of the inputs, less what their first state gains."""
        first, cost = self.problem.launch(inputs)
        return cost - first @ self.trajectory.momenta[0]

    def _step(self, n: int) -> Tangents:
        if n in self._steps:
            return self._steps[n]
        step = Tangents(partial(self.advance, n), pad(self.trajectory.states[n], (0, self.system.controls)))
        if n < self._kept:
            self._steps[n] = step
        return step

    def advance(self, n: int, point: Tensor, centre: Callable[[Tensor], Tensor] = Tensor.detach) -> Tensor:
        """Step `n` of the instanton, from a state and with a noise that are joined in `point`.

        `centre` takes the deviation off anything that depends on `point`.
        """
        times, controls = self.trajectory.times, self.system.controls
        t, dt, (y, noise) = times[n], times[n + 1] - times[n], point.tensor_split([self.width], -1)
        noise = noise / dt.sqrt()
        piece = self.pieces[n] + pad(noise, (0, controls))
        if self.has_feedback:  # the control answers the deviation, as Heun's rule predicts it
            first = self._answer(n, y, centre)
            piece = piece + (first + self._answer(n + 1, self.problem.stepper(t, dt, y, piece + first), centre)) / 2
        after = self.problem.stepper(t, dt, y, piece)
        if self.system.flow.stiff is None or not controls:
            return after
        return after + pad(self._missing_noise(t, dt, centre(y), noise), (0, self.width - self.system.size))

    def _answer(self, n: int, y: Tensor, centre: Callable[[Tensor], Tensor]) -> Tensor:
        """A piece of zeros with the derivative of the control in the state, at the momentum of grid point `n`."""
        u = self._control(self.trajectory.times[n], y, self.trajectory.momenta[n].expand_as(y))
        return pad(u - centre(u), (0, self.system.controls))

    def _control(self, t: Tensor, y: Tensor, momenta: Tensor) -> Tensor:
        size = self.system.size
        u = self.system.optimal_control(t, y[..., :size], momenta[..., :size])
        if self.problem.functional.on_noise:
            return u + momenta[..., size:] * noise_weights(self.bound, t, y[..., :size])
        return u

    def _missing_noise(self, t: Tensor, dt: Tensor, y: Tensor, noise: Tensor) -> Tensor:
        """What a constant `noise` lacks of the variance that white noise gives the modes too fast for the step."""
        stiff = self.system.flow.stiff
        assert stiff is not None
        linear = stiff.stepping
        coefficients = linear.basis.from_flat(y[..., : self.system.size])
        held = linear.multiply((linear * dt).phi(1)[1].symbol, stiff.forcing(t, coefficients, noise * dt))
        return linear.basis.to_flat(stiff.mean_forcing(dt)(t, coefficients, noise * dt) - held)


def curvature(function: Callable[[Tensor], Tensor], point: Tensor, block: Tensor) -> Tensor:
    """The Hessian of the sum of `function` at `point`, applied to a `block` of directions."""
    slope = Tangents(partial(gradient, function), point)
    with differentiating_twice():
        return slope.pull(block)


def trajectory_of(problem: ControlProblem, scaled: Tensor, multiplier: Tensor, warm: Warm | None = None) -> Trajectory:
    """The path and the momenta under the control `scaled`."""
    _, _, states, warm, _ = problem.roll_out(scaled, None, warm)
    momenta = problem.momenta(scaled, multiplier.reshape(1), states[-1], None, warm)
    functional = problem.functional  # the cost of a jump process rides behind its integrals, and is left out
    seen = problem.system.size + (0 if functional.rate is None else functional.record_size)
    points = torch.cat([states[:, :seen], momenta[:, :seen]], 1)
    return Trajectory(problem.times, points, multiplier.reshape(()), problem.split(scaled)[0])
