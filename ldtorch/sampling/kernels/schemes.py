"""One step of `dX = b dt + √ε σ dW`, under a noise `u = √ε ΔW/dt` that is held constant (Kloeden and Platen, 1992).

A scheme serves twice. Driven by white noise it is the sampler's Markov chain, and driven by a control it is the
skeleton whose instanton guides that chain.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ldtorch.models.system import System
from ldtorch.rollout.choice import Scheme
from ldtorch.rollout.steppers.exponential import exponential_euler
from ldtorch.rollout.steppers.stepper import Integrand, Step, Stepper
from ldtorch.sampling.streams import Stream

Motion = Callable[..., Tensor]
"""`(t, x, u, *extras) ↦ x(t + dt)` under the noise `u = √ε ΔW/dt`. Without `extras` it is the skeleton's step."""


class WeakScheme(Stepper):
    """A stepper that reads only the mean of a piece of control. `ito` makes the integrals left-point sums."""

    def __init__(
        self, system: System, eps: float, ito: bool, integrand: Integrand | None = None, integrals: int = 0
    ) -> None:
        super().__init__(system, integrand, integrals)
        self.eps, self.ito = eps, ito

    @abstractmethod
    def motion(self, dt: Tensor) -> Motion:
        """The step of length `dt`, with whatever depends on that alone worked out."""

    @property
    def extras(self) -> int:
        """How many random signs a step needs besides the increments. No tilt acts on them."""
        return self.system.controls * (self.order > 1 and not self.system.noise.additive)

    def draw_extras(self, count: int, stream: Stream) -> tuple[Tensor, ...]:
        return (1 - 2 * (stream.increments(count, self.extras) < 0).to(stream.dtype),) if self.extras else ()

    def integral(self, t: Tensor, dt: Tensor, x: Tensor, after: Tensor, u: Tensor) -> Tensor:
        """The integrand over the step from `x` to `after`."""
        assert self.integrand is not None
        if self.ito:
            return dt[..., None] * self.integrand(t, x, u)
        return dt[..., None] / 2 * (self.integrand(t, x, u) + self.integrand(t + dt, after, u))

    def __call__(self, t: Tensor, dt: Tensor, y: Tensor, piece: Tensor) -> Tensor:
        return self._step(self.motion(dt), t, dt, y, piece)

    def along(self, times: Tensor) -> Iterator[Step]:
        dt = (times[-1] - times[0]) / max(len(times) - 1, 1)
        if ((times.diff() - dt).abs() > 4 * torch.finfo(dt.dtype).eps * times.abs().max()).any():
            return super().along(times)
        step = self.evenly(dt)
        return (partial(step, t) for t in times[:-1])

    def evenly(self, dt: Tensor) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
        motion = self.motion(dt)
        return lambda t, y, piece: self._step(motion, t, dt, y, piece)

    def _step(self, motion: Motion, t: Tensor, dt: Tensor, y: Tensor, piece: Tensor) -> Tensor:
        u = piece[..., : self.system.controls]
        if self.integrand is None:
            return motion(t, y, u)
        x, integrals = y[..., : self.system.size], y[..., self.system.size :]
        after = motion(t, x, u)
        return torch.cat([after, integrals + self.integral(t, dt, x, after, u)], -1)


class Euler(WeakScheme):
    """The Euler–Maruyama scheme."""

    order = 1

    def motion(self, dt: Tensor) -> Motion:
        return lambda t, x, u: torch.addcmul(x, self.system.velocity(t, x, u), dt[..., None])


class ExponentialEuler(WeakScheme):
    """Euler's step with the stiff linear part solved exactly. A linear model gets its exact variance at any step."""

    order = 1

    def motion(self, dt: Tensor) -> Motion:
        assert self.system.flow.stiff is not None
        return exponential_euler(self.system.flow.stiff, dt)


class ExponentialHeun(ExponentialEuler):
    """That step, corrected by the change of the nonlinear term over it. It is of second order for additive noise."""

    order = 2

    def motion(self, dt: Tensor) -> Motion:
        predict, stiff = super().motion(dt), self.system.flow.stiff
        assert stiff is not None
        if not stiff.terms:
            return predict
        response = (stiff.stepping * dt).phi(2)[2] * dt

        def step(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
            predicted = predict(t, x, u)
            return predicted + response(stiff.remainder(t + dt, predicted) - stiff.remainder(t, x))

        return step


class Platen(WeakScheme):
    """A derivative-free scheme of weak order two, after Platen. For additive noise it is Heun's method.

    Multiplicative noise is evaluated at two supporting points for each of its `m` columns, so a step costs `O(m)`.
    """

    order = 2

    def motion(self, dt: Tensor) -> Motion:
        return partial(self._move, dt)

    def _move(self, dt: Tensor, t: Tensor, x: Tensor, u: Tensor, *extras: Tensor) -> Tensor:
        system, h = self.system, dt[..., None]
        drift, noise = system.drift(t, x), system.noise.push(t, x, u)
        centre = torch.addcmul(x, drift, h)
        predicted = torch.addcmul(centre, noise, h)
        change = system.drift(t + dt, predicted) - drift
        if not system.noise.additive:
            change = change + self._later_noise(t, dt, x, centre, u, *extras) - noise
        return torch.addcmul(predicted, change, h, value=0.5)

    def _later_noise(
        self, t: Tensor, dt: Tensor, x: Tensor, centre: Tensor, u: Tensor, signs: Tensor | None = None
    ) -> Tensor:
        """What stands for `σu` at the end of the step. The axis of noise columns comes first."""
        system, m = self.system, self.system.controls
        units = torch.eye(m, dtype=x.dtype, device=x.device).reshape(m, *[1] * (x.ndim - 1), m)
        reach = (self.eps * dt[..., None]).clamp(min=torch.finfo(x.dtype).tiny).sqrt()  # a step to a peak may be empty
        offsets = reach * system.noise.push(t, x, units.expand(m, *u.shape))
        # Twice the iterated integrals of the noise over dt: `twice[r, ..., k]` has column r inside and k outside.
        twice = dt[..., None] * u.movedim(-1, 0)[..., None] * u
        if signs is not None:
            order = (units.cumsum(-1) - units.cumsum(0)).sign()
            twice = twice + self.eps * (order * signs.movedim(-1, 0)[..., None] * signs - units)
        points = torch.stack([centre + offsets, centre - offsets])
        weights = torch.stack([u + twice / reach, u - twice / reach]) / 2
        return system.noise.push(t + dt, points, weights).sum((0, 1)) - (m - 1) * system.noise.push(t + dt, centre, u)


@dataclass(frozen=True)
class Skeleton(Scheme):
    """The rollout that steps as a `weak` scheme does."""

    weak: type[WeakScheme] = Euler
    eps: float = 1.0
    ito: bool = False

    def stepper(self, system: System, integrand: Integrand | None = None, integrals: int = 0) -> Stepper:
        return self.weak(system, self.eps, self.ito, integrand, integrals)
