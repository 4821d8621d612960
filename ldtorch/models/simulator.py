"""A model that is known only through the user's own time step, `x(t + dt) = step(t, x, dt, rng)`."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from ldtorch.binding.arguments import positive_number, to_tensor
from ldtorch.binding.batching import modules_of
from ldtorch.errors import InputError
from ldtorch.models.fingerprints import OwnFingerprints, Points, points_beside
from ldtorch.models.model import Model
from ldtorch.models.parts.flow import NO_GRADIENT, BlackBox
from ldtorch.models.parts.noise import Noise
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import Start
from ldtorch.models.periods import read_period
from ldtorch.models.system import System

_ARRAYS = ("numpy", "torch")
_TRIAL_STEP = 0.01
# A checkpoint knows a step by its results at this many times.
_MOMENTS = 8
# Two threads that borrowed them at once could leave them at the fixed seed.
_GLOBAL_GENERATORS = threading.RLock()


class Simulator(Model):
    """A black box: `step(t, x, dt, rng)` returns the state at `t + dt`, noise included. It needs no gradient.

    `t` and `dt` are floats. `x` is a copy, which may be changed in place, and must hold all that the step remembers.
    A call's `eps` does not reach the step, and only scales a multiplier. Paths are observed at the ends of steps.
    A seed repeats a run only if all noise is drawn from `rng`.

    Args:
        dt: the longest step, for calls that are given no `steps`.
        time_period: the time after which `step` repeats, if it depends on `t`. It is taken on trust.
        arrays: "numpy" for an array and a `numpy.random.Generator`, or "torch" for a tensor and a `torch.Generator`.
        batched: whether `x` is `(count, *state)` rather than one state. By default a few trial steps tell both.
    """

    def __init__(
        self,
        step: Callable[..., Any],
        dt: float | None = None,
        *,
        arrays: str | None = None,
        batched: bool | None = None,
        time_period: float | None = None,
    ) -> None:
        self.time_period = read_period(time_period)
        if not callable(step):
            raise InputError(f"step must be a function step(t, x, dt, rng), not {step!r:.60}.")
        if arrays is not None and arrays not in _ARRAYS:
            raise InputError(f'arrays must be "numpy" or "torch", not {arrays!r:.60}.')
        self.step, self.arrays = step, arrays
        self.batched = batched  # type: ignore[assignment]  # None leaves it to a probe
        self.dt = None if dt is None else positive_number(dt, "dt")

    def modules(self) -> list[nn.Module]:
        return modules_of(self.step)

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        if differentiable:
            raise InputError(NO_GRADIENT)
        with torch.no_grad():
            return System(StateSpace(start), _UsersStep(self, start.detach()), _HiddenNoise(1), Start(start.detach()))

    def __repr__(self) -> str:
        return f"Simulator(step={getattr(self.step, '__name__', type(self.step).__name__)})"


@dataclass(frozen=True)
class _Call:
    """One way to call the user's step, as a function of `(t, x, dt, seed)` on flat states `(count, size)`."""

    function: Callable[..., Any]
    shape: torch.Size
    arrays: str
    batched: bool

    def __call__(self, t: float, x: Tensor, dt: float, seed: int) -> Tensor:
        states = x.reshape(len(x), *self.shape).clone(memory_format=torch.contiguous_format)
        given, rng = self._arguments(states, seed)
        if self.batched:
            return self._checked(self.function(t, given, dt, rng), states).reshape(x.shape)
        for row in range(len(x)):
            value = self.function(t, given[row], dt, rng)
            # A conversion costs more than a small step, so what needs none is spared it.
            fits = type(value) is type(given) and value.shape == self.shape
            given[row] = value if fits else self._checked(value, states[row]).to(given.device)
        return torch.as_tensor(given, device=x.device).reshape(x.shape)

    def _arguments(self, states: Tensor, seed: int) -> tuple[Any, Any]:
        if self.arrays == "numpy":
            return states.cpu().numpy(), np.random.default_rng(seed)
        return states, torch.Generator(states.device).manual_seed(seed)

    def _checked(self, value: Any, like: Tensor) -> Tensor:
        try:
            after = to_tensor(value, like)
        except (TypeError, ValueError) as error:
            raise InputError(f"step must return the new state, but {error}.") from error
        if after.shape != like.shape and not (after.ndim == 0 and like.numel() == 1):
            raise InputError(
                f"step returned shape {tuple(after.shape)} for x of shape {tuple(like.shape)}. Return the new state."
            )
        return after.reshape(like.shape)


