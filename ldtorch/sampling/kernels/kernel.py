"""The one interface through which particles move: the Markov kernel `M(x, dx′)` of a model over one time step."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.errors import InputError
from ldtorch.models.ensemble import EnsembleStart
from ldtorch.models.system import System
from ldtorch.numerics.replay import Replayer, repays_replay
from ldtorch.problems.observables import PathFunctional
from ldtorch.rollout.choice import Scheme
from ldtorch.sampling.layout import arranged, joined
from ldtorch.sampling.streams import Stream

FAILURE_CURE = "Use more steps, or guard the model where it leaves its domain, as with x.clamp(min=0).sqrt()."
UNOBSERVED = PathFunctional(lambda t, x: x[..., :0], torch.Size([0]), vectorised=True, time_dependent=False)
"""The functional of paths on which nothing is measured."""
MAX_STEPS = 100_000
"""The default budget of a path that has no horizon."""
LEAST_STEPS = 50
"""The fewest pieces into which a horizon is cut."""
TRIAL_PARTICLES = 32
"""How many particles judge a time step."""

StateFunction = Callable[[Tensor, Tensor], Tensor]
"""A function of the time and of states or rows."""


class Move(NamedTuple):
    """The `rows` `(count, width)` after one random draw, and the likelihood of that draw."""

    rows: Tensor
    log_ratio: Callable[[Tensor], Tensor]
    """A new tensor `(..., count)` of `log dP/dQ`, with `Q` the law under any tilt `(..., count or 1, tilts)`.

    A mixture asks about other tilts than the one that was applied. Plain sampling never calls it.
    """


class MarkovKernel(ABC):
    """A model at the noise level `eps` as a Markov chain. A new kind of model needs only `advance`.

    It moves rows `(x, record)`, where the record is what the `functional` has accumulated along the path. A row that
    fails holds NaN. A tilt is `(count or 1, tilts)`, in the kernel's own coordinates, and zero means none: the shift
    `v` of Gaussian noise, or the logarithm of a factor on each rate.
    """

    exact: bool = False
    """Whether `advance` has no time-step error, so that the grid serves only to tilt, select and keep."""
    order: int = 1
    """The weak order in the time step."""
    horizon: float = 0.0
    """The length of the paths, if `over` has told it."""

    is_static = False
    """Whether `advance` has fixed shapes and never waits for the device, so that its steps can be replayed."""

    notes = 0
    """How many numbers at the end of a row tell of the draw that led to it."""

    def __init__(self, system: System, eps: float, functional: PathFunctional) -> None:
        self.system, self.eps, self.functional = system, eps, functional
        self.size, self.width = system.size, system.size + functional.record_size
        self.footprint = max(self.width, system.controls, system.initial.inputs)
        """About how many numbers a step works on for each particle. It sets the size of a chunk."""
        self.kept = self.size
        """How much of a row a particle's history holds."""

    @abstractmethod
    def advance(self, t: Tensor, dt: float, rows: Tensor, stream: Stream, tilt: Tensor | None = None) -> Move:
        """Move `rows` from the time `t` over `dt`, with `tilt` held fixed. They are not changed in place."""

    @property
    def is_divisible(self) -> bool:
        """Whether a step of any length is exact. A map is exact, but takes whole steps only."""
        return self.exact and not self.system.is_discrete

    def recorded(self, t: Tensor, dt: float, rows: Tensor, after: Tensor, gain: Tensor | None = None) -> Tensor:
        """The rows whose states have stepped to `after`. Without its `gain`, the step is judged by its two ends."""
        functional = self.functional
        if functional.is_final:
            return after
        if gain is None:
            last = functional.at(t + dt, after)
            gain = last if functional.extreme else dt / 2 * (functional.at(t, rows[:, : self.size]) + last)
        return joined(after, functional.update(rows[:, self.size : self.size + functional.record_size], gain))

    def begin(self, count: int, stream: Stream, tilt: Tensor | None = None) -> Move:
        """The first rows. Here `tilt` acts on the model's `inputs`, which by default are normal."""
        if isinstance(self.system.initial, EnsembleStart):
            x = self.system.initial.at(stream.uniforms(count, dtype=torch.float64))
            return untilted(self.noted(self.start_at(x, stream), x[:, :0]))
        inputs = self.eps**0.5 * stream.normals(count, self.system.initial.inputs)
        if tilt is not None:
            inputs = inputs + tilt
        rows = self.noted(self.start_at(self.system.initial.launch(inputs)[0].detach(), stream), inputs)
        return Move(rows, lambda shift: gaussian_log_ratio(inputs, shift, 1 / self.eps))

    def start_at(self, x: Tensor, stream: Stream) -> Tensor:
        """The first rows of paths that are launched from the states `x`, after anything that happens at time 0."""
        return self.place(x)

    def place(self, x: Tensor) -> Tensor:
        """The rows at time 0 for given states `(count, size)`."""
        return arranged(x) if self.functional.is_final else joined(x, self.functional.init(x.new_zeros(()), x))

    def keeping_all(self, draws: bool) -> Self:
        """This kernel with whole rows in the history, and in those the `draws` too if they are wanted."""
        kernel = copy.copy(self)
        kernel.notes = self.notes_needed() if draws else 0
        kernel.kept = kernel.width = self.width + kernel.notes
        return kernel

    def notes_needed(self) -> int:
        """The `notes` that it takes to tell the likelihood of a step, or to take it again."""
        raise InputError("This model takes its own steps, so its draws have no likelihood and no gradient.")

    def noted(self, rows: Tensor, *draws: Tensor) -> Tensor:
        """`rows` with the `draws` behind them, if notes are taken."""
        if not self.notes:
            return rows
        notes = torch.cat([draw.to(rows) for draw in draws], 1)
        return joined(rows, pad(notes, (0, self.notes - notes.shape[1])))

    def noted_log_ratio(self, notes: Tensor, dt: float, tilt: Tensor) -> Tensor:
        """`log dP/dQ` of the steps with these `notes` `(count, notes)`, for a `tilt` `(count, tilts)`."""
        raise NotImplementedError

    def path(self, times: Tensor, dt: float, rows: Tensor, stream: Stream) -> Iterator[Tensor]:
        """Untilted `rows` at each of the `times`, which lie `dt` apart."""
        yield rows
        for t in times[:-1]:
            stream.bookmark.poll()
            yield (rows := self.advance(t, dt, rows, stream).rows)

    def replayer(self, rows: Tensor, stream: Stream) -> Replayer | None:
        """That of `stream`, if blocks of steps of these `rows` are better replayed."""
        if not (self.is_static and repays_replay(len(rows) * self.footprint, rows.device)):
            return None
        return stream.cache.setdefault("replayer", Replayer(stream.generator))

    def observe(self, t: Tensor, rows: Tensor) -> Tensor:
        """The observable `(count, functional.size)`, were the path to end now."""
        return self.functional.value(t, rows[:, : self.size], rows[:, self.size :])

    def read(self, t: Tensor, y: Tensor) -> Tensor:
        """The same for the skeleton's states `y`. They record no extreme, so that is taken to be at the time `t`."""
        x, functional = y[..., : self.size], self.functional
        return functional.at(t, x) if functional.extreme else functional.value(t, x, y[..., self.size :])

    def over(self, horizon: float) -> Self:
        """This kernel for paths of that length."""
        kernel = copy.copy(self)
        kernel.horizon = horizon
        return kernel

    def compiled(self, count: int, particle_steps: float) -> Self:
        """This kernel for a run of so much work, mostly in batches of `count`, which may repay compiling."""
        return self

    def is_lost(self, rows: Tensor) -> Tensor:
        """Which rows have stopped short of the event, `(count,)`."""
        return torch.zeros_like(rows[:, 0], dtype=torch.bool)

    def arrivals(self, rows: Tensor) -> Tensor:
        """The `(state, time)` at which `rows` stopped at the event. It has no columns if they do not stop."""
        return rows[:, :0]

    def for_trials(self) -> Self:
        """The kernel of the trial particles that judge a grid."""
        return self

    def response(self, function: StateFunction, t: Tensor, dt: float, x: Tensor) -> Tensor:
        """`√(ε dt) σᵀ∇f`, `(count, controls)`: what each Gaussian noise does to a scalar `function` over a step."""
        return x[:, :0]

    def skeleton(self) -> Scheme:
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

    def step_error(self, t: Tensor, dt: float, rows: Tensor) -> Tensor:
        """The error `(count, size)` of one noiseless step, from two half steps of the skeleton."""
        x, stepper = rows[:, : self.size], self.skeleton().stepper(self.system)
        piece, half = x.new_zeros(len(x), 2 * self.system.controls), x.new_full((), dt / 2)
        return stepper(t, 2 * half, x, piece) - stepper(t + half, half, stepper(t, half, x, piece), piece)


