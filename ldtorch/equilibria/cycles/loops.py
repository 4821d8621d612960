"""A periodic orbit by Newton's method on the Hermite–Simpson rule, with its Floquet multipliers.

The unknowns are the states on a grid, and for an autonomous model the period. So stability plays no part.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.binding.arguments import Place
from ldtorch.equilibria.cycles.flows import spans_of
from ldtorch.equilibria.linear import moving_directions
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.linear.bidiagonal import Bidiagonal
from ldtorch.numerics.linear.hermite import cubic, relations, simpson
from ldtorch.numerics.linear.interpolation import cumulative, few
from ldtorch.runtime.results import Result

_ITERATIONS, _GRIDS, _MOST_STEPS = 30, 6, 20_000
# Newton's method moves a loop by no more than this share of its size at once.
_LONGEST_MOVE = 0.3
# A step lasts at most this share of the flow's fastest time, which gives the multipliers six digits.
_COURANT = 0.12
# A multiplier whose logarithm is this close to zero is neutral.
_NEUTRAL = 1e-4
# The propagator is cut into parts that each stretch by at most e to this power, within a matrix of so many rows.
_STRETCH, _MOST_ROWS = 12.0, 1024


@dataclass(frozen=True, eq=False, repr=False)
class Cycle(Result, Place):
    """A periodic orbit of the drift. It serves as a start or an end, and where one state is needed gives its first.

    Attributes:
        times: `(n,)`, from 0 to the period, unevenly spaced. Under periodic forcing they are the model's own.
        states, velocities: `(n, *state)`. The last state is the first again, or whole turns of an angle beyond it.
        period: the time of one round.
        multipliers: Floquet's, complex, by falling size. Without forcing one of them is 1, for the motion along it.
        exponents: the rates `log|multiplier|/period` of all but that one.
        stable: whether all of those are negative.
        index: how many of them are positive: 1 for a cycle between two basins.
    """

    times: Tensor
    states: Tensor
    velocities: Tensor
    period: float
    multipliers: Tensor
    exponents: Tensor
    stable: bool
    index: int

    headline = ("period", "stable", "index", "multipliers")

    @property
    def state(self) -> Tensor:  # type: ignore[override]
        """The state at time 0."""
        return self.states[0]

    def at(self, times: Tensor | float) -> Tensor:
        """The states `(..., *state)` at any `times`."""
        t = torch.as_tensor(times, dtype=self.times.dtype, device=self.times.device)
        return self.motion(t)[0].reshape(t.shape + self.state.shape)

    def motion(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The flat states and velocities at the times `t`."""
        states, velocities = (each.reshape(len(self.times), -1) for each in (self.states, self.velocities))
        rounds = (t / self.period).floor()
        x, v = cubic(self.times, states, velocities, t - rounds * self.period)
        return x + rounds[..., None] * (states[-1] - states[0]), v


