"""A user's first guess of the control, brought to the solver's grid."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor
from ldtorch.errors import InputError
from ldtorch.instantons.control import Control
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.fixed import Horizon
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.descent import Solution
from ldtorch.instantons.solver.goals import Start
from ldtorch.numerics.lockstep import batched
from ldtorch.rollout.engines.engine import Warm
from ldtorch.rollout.steppers.pieces import pieces_through, resample
from ldtorch.runtime.checkpoint import roughly


@dataclass(frozen=True)
class Guess:
    """A control on its own `grid`. `path` holds flat states at `times` near which the engine may begin."""

    grid: Tensor
    inputs: Tensor
    pieces: Tensor
    times: Tensor | None = None
    path: Tensor | None = None

    async def solve(self, horizon: Horizon, steps: int, tolerance: float) -> Solution:
        """The minimum that a descent from here finds."""
        problem = horizon.for_guess(self.grid, steps)
        # Over another horizon the control may fall so far short that the gradient there leads to another route.
        is_moved = problem.steps and not math.isclose(problem.end, float(self.grid[-1]), rel_tol=1e-6)
        descend = horizon.goal.from_direction if is_moved else horizon.goal.from_guess
        return await horizon.settle(await descend(horizon.attempt, problem, await self.on(problem), tolerance))

    async def on(self, problem: ControlProblem) -> Start:
        """The control on the grid of `problem`, with the ends of both aligned."""
        return await batched(_carried, problem, self.grid, self.inputs, self.pieces, self.times, self.path)


def _carried(
    problem: ControlProblem, grid: Tensor, inputs: Tensor, pieces: Tensor, times: Tensor | None, path: Tensor | None
) -> tuple[Tensor, Warm | None]:
    if not problem.steps:
        return inputs, None
    shift = problem.times[..., -1:] - grid[:, -1:]
    warm = None if times is None or path is None else problem.expect(times + shift, path)
    return problem.join(inputs, resample(pieces, grid + shift, problem.times)), warm


@torch.no_grad()
def read_guess(guess: Any, name: str, problem: ControlProblem) -> Guess:
    """An `Instanton`, a `Control`, or control values `(n, *noises)` evenly spaced over the horizon."""
    if isinstance(guess, Instanton):
        return _from_instanton(guess, name, problem)
    if isinstance(guess, Control):
        inputs, pieces = guess.discretisation.split(guess.scaled.detach().to(guess.discretisation.times))
        return _checked(Guess(*(x.to(problem.times) for x in (guess.times, inputs, pieces))), name, problem)
    system, values = problem.system, finite_tensor(_unnamed(guess, problem), name, problem.times).detach()
    if not system.controls:
        inputs = system.initial.pack(values, name)
        return Guess(problem.times, inputs, problem.split(problem.zeros())[1])
    start = problem.launch(problem.zeros()[: system.initial.inputs])[0][: system.size].detach()
    noises = system.noise.unpack(problem.times[0], start, start.new_zeros(system.controls)).shape
    if values.shape == noises or values.numel() == 1:
        values = values.reshape(noises if values.numel() > 1 else ()).expand(2, *noises)
    if values.shape[1:] != noises and not (values.ndim == 1 and noises.numel() == 1):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but the control at one time has shape {tuple(noises)}. Give an "
            "earlier Instanton, a Control, or the control's values with time as their first axis."
        )
    values = values.expand(max(2, len(values)), *values.shape[1:]).reshape(-1, *noises)
    if system.is_discrete and len(values) - problem.steps in (0, 1):  # one row a step
        pieces = torch.nn.functional.pad(values[: problem.steps].reshape(problem.steps, -1), (0, system.controls))
        return Guess(problem.times, start.new_zeros(system.initial.inputs), pieces)
    ends = float(problem.times[0]), float(problem.times[-1])
    grid = torch.linspace(*ends, len(values), dtype=start.dtype, device=start.device)
    controls = system.noise.pack(grid, start.expand(len(grid), -1), values)
    return Guess(grid, start.new_zeros(system.initial.inputs), pieces_through(controls))


def _unnamed(guess: Any, problem: ControlProblem) -> Any:
    if not isinstance(guess, dict):
        return guess
    names = getattr(problem.system.initial, "names", None) or sorted(guess)
    return torch.cat([finite_tensor(guess.get(name), f"guess[{name!r}]", problem.times).flatten() for name in names])


def identity_of_guesses(guesses: Iterable[Any], like: Tensor) -> list[Any]:
    """What tells these guesses from others, for a checkpoint. Another guess may lead to another minimum."""

    def values(guess: Any) -> Tensor:
        if isinstance(guess, Instanton):
            return torch.cat([guess.inputs, guess.pieces.flatten()])
        if isinstance(guess, dict):
            return torch.cat([values(guess[name]).flatten() for name in sorted(guess)])
        return guess.scaled if isinstance(guess, Control) else finite_tensor(guess, "guess", like)

    return [roughly(values(guess)) for guess in guesses if guess is not None]


def _from_instanton(instanton: Instanton, name: str, problem: ControlProblem) -> Guess:
    system = problem.system
    grid, inputs, pieces, times, path = (
        tensor.to(problem.times)
        for tensor in (instanton.grid, instanton.inputs, instanton.pieces, instanton.times, instanton.path)
    )
    labels = None if instanton.control_labels is None else instanton.control_labels.to(grid.device)
    pieces = system.noise.adopt(pieces.unflatten(-1, (2, pieces.shape[1] // 2)), labels).flatten(-2)
    is_whole = len(times) >= len(grid) > 1 and path.shape[1:] == system.space.shape
    return _checked(
        Guess(grid, inputs, pieces, times, path.reshape(len(path), -1) if is_whole else None), name, problem
    )


def _checked(guess: Guess, name: str, problem: ControlProblem) -> Guess:
    system = problem.system
    if (len(guess.inputs), guess.pieces.shape[1]) != (system.initial.inputs, 2 * system.controls):
        raise InputError(
            f"{name} comes from a model with {guess.pieces.shape[1] // 2 + len(guess.inputs)} noises, but this one "
            f"has {system.controls + system.initial.inputs}. Take the guess from the same model."
        )
    if not math.isfinite(guess.pieces.sum().item() + sum(guess.inputs.tolist())):
        raise InputError(f"{name} holds NaN or infinity. Leave it out, or take it from a solve that converged.")
    return guess
