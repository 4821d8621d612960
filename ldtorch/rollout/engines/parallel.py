"""The time-parallel engine: Newton's method on `y[n+1] = step(y[n], piece[n])` for all `n` at once.

Each iteration is one batched step with its Jacobians, and one scan of those affine maps (Lim et al., "Parallelizing
non-linear sequential models over the sequence length", 2024).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.numerics.derivatives import limit_derivatives, pull_back
from ldtorch.numerics.rows import Array, Rows, on_host, placed, project, put, take
from ldtorch.rollout.engines.engine import EXACT, Accuracy, Engine, Trace, Warm
from ldtorch.rollout.engines.jacobians import AffineSteps, affine_steps
from ldtorch.rollout.engines.sequential import march
from ldtorch.tuning import tuning

_NEWTON_ITERATIONS = 10
# A correction beyond this share of the path's range, for defects at rounding, is amplified noise and is dropped.
_NEARLY = 1e-2
# On a window this short, stepping through it costs no more than Newton's attempts.
_SEQUENTIAL_WINDOW = 16


@dataclass(frozen=True, eq=False)
class Linearisation(Warm):
    """Paths, with the affine steps around `path − correction` from which they were found."""

    pieces: Tensor
    steps: AffineSteps
    correction: Tensor
    settled: Array
    error: Array
    """The relative size of the last correction, if that is why the path has settled."""

    def response(self, start: Tensor, defects: Tensor) -> Tensor:
        """The change of the paths, to first order, for a change of the starts and a defect in each step."""
        start, (first, later) = start.unsqueeze(1), defects.tensor_split([1], 1)
        forcing = torch.cat([torch.baddbmm(first, start, self.steps.from_states[:, 0].mT), later], 1)
        return torch.cat([start, self.steps.recurrence.solve(forcing)], 1)

    def predict(self, start: Tensor, pieces: Tensor) -> tuple[Tensor, Tensor | None]:
        """The paths and inner stages for other starts and controls, to first order."""
        change = pieces - self.pieces
        moved = self.response(start - self.path[:, 0], (self.steps.from_pieces * change[:, :, None]).sum(-1))
        return self.path + moved, self.steps.stage_offsets((self.correction + moved)[:, :-1], change)

    def momenta(self, cotangent: Tensor) -> Tensor:
        later = self.steps.recurrence.solve_transposed(cotangent[:, 1:])
        return torch.cat([torch.baddbmm(cotangent[:, :1], later[:, :1], self.steps.from_states[:, 0]), later], 1)

    def doubted(self) -> "Linearisation":
        return replace(self, error=np.full(len(self), np.inf))


@dataclass(frozen=True, eq=False)
class _Window(Rows):
    """A stretch of each row's grid, with its control and the accuracy that is wanted."""

    times: Tensor
    pieces: Tensor
    tolerance: Array
    by_stages: Array
    """Whether the inner stages are unknowns too. That saves operations, and costs arithmetic."""

    def between(self, first: int, end: int) -> "_Window":
        return _Window(self.times[:, first : end + 1], self.pieces[:, first:end], self.tolerance, self.by_stages)


