"""The time-parallel engine: Newton's method on all steps at once, from the last path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import limit_derivatives, linearise, pull_back
from ldtorch.numerics.scan import Recurrence
from ldtorch.rollout.engine import Engine
from ldtorch.rollout.pieces import interpolate
from ldtorch.rollout.sequential import march
from ldtorch.rollout.steppers import Stepper

_NEWTON_ITERATIONS = 10
# On a window this short, stepping through it costs no more than Newton's attempts.
_SEQUENTIAL_WINDOW = 48


@dataclass(frozen=True)
class _Linearisation:
    """A path with the Jacobians of its steps."""

    path: Tensor
    pieces: Tensor
    from_start: Tensor
    from_pieces: Tensor
    recurrence: Recurrence

    def response(self, start: Tensor, defects: Tensor) -> Tensor:
        """The change of the path, to first order, for a change of the start and a defect in each step."""
        forcing = torch.cat([defects[:1] + self.from_start @ start, defects[1:]])
        return torch.cat([start[None], self.recurrence.solve(forcing)])

    def momenta(self, cotangent: Tensor) -> Tensor:
        later = self.recurrence.solve_transposed(cotangent[1:])
        return torch.cat([cotangent[:1] + later[:1] @ self.from_start, later])


class ParallelEngine(Engine):
    """One batched step with its Jacobians and one scan of the affine maps, repeated until the path stops moving.

    Where Newton's method does not contract it halves the window, down to stepping through it with torchdiffeq.
    """

    name = "parallel"

    def __init__(self, stepper: Stepper, times: Tensor) -> None:
        super().__init__(stepper, times)
        self.t, self.dt = times[:-1], times.diff()
        self.rounding = torch.finfo(times.dtype).eps
        self.last: _Linearisation | None = None
        self.expected: Tensor | None = None
        self.relax(0.0)

    def relax(self, tolerance: float) -> None:
        self.tolerance = max(tolerance, self.rounding**0.75)

    def expect(self, times: Tensor, states: Tensor) -> None:
        self.expected = interpolate(states, times, self.times)

    def recall(self) -> Tensor | None:
        return None if self.last is None else self.last.path

    def states(
        self, start: Tensor, pieces: Tensor, keep: Sequence[int] | None = None, *, track_model: bool = False
    ) -> Tensor:
        solved = self._solve(start.detach(), pieces.detach())
        path = self._traced(solved, start, pieces) if track_model else _Path.apply(start, pieces, self, solved)
        return _rows(path, keep)

    def momenta(self, start: Tensor, pieces: Tensor, last: Tensor, keep: Sequence[int] | None = None) -> Tensor:
        solved = self._solve(start.detach(), pieces.detach())
        return _rows(solved.momenta(torch.cat([torch.zeros_like(solved.path[1:]), last.detach()[None]])), keep)

    def _traced(self, solved: _Linearisation, start: Tensor, pieces: Tensor) -> Tensor:
        """The path with an ordinary graph. Each chord iteration from the solution makes one more derivative exact."""
        path = solved.path
        for _ in range(2):
            defects = self.stepper(self.t, self.dt, path[:-1], pieces) - path[1:]
            change = solved.response(start - path[0], defects)
            path = path + (change - change.detach())
        return limit_derivatives(path, 2, 'The parallel engine has two derivatives. Use engine="torchdiffeq" for more.')

    @torch.no_grad()
    def _solve(self, start: Tensor, pieces: Tensor) -> _Linearisation:
        pieces, last = pieces.clone(), self.last
        if self.expected is not None:
            guesses = [self.expected]
        elif last is not None:
            defects = (last.from_pieces * (pieces - last.pieces)[:, None]).sum(-1)
            guesses = [last.path + last.response(start - last.path[0], defects), last.path]
        else:
            guesses = [start.expand(self.steps + 1, -1)]
        self.expected = None
        solved = self._newton(slice(0, self.steps), start, pieces, guesses[0])
        if solved is None:
            path = self._in_halves(0, self.steps, start, pieces, guesses[-1])
            solved = self._linearise(slice(0, self.steps), path, pieces)[0]
            if not torch.isfinite(path[-1]).all():
                return solved
        self.last = solved
        return solved

    def _linearise(self, window: slice, path: Tensor, pieces: Tensor) -> tuple[_Linearisation, Tensor]:
        t, dt = self.t[window], self.dt[window]
        stepped, (from_states, from_pieces) = linearise(
            lambda y, piece: self.stepper(t, dt, y, piece), path[:-1], pieces[window], outputs=self.stepper.width
        )
        return _Linearisation(path, pieces, from_states[0], from_pieces, Recurrence(from_states)), stepped - path[1:]

    def _newton(self, window: slice, start: Tensor, pieces: Tensor, guess: Tensor) -> _Linearisation | None:
        """Solve the steps in `window`, or return None when the iteration does not contract."""
        path, previous = torch.cat([start[None], guess[1:]]), math.inf
        for iteration in range(_NEWTON_ITERATIONS):
            solved, defects = self._linearise(window, path, pieces)
            correction = solved.recurrence.solve(defects)
            path[1:] += correction
            low, high = path.aminmax(dim=0)
            floor = 8 * self.rounding * torch.maximum(-low, high) + torch.finfo(path.dtype).tiny
            moved = float((correction.abs().amax(0) / (self.tolerance * (high - low) + floor)).max())
            if not math.isfinite(moved):
                return None
            # On a sensitive path the corrections never vanish, but the defects do reach rounding.
            if moved <= 1 or bool((defects.abs() <= floor + solved.from_start.abs() @ floor).all()):
                return solved
            if moved > previous and iteration > 1:
                return None
            previous = 0.7 * moved
        return None

    def _in_halves(self, first: int, end: int, start: Tensor, pieces: Tensor, guess: Tensor) -> Tensor:
        """The path from grid point `first` to `end`, after Newton's method has failed on the whole of it."""
        if end - first <= 2 * _SEQUENTIAL_WINDOW:
            return torch.stack(march(self.stepper, self.times[first : end + 1], start, pieces[first:end], None))
        parts, middle = [start[None]], (first + end) // 2
        for low, high in ((first, middle), (middle, end)):
            start = parts[-1][-1]
            if not torch.isfinite(start).all():
                parts.append(start.expand(high - low, -1))
                continue
            solved = self._newton(slice(low, high), start, pieces, guess[low : high + 1] + (start - guess[low]))
            parts.append((self._in_halves(low, high, start, pieces, guess) if solved is None else solved.path)[1:])
        return torch.cat(parts)


def _rows(path: Tensor, keep: Sequence[int] | None) -> Tensor:
    if keep is None:
        return path
    return path[keep[0] : keep[0] + 1] if len(keep) == 1 else path[list(keep)]


class _Path(torch.autograd.Function):
    """A solved path, whose `backward` is one scan. For a second derivative it hands over to the traced path."""

    @staticmethod
    def forward(ctx: Any, start: Tensor, pieces: Tensor, engine: ParallelEngine, solved: _Linearisation) -> Tensor:
        ctx.engine, ctx.solved = engine, solved
        ctx.save_for_backward(start, pieces)
        return solved.path.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, Tensor, None, None]:
        if torch.is_grad_enabled():
            inputs = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in ctx.saved_tensors]
            by_start, by_pieces = pull_back(ctx.engine._traced(ctx.solved, *inputs), inputs, cotangent, create_graph=True)
            return by_start, by_pieces, None, None
        momenta = ctx.solved.momenta(cotangent)
        return momenta[0], (ctx.solved.from_pieces * momenta[1:, :, None]).sum(1), None, None
