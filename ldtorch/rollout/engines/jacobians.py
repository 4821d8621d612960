"""All steps of a path at once, as affine maps around a guess of it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.linear.scan import Recurrence
from ldtorch.numerics.rows import Rows
from ldtorch.rollout.steppers.stepper import RungeKutta, Stepper
from ldtorch.tuning import tuning


@dataclass(frozen=True, eq=False)
class AffineSteps(Rows):
    """`step(y + δy, piece + δp) ≈ stepped + from_states δy + from_pieces δp`, with leading axes `(rows, steps)`.

    `stages` `(rows, steps, 3, width, width + 2m + 1)` gives the inner stages, less `y + δy`, as a map of `(δy, δp, 1)`.
    """

    stepped: Tensor
    from_states: Tensor
    from_pieces: Tensor
    stages: Tensor | None = None

    @cached_property
    def recurrence(self) -> Recurrence:
        return Recurrence(self.from_states)

    def stage_offsets(self, state_change: Tensor, piece_change: Tensor) -> Tensor | None:
        """The inner stages `(rows, steps, 3, width)`, less each step's first state, after these changes."""
        if self.stages is None:
            return None
        change = torch.cat([state_change, piece_change, torch.ones_like(state_change[..., :1])], -1)
        return (self.stages * change[:, :, None, None]).sum(-1)


def affine_steps(
    stepper: Stepper, times: Tensor, y: Tensor, pieces: Tensor, offsets: Tensor | None, by_stages: bool
) -> AffineSteps:
    """Linearise the steps from the states `y`. `offsets` is a guess of the inner stages, or None to compute them.

    A start may lie where a derivative is infinite, as a square root's is at zero. It does not move, so that is dropped.
    """
    shape, flat = y.shape[:2], [each.flatten(0, 1) for each in (times[:, :-1], times.diff(), y, pieces)]
    if by_stages and type(stepper) is RungeKutta:
        parts = _by_stages(stepper, shape, flat, None if offsets is None else offsets.movedim(2, 0).flatten(1, 2))
    else:
        chunks = [
            _whole(stepper, *chunk)
            for chunk in zip(*(each.split(tuning(y.device).cache // 2) for each in flat), strict=True)
        ]
        parts = [torch.cat(part) for part in zip(*chunks, strict=True)]
        parts[1].unflatten(0, shape)[:, 0].nan_to_num_(0, 0, 0)
    return AffineSteps(*(part.unflatten(0, shape) for part in parts))


def _whole(stepper: Stepper, t: Tensor, dt: Tensor, y: Tensor, pieces: Tensor) -> list[Tensor]:
    stepped, jacobians = linearise(lambda state, piece: stepper(t, dt, state, piece), y, pieces, outputs=y.shape[1])
    return [stepped, *jacobians]


def _by_stages(stepper: RungeKutta, shape: torch.Size, flat: list[Tensor], offsets: Tensor | None) -> list[Tensor]:
    """Treat the stages as unknowns too, so that the user's functions are called once rather than four times over."""
    t, dt, y, pieces = flat
    (steps, width), (nodes, tilts, tableau) = y.shape, stepper.butcher
    mean, slope = pieces.tensor_split(2, -1)
    times, controls = torch.addcmul(t, nodes, dt), torch.addcmul(mean, tilts, slope)
    if offsets is None:
        offsets = _exact_offsets(stepper, times, dt, y, controls, tableau)
    offsets = torch.cat([torch.zeros_like(offsets[:1]), offsets])
    flat_times = times.view(-1)
    slopes, jacobians = linearise(
        lambda state, u: stepper.slope(flat_times, state, u),
        (y + offsets).flatten(0, 1),
        controls.flatten(0, 1),
        outputs=width,
    )
    jacobians[0] = jacobians[0].clone() if 0 in jacobians[0].stride() else jacobians[0]
    by_state, by_control = (jacobian.unflatten(0, (4, steps)) for jacobian in jacobians)
    by_state.unflatten(1, shape)[:, :, 0].nan_to_num_(0, 0, 0)
    constant = slopes.reshape(4, steps, width) - (by_state * offsets[:, :, None]).sum(-1)
    direct = (
        torch.cat([by_state, by_control, tilts[..., None] * by_control, constant[..., None]], -1) * dt[:, None, None]
    )
    coupling = direct[..., :width].clone()
    # Each stage's increment is its direct part plus its response to the earlier increments.
    moves = torch.empty_like(direct)
    for stage in range(4):
        if stage:
            direct[stage].baddbmm_(coupling[stage], moves[stage - 1])
        torch.mv(direct[: stage + 1].flatten(1).T, tableau[stage, : stage + 1], out=moves[stage].view(-1))
    whole = moves[3]
    from_states = whole[..., :width] + torch.eye(width, dtype=y.dtype, device=y.device)
    return [y + whole[..., -1], from_states, whole[..., width:-1], moves[:3].transpose(0, 1)]


def _exact_offsets(
    stepper: RungeKutta, times: Tensor, dt: Tensor, y: Tensor, controls: Tensor, tableau: Tensor
) -> Tensor:
    increments, offsets = [], [torch.zeros_like(y)]
    for stage in range(3):
        increments.append(dt[:, None] * stepper.slope(times[stage], y + offsets[-1], controls[stage]))
        offsets.append(torch.stack(increments, -1) @ tableau[stage, : stage + 1])
    return torch.stack(offsets[1:])
