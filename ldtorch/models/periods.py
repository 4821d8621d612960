"""What a model is said to repeat in, the time or an angle, and the check that it does."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.errors import InputError
from ldtorch.models.fingerprints import sample_points
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.system import System

# A period given to five digits changes the model by less than this share of what it varies by within the period.
_MISMATCH = 1e-3
_PHASES = 16


def read_period(time_period: Any) -> float | None:
    """The argument `time_period`."""
    return None if time_period is None else positive_number(time_period, "time_period")


def read_wrap(wrap: Any) -> dict[int, float]:
    """The argument `wrap`."""
    if not (wrap is None or isinstance(wrap, Mapping)):
        raise InputError(f"wrap must give each angle's coordinate its period, as {{0: 2 * math.pi}}, not {wrap!r:.60}.")
    return {
        whole_number(index, "A coordinate in wrap", least=0): positive_number(period, f"wrap[{index}]")
        for index, period in (wrap or {}).items()
    }


@torch.no_grad()
def with_periods(system: System, time_period: float | None, wrap: Mapping[int, float]) -> System:
    """The `system` with those periods, if it has them."""
    if isinstance(system.flow, BlackBox):
        return replace(system, time_period=time_period)
    for index, period in wrap.items():
        if index >= system.size:
            raise InputError(f"wrap names the coordinate {index}, but a state has {system.size}, counted from 0.")
        turn = torch.zeros_like(system.start)
        turn[index] = period
        if not _repeats(system, 0.0, turn):
            raise InputError(
                f"wrap says that coordinate {index} is an angle of period {period:g}, but the drift or the noise "
                "changes when that is added to it. Give the period to five digits at least."
            )
    system.space.wrap = wrap
    if time_period is None or not system.time_dependent:
        return system
    if not _repeats(system, time_period, torch.zeros_like(system.start)):
        raise InputError(
            f"The model does not have time_period={time_period:g}: its drift or noise changes when that is added to "
            "the time. For cos(ωt) the period is 2π/ω. Give it to five digits at least."
        )
    return replace(system, time_period=time_period)


def _repeats(system: System, time: float, turn: Tensor) -> bool:
    _, x, u = (value.expand(2 * _PHASES, *value.shape) for value in sample_points(system))
    shares = (torch.arange(2 * _PHASES, device=x.device).to(x) + 0.5**0.5)[:, None] / _PHASES
    t = (shares * time).expand(x.shape[:-1])
    t = t.round() if system.is_discrete else t
    first, second = system.velocity(t, x + shares[..., None] * turn, u).nan_to_num(0, 0, 0).chunk(2)
    allowed = _MISMATCH * (first.amax(0) - first.amin(0)) + 100 * torch.finfo(x.dtype).eps * first.abs().max()
    return bool(((first - second).abs().amax(0) <= allowed).all())