class Replaying(MarkovKernel):
    """A kernel whose paths are a function of standard normals, which their histories `(count, kept, width)` tell."""

    @abstractmethod
    def normals_of(self, history: Tensor, dt: float) -> Tensor:
        """Those normals, `(count, numbers)`."""

    @abstractmethod
    def replayed(self, history: Tensor, normals: Tensor, times: Tensor, dt: float) -> Tensor:
        """The observable under other `normals`, with a graph if autograd is on. Any other draw stays as it was."""


def untilted(rows: Tensor) -> Move:
    """A draw on which no tilt acts."""
    return Move(rows, lambda tilt: tilt.new_zeros(*tilt.shape[:-2], len(rows)))


def overlap(drawn: Tensor, tilt: Tensor) -> Tensor:
    """The inner products `(..., count)` of the draws `(count, m)` with tilts `(..., count or 1, m)`."""
    return tilt[..., 0, :] @ drawn.T if tilt.shape[-2] == 1 else (tilt * drawn).sum(-1)


def gaussian_log_ratio(drawn: Tensor, shift: Tensor, precision: float) -> Tensor:
    """`log dP/dQ = p (|v|²/2 − v·u)` at `drawn` normals `u` of `precision` `p`, around 0 and around the `shift` `v`."""
    return torch.add(precision / 2 * shift.square().sum(-1), overlap(drawn, shift), alpha=-precision)