class ParallelEngine(Engine):
    """Where Newton's method does not contract it halves the window, down to stepping through it with torchdiffeq."""

    name = "parallel"

    def run(
        self,
        start: Tensor,
        pieces: Tensor,
        keep: Sequence[int] | None = None,
        warm: Warm | None = None,
        accuracy: Accuracy = EXACT,
        track_model: bool = False,
    ) -> Trace:
        has_rows = start.ndim == 2
        start, pieces = (start, pieces) if has_rows else (start[None], pieces[None])
        solved = self._solve(start.detach(), pieces.detach(), warm, accuracy)
        path = self._traced(solved, start, pieces) if track_model else _Path.apply(start, pieces, self, solved)
        return Trace(_kept(path, keep, has_rows), solved, solved.settled)

    def momenta(
        self, start: Tensor, pieces: Tensor, last: Tensor, keep: Sequence[int] | None = None, warm: Warm | None = None
    ) -> Tensor:
        has_rows = start.ndim == 2
        start, pieces, last = (each.detach() if has_rows else each.detach()[None] for each in (start, pieces, last))
        momenta = self._solve(start, pieces, warm, EXACT).momenta(pad(last[:, None], (0, 0, self.steps, 0)))
        return _kept(momenta, keep, has_rows)

    def _traced(self, solved: Linearisation, start: Tensor, pieces: Tensor) -> Tensor:
        """The paths with an ordinary graph. Each chord iteration from the solution makes one more derivative exact."""
        path = solved.path
        for _ in range(2):
            defects = self.stepper(self.times[..., :-1], self.times.diff(), path[:, :-1], pieces) - path[:, 1:]
            change = solved.response(start - path[:, 0], defects)
            path = path + (change - change.detach())
        return limit_derivatives(path, 2, 'The parallel engine has two derivatives. Use engine="torchdiffeq" for more.')

    @torch.no_grad()
    def _solve(self, start: Tensor, pieces: Tensor, warm: Warm | None, accuracy: Accuracy) -> Linearisation:
        tolerance = np.maximum(accuracy.tolerance, np.full(len(start), torch.finfo(start.dtype).eps ** 0.75))
        by_stages, offsets = 2 * len(start) * self.steps <= tuning(start.device).dispatch, None
        guess = fallback = start[:, None].expand(-1, self.steps + 1, -1) if warm is None else warm.path
        if isinstance(warm, Linearisation):
            may_be_known = accuracy.iterations is None and (warm.error <= tolerance).all()  # a trial has moved
            if may_be_known and (pieces == warm.pieces).all() & (start == warm.path[:, 0]).all():
                return warm
            (guess, offsets), by_stages = warm.predict(start, pieces), warm.steps.stages is not None
        window = _Window(self.times.expand(len(start), -1), pieces, tolerance, np.full(len(start), by_stages))
        path = torch.cat([start[:, None], guess[:, 1:]], 1)
        solved = self._newton(window, path, offsets, accuracy.iterations or _NEWTON_ITERATIONS)
        if accuracy.iterations is not None or not (failed := ~solved.settled).any():
            return solved
        path = self._in_halves(window[failed], take(start, failed), take(fallback, failed))
        # Rounding must not move a path that is already exact, however sensitive it is.
        steps, count = self._steps(window[failed], path, None), len(path)
        exact = Linearisation(
            path, take(pieces, failed), steps, torch.zeros_like(path), np.ones(count, bool), np.full(count, np.inf)
        )
        return solved.put(failed, exact)

    def _steps(self, window: _Window, path: Tensor, offsets: Tensor | None) -> AffineSteps:
        return affine_steps(self.stepper, window.times, path[:, :-1], window.pieces, offsets, window.by_stages[0])

    def _newton(
        self, window: _Window, path: Tensor, offsets: Tensor | None, iterations: int, history: tuple[Array, ...] = ()
    ) -> Linearisation:
        """One iteration, and up to `iterations` for the rows that contract. `history` holds their earlier moves."""
        steps = self._steps(window, path, offsets)
        correction = pad(steps.recurrence.solve(defects := steps.stepped - path[:, 1:]), (0, 0, 1, 0))
        better, new_offsets = (
            path + correction,
            steps.stage_offsets(correction[:, :-1], torch.zeros_like(window.pieces)),
        )
        stage_change = 0 if offsets is None or new_offsets is None else (new_offsets - offsets).abs().amax(2)
        (low, high), precision = better.aminmax(dim=1), torch.finfo(path.dtype)
        floor = 8 * precision.eps * torch.maximum(-low, high) + precision.tiny
        # A coordinate inherits its neighbours' rounding. The cap keeps a diverging iterate from excusing itself.
        floor = floor + project(steps.from_states[:, -1].abs().clamp(max=1), floor)
        allowed = torch.addcmul(floor, placed(window.tolerance[:, None], floor), high - low)
        moves = (correction[:, 1:].abs() + stage_change) / allowed[:, None]
        moved, defect, rounding = on_host(moves.amax((1, 2)), torch.linalg.vector_norm(defects, np.inf, (1, 2)), floor)
        settled, error = moved <= 1, moved * window.tolerance
        going = np.isfinite(moved) & ~settled
        if (going & (defect * precision.eps**0.5 <= rounding.max(1))).any():
            at_rounding = going & _is_at_rounding(path, steps, stage_change)
            if (is_noise := at_rounding & (error >= _NEARLY)).any():
                correction = correction.masked_fill(placed(is_noise[:, None, None], path), 0)
                better = path + correction
            settled, going = settled | at_rounding, going & ~at_rounding
        solved = Linearisation(better, window.pieces, steps, correction, settled, np.where(moved <= 1, error, np.inf))
        going &= len(history) + 1 < iterations and (len(history) < 2 or moved <= 0.7 * history[-1])
        if not going.any():
            return solved
        history = tuple(earlier[going] for earlier in (*history, moved))
        return solved.put(
            going, self._newton(window[going], take(better, going), take(new_offsets, going), iterations, history)
        )

    def _in_halves(self, window: _Window, start: Tensor, guess: Tensor) -> Tensor:
        """The paths over a window on which Newton's method has failed."""
        count = window.pieces.shape[1]
        if count <= _SEQUENTIAL_WINDOW:
            times, first, pieces = (each.squeeze(0) for each in (window.times, start, window.pieces))
            states = march(self.stepper, times.t(), first, pieces.movedim(-2, 0), None)
            return torch.stack(states, -2).view(len(start), count + 1, -1)
        parts = [start[:, None]]
        for low, high in ((0, count // 2), (count // 2, count)):
            half, start, near = window.between(low, high), parts[-1][:, -1], guess[:, low : high + 1]
            path = start[:, None] + (near - near[:, :1]).nan_to_num(0, 0, 0)
            if (is_finite := np.isfinite(on_host(start.sum(1))[0])).any():
                solved = self._newton(half, path, None, _NEWTON_ITERATIONS)
                path = solved.path
                if (failed := is_finite & ~solved.settled).any():
                    path = put(path, failed, self._in_halves(half[failed], take(start, failed), take(near, failed)))
            parts.append(path[:, 1:])
        return torch.cat(parts, 1)


def _is_at_rounding(path: Tensor, steps: AffineSteps, stage_change: Tensor | int) -> Array:
    """On a sensitive path the corrections never vanish, but the defects of its steps do reach rounding."""
    size = path.abs().cummax(1).values[:, 1:]
    size = size + (steps.from_states.abs() * size[:, :, None]).sum(-1)
    excess = (steps.stepped - path[:, 1:]).abs() + stage_change - 8 * torch.finfo(path.dtype).eps * size
    return on_host(excess.amax((1, 2)))[0] <= 0


def _kept(paths: Tensor, keep: Sequence[int] | None, has_rows: bool) -> Tensor:
    points = slice(None) if keep is None else slice(keep[0], keep[0] + 1) if len(keep) == 1 else list(keep)
    return paths[:, points] if has_rows else paths[:, points].squeeze(0)


class _Path(torch.autograd.Function):
    """Solved paths, whose `backward` is one scan. For a second derivative it hands over to the traced paths."""

    @staticmethod
    def forward(ctx: Any, start: Tensor, pieces: Tensor, engine: ParallelEngine, solved: Linearisation) -> Tensor:
        ctx.engine, ctx.solved = engine, solved
        ctx.save_for_backward(start, pieces)
        return solved.path.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, Tensor, None, None]:
        if torch.is_grad_enabled():
            inputs = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in ctx.saved_tensors]
            traced = ctx.engine._traced(ctx.solved, *inputs)
            by_start, by_pieces = pull_back(traced, inputs, cotangent, create_graph=True)
            return by_start, by_pieces, None, None
        momenta = ctx.solved.momenta(cotangent)
        return momenta[:, 0], (ctx.solved.steps.from_pieces * momenta[:, 1:, :, None]).sum(2), None, None