@contextlib.contextmanager
def _fixed_global_generators() -> Iterator[None]:
    with _GLOBAL_GENERATORS, torch.random.fork_rng(devices=[]):
        saved = np.random.get_state()
        try:
            np.random.seed(0)
            torch.default_generator.manual_seed(0)
            yield
        finally:
            np.random.set_state(saved)


class _HiddenNoise(Noise):
    """The noise inside a step. It counts as one control, which nothing can set."""

    def _refuse(self, *arguments: Tensor) -> NoReturn:
        raise InputError(NO_GRADIENT)

    push = cost = optimal_control = unpack = _refuse  # type: ignore[assignment]


class _UsersStep(BlackBox, OwnFingerprints):
    """The flow of a `Simulator`. Trial steps tell how to call it, and tell it from others."""

    def __init__(self, model: Simulator, start: Tensor) -> None:
        self.start, self.shape, self._dt = start.reshape(-1), start.shape, model.dt or _TRIAL_STEP
        # No axis of a state has this length, so code for one state cannot take the batch for one.
        self._trial = self.start.expand(next(n for n in range(5, 99) if n not in self.shape), -1)
        self._call = self._choose_call(model)
        super().__init__(self._call, model.dt)

    def _choose_call(self, model: Simulator) -> _Call:
        errors: list[Exception] = []
        for arrays in _ARRAYS if model.arrays is None else (model.arrays,):
            working = []
            for batched in (False, True) if model.batched is None else (model.batched,):
                call = _Call(model.step, self.shape, arrays, batched)
                try:
                    self._try(call, self._trial if batched else self._trial[:1])
                    working.append(call)
                except Exception as error:
                    error.add_note(f"This was a trial step with arrays={arrays!r} and batched={batched}.")
                    errors.append(error)
            if working:
                return working[-1] if len(working) == 1 or self._is_batched(*working) else working[0]
        # A wrong guess of ours fails with one of these. Any other kind is the step's own complaint.
        raise min(errors, key=lambda error: isinstance(error, (TypeError, AttributeError, IndexError)))

    def _try(self, call: _Call, x: Tensor, t: float = 0.0) -> Tensor:
        with _fixed_global_generators():  # a legacy step may draw from those, and trials must be comparable
            return call(t, x, self._dt, 0)

    def _is_batched(self, single: _Call, batch: _Call) -> bool:
        """Whether rows get their own noise and do not mix. Code for one state often runs on a batch, wrongly."""
        plain, moved = self._try(batch, self._trial), self._trial.clone()
        moved[[0, -2]] += 1e-3 * torch.where(self.start != 0, self.start, 1.0)
        same = (self._try(batch, moved) == plain).all(1)
        same[[0, -2]] = True
        if not same.all() or (plain[1:] == plain[:-1]).all(1).any():
            return False
        with contextlib.suppress(IndexError):
            if torch.allclose(self._try(single, moved[:1]), self._try(batch, moved[:1])):
                return True
        raise InputError("step runs on one state and on a batch, and the two disagree. Say batched=True or False.")

    def sample_points(self) -> Points:
        return points_beside(self.start, 1)

    def fingerprint(self) -> list[Tensor]:
        return [self.start, self._steps_at([0.0])]

    def time_profile(self, horizon: float) -> Tensor | None:
        return self._steps_at([horizon * n / _MOMENTS for n in range(1, _MOMENTS)]) if horizon < math.inf else None

    def readings(self, t: Tensor, x: Tensor) -> list[Tensor]:
        if not self._repeats:
            return []
        return [
            torch.cat([self._try(self._call, row[None], time) - row for time, row in zip(t.tolist(), x, strict=True)])
        ]

    @cached_property
    def _repeats(self) -> bool:
        return len(self._steps_at([0.0])) > 0

    def _steps_at(self, times: list[float]) -> Tensor:
        """A trial step at each of `times`, or nothing if they do not repeat: the step may have its own generator."""
        first, second = (torch.cat([self._try(self._call, self._trial[:2], t) for t in times]) for _ in range(2))
        return first if torch.equal(first, second) else first[:0]
