"""Differential dynamic programming (Jacobson and Mayne, 1970), for a path too sensitive for a descent on its control.

A path that lingers at a saddle or a threshold has its minimum in a narrow, curved valley. Here each step is a
feedback law from a backward Riccati sweep, and the rollout under that law follows the valley.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.linear.riccati import riccati_sweep

# A step's second derivatives are the cube of its width, and its sweep is sequential.
_MOST_NUMBERS, _MOST_STEPS = 2**21, 4096
# So many halvings of a step are rolled out together.
_HALVINGS = 10
_LEAST_DAMPING, _MOST_DAMPING, _DAMPING_FACTOR = 1e-4, 1e6, 5.0


def suits_ddp(problem: ControlProblem) -> bool:
    """Whether the problem is a small one with noise in time alone, observed at its end."""
    width = problem.stepper.width
    numbers = problem.steps * width * (width + 2 * problem.system.controls) ** 2
    is_small = problem.is_parallel and numbers <= _MOST_NUMBERS and problem.steps <= _MOST_STEPS
    return (
        is_small and problem.functional.vectorised and not (problem.system.initial.inputs or problem.functional.extreme)
    )


class Nominal(NamedTuple):
    """A `path` `(steps + 1, width)` with its scaled `control` `(steps, 2m)`."""

    path: Tensor
    control: Tensor


@dataclass
class DDP:
    """Minimises the cost plus `terminal`, a function of observables `(..., k)`. Its `damping` outlasts a descent."""

    problem: ControlProblem
    damping: float = 0.0
    is_convex: bool = False
    """Whether the last step needed no damping, so that the second variation was positive."""

    def descend(self, nominal: Nominal, terminal: Callable[[Tensor], Tensor]) -> Iterator[tuple[Nominal, float]]:
        """Ever lower paths, each with the fall that the full step towards it promised."""

        def final(y: Tensor) -> Tensor:
            running, value = self.problem.read(y)
            return (terminal(value) + (0 if running is None else running))[..., None]

        while True:
            steps, end = self._expand(nominal, final)
            while True:
                law, self.is_convex = self._sweep(nominal, steps, end), self.damping == 0
                if law is not None and (lower := self._roll_out(nominal, *law, final)) is not None:
                    break
                self.damping = max(_DAMPING_FACTOR * self.damping, _LEAST_DAMPING)
                if self.damping > _MOST_DAMPING:
                    self.damping = 0.0
                    return
            nominal = lower
            yield nominal, law[1]

    def _step(self, t: Tensor, dt: Tensor, y: Tensor, control: Tensor) -> Tensor:
        return self.problem.stepper(t, dt, y, control / dt.sqrt()[..., None])

    def _expand(self, nominal: Nominal, final: Callable[[Tensor], Tensor]) -> tuple[tuple[Tensor, Tensor], ...]:
        """The first two derivatives of each step in its state and control, and of `final`."""
        times, width, extent = self.problem.times, nominal.path.shape[1], _extent(nominal.path)
        points = torch.cat([nominal.path[:-1], nominal.control], 1)
        scales = torch.cat([extent, (nominal.control.square().mean().sqrt()).expand(nominal.control.shape[1])])
        t, dt = (part.repeat(2 * len(scales) + 1) for part in (times[:-1], times.diff()))
        steps = _derivatives(lambda z: self._step(t, dt, z[..., :width], z[..., width:]), points, scales, width)
        slope, curvature = _derivatives(final, nominal.path[-1:], extent, 1)
        return steps, (slope[0, 0], curvature[0, 0])

    def _sweep(
        self, nominal: Nominal, steps: tuple[Tensor, Tensor], end: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, float] | None:
        """The law `δu = −gains @ (δy, 1)` with the fall that it promises, or None where the loss is not convex."""
        (path, control), width = nominal, nominal.path.shape[1]
        own = float(isinstance(self.problem.system.noise, GaussianNoise))
        # The damping is on the path too, or a sensitive direction would take all of it.
        on_path = control.square().sum() / len(control) / _extent(path) ** 2
        diagonal = torch.cat([self.damping * on_path, torch.full_like(control[0], own + self.damping)]).diag()
        pulls, hessians = torch.nn.functional.pad(own * control, (width, 0)), diagonal.expand(len(control), -1, -1)
        sweep = riccati_sweep(steps[0], pulls, hessians, *end, steps[1])
        return None if sweep is None else (sweep.gains, float(sweep.decrements.sum()) / 2)

    def _roll_out(
        self, nominal: Nominal, gains: Tensor, fall: float, final: Callable[[Tensor], Tensor]
    ) -> Nominal | None:
        """The best of the paths under ever smaller shares of the law's step, if it is lower."""
        times, (path, control) = self.problem.times, nominal
        shares = 0.5 ** torch.arange(_HALVINGS, dtype=path.dtype, device=path.device)[:, None]
        states, controls = [path[0].expand(_HALVINGS, -1)], []
        for t, dt, y, u, gain in zip(times[:-1], times.diff(), path[:-1], control, gains.mT, strict=True):
            controls.append(u - torch.cat([states[-1] - y, shares], 1) @ gain)
            states.append(self._step(t, dt, states[-1], controls[-1]))
        tried, own = torch.stack(controls, 1), float(isinstance(self.problem.system.noise, GaussianNoise)) / 2
        before = final(path[-1])[0] + own * control.square().sum()
        after = (final(states[-1])[:, 0] + own * tried.square().sum((1, 2))).nan_to_num(torch.inf, torch.inf, torch.inf)
        rounding = 100 * torch.finfo(path.dtype).eps * (before.abs() + control.square().sum())
        best = 0 if fall < rounding and after[0] < before + rounding else int(after.argmin())
        if not after[best] < before + (rounding if best == 0 else 0):
            return None
        if best == 0:
            self.damping = self.damping / _DAMPING_FACTOR if self.damping > _LEAST_DAMPING else 0.0
        elif best > 2:
            self.damping = max(2 * self.damping, _LEAST_DAMPING)
        return Nominal(torch.stack(states, 1)[best], tried[best])


def _extent(path: Tensor) -> Tensor:
    """How far each coordinate moves, or for one that rests, the least of the others."""
    extent = path.amax(0) - path.amin(0)
    moves = extent > torch.finfo(path.dtype).eps ** 0.5 * path.abs().amax(0)
    return torch.where(moves, extent, torch.where(moves, extent, torch.inf).min().nan_to_num(posinf=1.0))


def _derivatives(
    function: Callable[[Tensor], Tensor], points: Tensor, scales: Tensor, outputs: int
) -> tuple[Tensor, Tensor]:
    """The Jacobians `(n, outputs, d)` at `points` `(n, d)`, and by their differences the second derivatives."""
    lengths = torch.finfo(points.dtype).eps ** 0.3 * scales
    offsets = torch.cat([torch.zeros_like(lengths)[None], lengths.diag(), -lengths.diag()])
    _, (jacobians,) = linearise(function, (points + offsets[:, None]).flatten(0, 1), outputs=outputs)
    here, ahead, behind = jacobians.unflatten(0, (-1, len(points))).split([1, len(scales), len(scales)])
    second = ((ahead - behind).permute(1, 2, 3, 0) / (2 * lengths)).nan_to_num(0, 0, 0)
    return here[0], (second + second.mT) / 2