class Loop:
    """The rule's residual and Jacobian on the flat `states` at `times`, in the directions in which a state can move."""

    def __init__(self, system: System, times: Tensor, states: Tensor, units: Tensor, basis: Tensor) -> None:
        self.system, self.times, self.states, self.units, self.basis = system, times, states, units, basis
        h = times.diff()[:, None]
        self.velocities, self.jacobians = self._linearised(times, states)
        midpoints = (states[:-1] + states[1:]) / 2 - h / 8 * self.velocities.diff(dim=0)
        halfway, middle = self._linearised(times[:-1] + h[:, 0] / 2, midpoints)
        self.moves = h * simpson(self.velocities, halfway)
        self.before, self.after = relations(h[:, 0].double(), self.jacobians, middle)

    @classmethod
    def through(cls, system: System, times: Tensor, states: Tensor) -> "Loop":
        units = spans_of(system, states)
        basis = torch.linalg.qr((moving_directions(system, near=few(states)) / units[:, None]).double()).Q
        return cls(system, times, states, units, basis)

    def _linearised(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        drift, (jacobian,) = linearise(lambda x: self.system.drift(t, x), x, outputs=self.system.size)
        return drift, self.basis.T @ (jacobian * self.units / self.units[:, None]).double() @ self.basis

    def reduced(self, changes: Tensor) -> Tensor:
        return (changes / self.units).double() @ self.basis

    def on(self, times: Tensor, states: Tensor) -> "Loop":
        return Loop(self.system, times, states, self.units, self.basis)

    def newton(self) -> tuple["Loop", float]:
        """The loop after one damped step, and the length of the whole step."""
        chain, size, miss = Bidiagonal(self.before, self.after), self.basis.shape[1], self.states[-1] - self.states[0]
        sides, tops = chain.reduce(
            torch.stack([self.reduced(self.states.diff(dim=0) - self.moves), self.reduced(self.moves)], -1)
        )
        one = torch.eye(size, dtype=torch.float64, device=miss.device)
        matrix = torch.cat([torch.cat([chain.ends, -sides[:, 1:]], 1), pad(torch.cat([-one, one], 1), (0, 1))])
        # The last row holds a forced period fixed, or else the phase of the first state.
        anchor = (
            pad(one.new_ones(1), (2 * size, 0))
            if self.system.time_dependent
            else pad(self.reduced(self.velocities[0]), (0, size + 1))
        )
        matrix = torch.cat([matrix, anchor[None] / anchor.norm()])
        right = pad(torch.cat([sides[:, 0], self.reduced(miss - self.system.space.turns(miss))]), (0, 1))
        if not matrix.isfinite().all():
            return self, math.nan
        solved = torch.linalg.pinv(matrix, rtol=1e-11) @ right
        step = chain.expand(solved[:-1].view(2, size, 1), [top[..., :1] + solved[-1] * top[..., 1:] for top in tops])[
            ..., 0
        ]
        length = float(torch.maximum(step.abs().max(), solved[-1].abs()))
        share = _LONGEST_MOVE / max(length, _LONGEST_MOVE)
        states = self.states - share * (step @ self.basis.T).to(miss) * self.units
        return self.on(self.times * (1 - share * float(solved[-1]) * (not self.system.time_dependent)), states), length

    def finer(self, tolerance: float) -> "Loop | None":
        """The loop with each step cut into as many as it needs, or None if none needs that."""
        h = self.times.diff()
        quarter = self.times[:-1] + h / 4
        x, v = cubic(self.times, self.states, self.velocities, quarter)
        errors = h * ((self.system.drift(quarter, x) - v) / self.units).abs().amax(1)
        rates = torch.linalg.eigvals(self.jacobians[1:]).abs().amax(1).to(h)
        excess = torch.maximum((errors / tolerance) ** 0.25, h * rates / _COURANT).nan_to_num(1)
        if excess.max() <= 1:
            return None
        parts = torch.where(excess > 1, 1.2 * excess, 1).ceil().clamp(max=8).long()
        times = cumulative((h / parts).repeat_interleave(parts))
        times = times * (self.times[-1] / times[-1])
        return self.on(times, cubic(self.times, self.states, self.velocities, times)[0])

    @cached_property
    def propagators(self) -> Tensor:
        """What each step does to a small change of the state."""
        return torch.linalg.solve(self.after, -self.before)

    def log_multipliers(self) -> Tensor:
        """By the roots that a cyclic matrix of parts of the period has, since one product would lose the small ones."""
        steps, size = self.propagators, self.basis.shape[1]
        stretch = 2 * torch.linalg.eigvals(steps).log().real.abs().amax(1).sum()
        count = max(1, min(math.ceil(float(stretch) / _STRETCH), _MOST_ROWS // size, len(steps)))
        blocks = torch.block_diag(*map(_product, steps.tensor_split(count))).roll(size, 0)
        roots = torch.linalg.eigvals(blocks).log()
        logs = count * roots[(roots.imag - 1e-3 / count).abs().argsort()[:size]]
        return logs[logs.real.argsort(descending=True)]

    def cycle(self) -> Cycle:
        logs, period, unpack = self.log_multipliers(), float(self.times[-1]), self.system.space.unpack
        across = logs.real
        if not self.system.time_dependent:
            across = across[torch.arange(len(logs), device=logs.device) != logs.abs().argmin()]
        states = self.states.clone()
        states[-1] = states[0] + self.system.space.turns(states[-1] - states[0])
        margin = _NEUTRAL + 1e4 * torch.finfo(states.dtype).eps
        return Cycle(
            self.times,
            unpack(states),
            unpack(self.velocities),
            period,
            logs.exp().to(states.dtype.to_complex()),
            across.to(states) / period,
            bool((across < -margin).all()),
            int((across > margin).sum()),
        )


def _product(matrices: Tensor) -> Tensor:
    """The last matrix times the one before it, and so on."""
    while (paired := len(matrices) // 2 * 2) > 0:
        matrices = torch.cat([matrices[1:paired:2] @ matrices[:paired:2], matrices[paired:]])
    return matrices[0]


@torch.no_grad()
def closed(system: System, times: Tensor, states: Tensor) -> Cycle | None:
    """The cycle that Newton's method reaches from flat `states` at `times`, which go once round from 0."""
    loop, tolerance = Loop.through(system, times, states), torch.finfo(states.dtype).eps ** 0.45
    for _ in range(_GRIDS):
        for _ in range(_ITERATIONS):
            loop, length = loop.newton()
            if not length > tolerance:
                break
        has_shrunk = not system.time_dependent and loop.reduced(loop.moves).norm(dim=1).sum() < 1e-2
        if not length <= tolerance or has_shrunk or len(loop.times) > _MOST_STEPS:
            return None
        if (finer := loop.finer(tolerance)) is None:
            break
        loop = finer
    miss = loop.states[-1] - loop.states[0]
    defects = torch.cat([loop.states.diff(dim=0) - loop.moves, (miss - system.space.turns(miss))[None]])
    return loop.cycle() if (defects / loop.units).abs().max() <= tolerance else None
