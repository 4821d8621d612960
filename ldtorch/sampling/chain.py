"""The one interface through which samplers move particles."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.models.ensemble import EnsembleStart
from ldtorch.models.system import System
from ldtorch.problems.observables import PathFunctional
from ldtorch.rollout.choice import Scheme
from ldtorch.sampling.streams import Stream, arranged, joined

FAILURE_CURE = "Use more steps, or guard the model where it leaves its domain, as with x.clamp(min=0).sqrt()."


class Move(NamedTuple):
    """Particles after one random draw, and the likelihood of that draw."""

    particles: Tensor
    """Rows `(count, width)`."""
    log_ratio: Callable[[Tensor], Tensor]
    """`log dP/dQ` of the draw, `(..., count)`, with `Q` the law under any tilt `(..., count or 1, tilts)`.

    A mixture asks about other tilts than the one that was applied. Plain sampling never calls it.
    """


class Chain(ABC):
    """A model at noise level `eps` as a Markov chain of particles.

    A particle is a row `(x, record)`. The record is empty unless the `functional` observes the whole path: then it is
    the integral, or the extreme, so far. A particle that fails holds NaN. A tilt is `(count or 1, tilts)`, in the
    chain's own coordinates, and zero means none: the shift `v` of Gaussian noise, or the logarithm of a factor on
    each rate.
    """

    exact: bool = False
    """Whether `advance` has no time-step error, so that the grid serves only to tilt, select and keep."""
    order: int = 1
    """The weak order in the time step."""
    horizon: float = 0.0
    """The length of the paths that are to be drawn, once it is known."""

    def __init__(self, system: System, eps: float, functional: PathFunctional | None) -> None:
        self.system, self.eps, self.functional = system, eps, functional
        self.size = system.size
        self.width = self.size + (0 if functional is None or functional.is_final else functional.size)
        self.footprint = max(self.width, system.controls, system.initial.inputs)
        """About how many numbers a step works on for each particle. It sets the size of a chunk."""

    @abstractmethod
    def advance(self, t: Tensor, dt: float, particles: Tensor, stream: Stream, tilt: Tensor | None = None) -> Move:
        """Move `particles` from the time `t` over `dt`, with `tilt` held fixed. They are not changed in place."""

    def begin(self, count: int, stream: Stream, tilt: Tensor | None = None) -> Move:
        """The first particles. Here `tilt` acts on the model's `inputs`, which by default are normal."""
        if isinstance(self.system.initial, EnsembleStart):
            return untilted(self.place(self.system.initial.at(stream.uniforms(count, dtype=torch.float64))))
        inputs = self.eps**0.5 * stream.normals(count, self.system.initial.inputs)
        if tilt is not None:
            inputs = inputs + tilt
        return Move(self.launch(inputs), lambda shift: gaussian_log_ratio(inputs, shift, 1 / self.eps))

    def launch(self, inputs: Tensor) -> Tensor:
        """The particles at time 0 for given `inputs` `(count, inputs)`."""
        return self.place(self.system.initial.launch(inputs)[0].detach())

    def place(self, x: Tensor) -> Tensor:
        """The particles at time 0 for given states `(count, size)`."""
        if self.functional is None or self.functional.is_final:
            return arranged(x)
        record = self.functional.at(x.new_zeros(()), x)
        return joined(x, record if self.functional.extreme else torch.zeros_like(record))

    def observe(self, t: Tensor, particles: Tensor) -> Tensor:
        """The observable `(count, functional.size)`, were the path to end now."""
        assert self.functional is not None
        return self.functional.at(t, particles) if self.functional.is_final else particles[:, self.size :]

    def read(self, t: Tensor, y: Tensor) -> Tensor:
        """The observable `(..., functional.size)` of the twin's states `y`, if the event is at the time `t`."""
        assert self.functional is not None
        return (
            self.functional.at(t, y[..., : self.size])
            if self.functional.rate is None
            else y[..., self.size : self.width]
        )

    def is_lost(self, particles: Tensor) -> Tensor:
        """Which particles have stopped short of the event, `(count,)`."""
        return torch.zeros_like(particles[:, 0], dtype=torch.bool)

    def arrivals(self, particles: Tensor) -> Tensor | None:
        """If particles stop at the event, the rows `(state, time)` at which they did."""
        return None

    def scout(self) -> "Chain":
        """The chain of the trial particles that judge a grid."""
        return self

    def response(self, function: Callable[[Tensor, Tensor], Tensor], t: Tensor, dt: float, x: Tensor) -> Tensor:
        """`√(ε dt) σᵀ∇f`, `(count, controls)`: what each Gaussian noise does to a scalar `function` over a step."""
        return x[:, :0]

    def twin(self) -> Scheme:
        """The deterministic scheme whose instanton is this chain's most likely path to an event."""
        return Scheme()

    def tilt_of(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The tilt under which particles at `x` move, on average, as under the control `u`."""
        return u

    def input_tilt_of(self, inputs: Tensor) -> Tensor:
        """The tilt of `begin` under which the inputs are, on average, the given ones."""
        return inputs

    def slack(self, level: Tensor) -> float:
        """How far the observable may fall short of `level` and still count: rounding, on a lattice."""
        return 0.0

    def step_error(self, t: Tensor, dt: float, particles: Tensor) -> Tensor:
        """The error `(count, size)` of one noiseless step, from two half steps of the twin."""
        x, stepper = particles[:, : self.size], self.twin().stepper(self.system)
        piece, half = x.new_zeros(len(x), 2 * self.system.controls), t.new_full((), dt / 2)
        return stepper(t, 2 * half, x, piece) - stepper(t + half, half, stepper(t, half, x, piece), piece)

    def expect(self, count: int, particle_steps: float) -> None:  # noqa: B027 - most chains have no use for it
        """A hint: the run has this much work, mostly in batches of `count`, so compiling may repay itself."""


def untilted(particles: Tensor) -> Move:
    """A draw on which no tilt acts."""
    return Move(particles, lambda tilt: tilt.new_zeros(*tilt.shape[:-2], len(particles)))


def gaussian_log_ratio(drawn: Tensor, shift: Tensor, precision: float) -> Tensor:
    """`log dP/dQ` at `drawn` `(count, m)`, for normals of this `precision` around 0 and around `shift`."""
    overlap = shift[..., 0, :] @ drawn.T if shift.shape[-2] == 1 else (shift * drawn).sum(-1)
    return torch.add(precision / 2 * shift.square().sum(-1), overlap, alpha=-precision)
