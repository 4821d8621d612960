"""The time-parallel engine: Newton's method on all steps at once, from the last path."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import limit_derivatives, pull_back
from ldtorch.numerics.linear.scan import Recurrence
from ldtorch.rollout.engines.engine import Engine
from ldtorch.rollout.engines.jacobians import AffineSteps, affine_steps
from ldtorch.rollout.engines.sequential import march
from ldtorch.rollout.steppers.pieces import interpolate
from ldtorch.rollout.steppers.stepper import Stepper

_NEWTON_ITERATIONS = 10
# A correction beyond this share of the path's range, for defects at rounding, is amplified noise and is dropped.
_NEARLY = 1e-2
# On a window this short, stepping through it costs no more than Newton's attempts.
_SEQUENTIAL_WINDOW = 16


@dataclass(frozen=True)
class _Linearisation:
    """A path, with the affine steps around `path − correction` from which it was found."""

    path: Tensor
    pieces: Tensor
    steps: AffineSteps
    recurrence: Recurrence
    correction: Tensor
    accuracy: float = math.inf
    """The relative size of the last correction, once the path has settled."""

    def response(self, start: Tensor, defects: Tensor) -> Tensor:
        """The change of the path, to first order, for a change of the start and a defect in each step."""
        forcing = torch.cat([defects[:1] + self.steps.from_states[0] @ start, defects[1:]])
        return torch.cat([start[None], self.recurrence.solve(forcing)])

    def uncorrected(self, path: Tensor) -> "_Linearisation":
        return replace(self, path=path, correction=torch.zeros_like(path))

    def is_for(self, start: Tensor, pieces: Tensor) -> bool:
        return torch.equal(pieces, self.pieces) and torch.equal(start, self.path[0])

    def predict(self, start: Tensor, pieces: Tensor) -> tuple[Tensor, Tensor | None]:
        """The path and inner stages for another start and control, to first order."""
        change = pieces - self.pieces
        moved = self.response(start - self.path[0], (self.steps.from_pieces * change[:, None]).sum(-1))
        return self.path + moved, self.steps.stage_offsets((self.correction + moved)[:-1], change)

    def momenta(self, cotangent: Tensor) -> Tensor:
        later = self.recurrence.solve_transposed(cotangent[1:])
        return torch.cat([cotangent[:1] + later[:1] @ self.steps.from_states[0], later])


class ParallelEngine(Engine):
    """One batched step with its Jacobians and one scan of the affine maps, repeated until the path stops moving.

    Where Newton's method does not contract it halves the window, down to stepping through it with torchdiffeq.
    """

    name = "parallel"

    def __init__(self, stepper: Stepper, times: Tensor) -> None:
        super().__init__(stepper, times)
        self.t, self.dt = times[:-1], times.diff()
        self.rounding = torch.finfo(times.dtype).eps
        self.tolerance = self.rounding**0.75
        self.iterations: int | None = None
        self.expected: Tensor | None = None

    @contextmanager
    def relaxed(self, tolerance: float, iterations: int | None = None) -> Iterator[None]:
        before = self.tolerance, self.iterations
        self.tolerance, self.iterations = max(tolerance, self.tolerance), iterations
        try:
            yield
        finally:
            self.tolerance, self.iterations = before

    def expect(self, times: Tensor, states: Tensor) -> None:
        self.expected = interpolate(states, times, self.times)

    def forget(self) -> None:
        if isinstance(self.trace, _Linearisation):
            self.trace = replace(self.trace, accuracy=math.inf)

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
        pieces, whole, offsets = pieces.clone(), slice(0, self.steps), None
        if self.expected is not None:
            guess = fallback = self.expected
        elif isinstance(self.trace, _Linearisation):
            if self.trace.accuracy <= self.tolerance and self.trace.is_for(start, pieces):
                self.settled = True
                return self.trace
            (guess, offsets), fallback = self.trace.predict(start, pieces), self.trace.path
        else:
            guess = fallback = start.expand(self.steps + 1, -1)
        self.expected = None
        solved, self.settled = self._newton(whole, start, pieces, guess, offsets)
        if not self.settled and self.iterations is None:
            path = self._in_halves(0, self.steps, start, pieces, fallback)
            # Rounding must not move a path that is already exact, however sensitive it is.
            solved = self._iterate(whole, path, pieces, None).uncorrected(path)
            self.settled = True
        if math.isfinite(solved.path[-1].sum()):
            self.trace = solved
        return solved

    def _iterate(self, window: slice, path: Tensor, pieces: Tensor, offsets: Tensor | None) -> _Linearisation:
        steps = affine_steps(self.stepper, self.t[window], self.dt[window], path[:-1], pieces[window], offsets)
        recurrence = Recurrence(steps.from_states)
        correction = torch.nn.functional.pad(recurrence.solve(steps.stepped - path[1:]), (0, 0, 1, 0))
        return _Linearisation(path + correction, pieces, steps, recurrence, correction)

    def _newton(
        self, window: slice, start: Tensor, pieces: Tensor, guess: Tensor, offsets: Tensor | None = None
    ) -> tuple[_Linearisation, bool]:
        """Iterate on the steps in `window`, and tell whether they settled."""
        path, previous = torch.cat([start[None], guess[1:]]), math.inf
        for iteration in range(self.iterations or _NEWTON_ITERATIONS):
            solved = self._iterate(window, path, pieces, offsets)
            new_offsets = solved.steps.stage_offsets(solved.correction[:-1], torch.zeros_like(pieces[window]))
            stage_change = 0 if offsets is None or new_offsets is None else (new_offsets - offsets).abs().amax(0)
            low, high = solved.path.aminmax(dim=0)
            floor = 8 * self.rounding * torch.maximum(-low, high) + torch.finfo(path.dtype).tiny
            # A coordinate inherits its neighbours' rounding. The cap keeps a diverging iterate from excusing itself.
            inherited = solved.steps.from_states[-1].abs().clamp(max=1) @ floor
            allowed = self.tolerance * (high - low) + floor + inherited
            moved = float(((solved.correction[1:].abs() + stage_change) / allowed).max())
            if moved <= 1:
                return replace(solved, accuracy=moved * self.tolerance), True
            if math.isfinite(moved) and self._is_at_rounding(path, solved.steps, stage_change):
                return solved if moved * self.tolerance < _NEARLY else solved.uncorrected(path), True
            if not math.isfinite(moved) or (moved > previous and iteration > 1):
                break
            path, offsets, previous = solved.path, new_offsets, 0.7 * moved
        return solved, False

    def _is_at_rounding(self, path: Tensor, steps: AffineSteps, stage_change: Tensor | int) -> bool:
        """On a sensitive path the corrections never vanish, but the defects of its steps do reach rounding."""
        size = path.abs().cummax(0).values[1:]
        size = size + (steps.from_states.abs() * size[:, None]).sum(-1)
        return bool(((steps.stepped - path[1:]).abs() + stage_change <= 8 * self.rounding * size).all())

    def _in_halves(self, first: int, end: int, start: Tensor, pieces: Tensor, guess: Tensor) -> Tensor:
        """The path from grid point `first` to `end`, after Newton's method has failed on the whole of it."""
        if end - first <= _SEQUENTIAL_WINDOW:
            return torch.stack(march(self.stepper, self.times[first : end + 1], start, pieces[first:end], None))
        parts, middle = [start[None]], (first + end) // 2
        for low, high in ((first, middle), (middle, end)):
            start = parts[-1][-1]
            if not torch.isfinite(start).all():
                parts.append(start.expand(high - low, -1))
                continue
            solved, settled = self._newton(slice(low, high), start, pieces, guess[low : high + 1] + start - guess[low])
            parts.append((solved.path if settled else self._in_halves(low, high, start, pieces, guess))[1:])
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
            by_start, by_pieces = pull_back(
                ctx.engine._traced(ctx.solved, *inputs), inputs, cotangent, create_graph=True
            )
            return by_start, by_pieces, None, None
        momenta = ctx.solved.momenta(cotangent)
        return momenta[0], (ctx.solved.steps.from_pieces * momenta[1:, :, None]).sum(1), None, None
