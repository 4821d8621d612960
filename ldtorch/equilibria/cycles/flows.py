"""The noiseless flow from many states at once, in adaptive steps, since an oscillator may spike."""

from contextlib import suppress

import torch
from torch import Tensor

from ldtorch.equilibria.linear import drift_jacobian
from ldtorch.equilibria.units import path_scales, state_sizes
from ldtorch.models.system import System
from ldtorch.numerics.linear.interpolation import few

# The accuracy of a step. Newton's method polishes what the flow has found.
_RTOL = 1e-5
# The flow is brought to a halt beyond so many units from where it began, or a state that blows up would stall the rest.
_REACH = 10.0


class _Enough(Exception):
    pass


def spans_of(system: System, states: Tensor) -> Tensor:
    """A positive size for each coordinate, by which to measure distances among `states` `(n, size)`."""
    spans = path_scales(system, states.amax(0) - states.amin(0), few(states))
    # A coordinate that hardly differs among them still moves as far as the others drive it, as a velocity does.
    coupling = drift_jacobian(system, few(states))[1].nan_to_num(0, 0, 0).abs().mean(0)
    driven = coupling @ spans / (2 * torch.linalg.eigvals(coupling).abs().max())
    spans = torch.maximum(
        spans.fmax(driven.nan_to_num(0, 0, 0)), torch.finfo(spans.dtype).eps ** 0.5 * state_sizes(system, states)
    )
    return spans.where(spans > 0, 1.0)


def follow(
    system: System,
    t: Tensor,
    x: Tensor,
    span: float,
    units: Tensor,
    *,
    steps: int,
    sign: int = 1,
    origin: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The time elapsed and the states `(n, rows, size)` from `x` at the times `t`, for `span` or so many `steps`.

    With `sign` −1 the flow runs backwards. It halts far from `origin`. With none, it ends once all are far from `x`.
    """
    from torchdiffeq import odeint  # it imports SciPy, which `import ldtorch` should not wait for

    times, moves = list[Tensor](), list[Tensor]()
    bounded = x.new_tensor([(index not in system.space.wrap) / _REACH for index in range(system.size)])

    away = 0 if origin is None else (x - origin) / units

    def velocity(elapsed: Tensor, move: Tensor) -> Tensor:
        drift = system.drift(t + sign * elapsed, torch.addcmul(x, move, units)).nan_to_num(0, 0, 0)
        return drift / ((sign + sign * ((away + move) * bounded).square().sum(-1, keepdim=True) ** 8) * units)

    def record(elapsed: Tensor, move: Tensor, dt: Tensor) -> None:
        # While a state is held back the forcing moves on, and may put it into another basin.
        if origin is None and len(times) > 1 and ((move * bounded).norm(dim=-1) > 0.5).all():
            raise _Enough
        times.append(elapsed.to(x))
        moves.append(move)
        if len(times) > steps:
            raise _Enough

    velocity.callback_accept_step = record  # type: ignore[attr-defined]
    options = {"norm": lambda error: error.abs().max(), "max_step": (system.time_period or 4 * span) / 4}
    with suppress(_Enough), torch.no_grad():
        ends = x.new_tensor([0.0, span])
        moves.append(odeint(velocity, torch.zeros_like(x), ends, rtol=_RTOL, atol=_RTOL, options=options)[-1])
        times.append(ends[-1])
    return torch.stack(times), x + torch.stack(moves) * units
