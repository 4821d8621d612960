"""One idea of where the flow can stay: a fixed point or a cycle, with the linear theory around it."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.equilibria.cycles.flows import follow, spans_of
from ldtorch.equilibria.cycles.loops import Cycle, Loop, closed
from ldtorch.equilibria.linear import diffusion_matrix, drift_jacobian
from ldtorch.equilibria.roots import polish
from ldtorch.equilibria.search import FixedPoint, classified
from ldtorch.models.system import System
from ldtorch.numerics.linear.hermite import cubic
from ldtorch.numerics.linear.interpolation import along, fractions

# A path has come round when it is back to within this share of its loop, and is at rest within the second of its way.
_ROUND, _AT_REST = 0.08, 1e-2
# A forced response is sought with up to so many of the forcing's periods.
_SUBHARMONICS = 8
# The flow is followed in stretches of steps that double from the first number, up to the second in all.
_FIRST_STEPS, _MOST_STEPS = 40, 2500
_LOOP_POINTS, _SAMPLES = 65, 128
# A state that has grown by this factor has run away.
_RUNAWAY = 1e7

Stretch = tuple[Tensor, Tensor]
"""Times and flat states along the flow."""


@dataclass(frozen=True)
class LimitSet:
    """A fixed point, whose period is 0, or a cycle of a `system`. A phase is a time along it."""

    system: System
    found: FixedPoint | Cycle

    @property
    def period(self) -> float:
        return self.found.period if isinstance(self.found, Cycle) else 0.0

    @property
    def rates(self) -> Tensor:
        """How fast each mode across it grows, falling."""
        return self.found.exponents if isinstance(self.found, Cycle) else self.found.eigenvalues.real

    @property
    def slowest(self) -> float:
        return float(self.rates.abs().min())

    def motion(self, phases: Tensor) -> tuple[Tensor, Tensor]:
        """The flat states and velocities at those phases."""
        if isinstance(self.found, Cycle):
            return self.found.motion(phases)
        state = self.found.state.flatten().expand(*phases.shape, -1)
        return state, torch.zeros_like(state)

    def at(self, phases: Tensor) -> Tensor:
        return self.motion(phases)[0]

    def phases(self, count: int) -> Tensor:
        """So many, evenly spread."""
        return self.period * fractions(count + 1, self.found.state)[:-1]

    @cached_property
    def marks(self) -> Tensor:
        """Phases that show its shape: they crowd where it moves fast."""
        if not isinstance(self.found, Cycle):
            return self.phases(1)
        return self.found.times[
            (fractions(_SAMPLES + 1, self.found.times)[:-1] * len(self.found.times)).long()
        ].unique()

    @cached_property
    def samples(self) -> Tensor:
        return self.at(self.marks)

    @cached_property
    def runs(self) -> Tensor:
        """Which coordinates are angles that it runs round."""
        ends = self.at(self.marks.new_tensor([0.0, self.period]))
        return self.system.space.turns(ends[1] - ends[0]) != 0

    def moved(self, turns: Tensor) -> "LimitSet":
        """The copy of a cycle that lies those flat `turns` away."""
        assert isinstance(self.found, Cycle)
        return replace(self, found=replace(self.found, states=self.found.states + self.system.space.unpack(turns)))

    def offset(self, x: Tensor, phases: Tensor) -> Tensor:
        """From the set at those phases to the states `x`."""
        offset = x - self.at(phases)
        return offset - self.system.space.turns(offset) * self.runs

    def candidates(self, t: Tensor) -> Tensor:
        """The phases, along a first axis, at which it may be met at the times `t`."""
        if not self.system.time_period:
            return self.marks.view(-1, *[1] * t.ndim)
        return t + self.phases(round(self.period / self.system.time_period)).view(-1, *[1] * t.ndim)

    @torch.no_grad()
    def nearest(self, t: Tensor, x: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
        """For states `x` at the times `t`, the nearest phase, and the distance in `units`."""
        phases = self.candidates(t.expand(x.shape[:-1]))
        best = (self.offset(x, phases) / units).square().sum(-1).argmin(0, keepdim=True)
        phases = phases.expand(-1, *x.shape[:-1]).gather(0, best)[0]
        for _ in range(3 if self.period and not self.system.time_period else 0):
            v = self.motion(phases)[1] / units
            move = (self.offset(x, phases) / units * v).sum(-1) / v.square().sum(-1)
            phases = phases + move.clamp(-self.period / 32, self.period / 32)
        return phases, (self.offset(x, phases) / units).norm(dim=-1)

    def is_same(self, other: "LimitSet", *, modulo_turns: bool = False) -> bool:
        units, x = spans_of(self.system, torch.cat([self.samples, other.samples])), other.samples[0]
        x = x - self.system.space.turns(x - self.samples.mean(0)) * modulo_turns
        floor = 1e3 * torch.finfo(x.dtype).eps ** 0.75 * torch.cat([x, self.system.start.detach()]).abs().max()
        is_near = self.nearest(x.new_zeros(()), x, units + floor / _AT_REST)[1] < _AT_REST / 10
        return bool(is_near) and bool(self.period) == bool(other.period)

    @cached_property
    def _unstable(self) -> tuple[Tensor, Tensor, Tensor]:
        """Phases, and at each the direction in which the flow leaves and the gradient of `deviation`."""
        if not isinstance(self.found, Cycle):
            jacobian = drift_jacobian(self.system, self.samples)[1][0]
            way, normal = (_leading(matrix, torch.real)[None] for matrix in (jacobian, jacobian.T))
            variance = normal @ diffusion_matrix(self.system, self.samples)[0] @ normal.T / (2 * self.rates[0])
            return fractions(2, way), way.expand(2, -1), (normal / variance.sqrt()).expand(2, -1)
        times = self.found.times
        loop = Loop.through(self.system, times, self.at(times))
        ways = _carried(loop.propagators)[0] @ loop.basis.T
        normals, growth = (each.flip(0) for each in _carried(loop.propagators.flip(0).mT))
        normals = (normals @ loop.basis.T).to(times) / loop.units
        # The variance of the unstable coordinate's fate sums the noise of all later times, each as it has then shrunk.
        noise = torch.einsum("ni,nij,nj->n", normals, diffusion_matrix(self.system, loop.states, times), normals)
        logs = noise.double().clamp(min=1e-300).log() + 2 * (growth - growth[0])
        steps = logs[:-1].logaddexp(logs[1:]) + (times.diff() / 2).log()
        later = torch.nn.functional.pad(steps.flip(0).logcumsumexp(0).flip(0), (0, 1), value=-math.inf)
        rounds = later[0] - 2 * growth[0] - (-(-2 * growth[0]).expm1()).log()
        variance = (later.logaddexp(rounds) - 2 * (growth - growth[0])).exp().to(times)
        return times, ways.to(times) * loop.units, normals / variance.sqrt()[:, None]

    def way_out(self, phase: Tensor) -> Tensor:
        """The direction in which the flow leaves it fastest, up to sign."""
        return self._on_grid(self._unstable[1], phase)

    def normal(self, phases: Tensor) -> Tensor:
        """The `n` for which a state `δ` away from a set of index 1 ends on one side with the chance `Φ(n·δ/√ε)`."""
        return self._on_grid(self._unstable[2], phases)

    def _on_grid(self, values: Tensor, phases: Tensor) -> Tensor:
        return along(values, self._unstable[0], phases.flatten() % (self.period or 1)).view(*phases.shape, -1)


def _leading(matrix: Tensor, size: Callable[[Tensor], Tensor] = torch.abs) -> Tensor:
    values, vectors = torch.linalg.eig(matrix)
    return vectors[:, size(values).argmax()].real


def _carried(steps: Tensor) -> tuple[Tensor, Tensor]:
    """The leading Floquet vector before and after each of the `steps`, at unit length, and the log of its growth."""
    products, logs = [torch.eye(steps.shape[1], dtype=steps.dtype, device=steps.device)], [steps.new_zeros(())]
    for step in steps:
        size = (product := step @ products[-1]).norm()
        products.append(product / size)
        logs.append(logs[-1] + size.log())
    vectors = torch.stack(products) @ _leading(products[-1])
    sizes = vectors.norm(dim=1)
    return vectors / sizes[:, None], torch.stack(logs) + (sizes / sizes[0]).log()


def stretches(system: System, t: Tensor, x: Tensor, sign: int = 1) -> Iterator[Stretch]:
    """The flow from one state, in ever longer stretches, until it has run away or the budget is spent."""
    units, steps, taken = spans_of(system, torch.stack([x, 0 * x])), _FIRST_STEPS, 0
    first = float(x.abs().max()) or 1.0
    while taken < _MOST_STEPS and x.abs().max() < _RUNAWAY * first:
        rate = torch.linalg.matrix_norm(drift_jacobian(system, x[None])[1][0].nan_to_num(0, 0, 0), 1)
        rate = float(rate.maximum((system.drift(t, x) / units).nan_to_num(0, 0, 0).abs().max()))
        span = steps * (system.time_period or 100 / (rate or 1))
        elapsed, states = follow(system, t, x[None], span, units, steps=steps, sign=sign)
        yield t + sign * elapsed, states[:, 0]
        t, x, taken = t + sign * elapsed[-1], states[-1, 0], taken + steps
        units = spans_of(system, torch.cat([states[:, 0], 0 * x[None]]))
        steps = min(2 * steps, _MOST_STEPS // 8) if taken > 2 * _FIRST_STEPS else steps


@torch.no_grad()
def settled(
    system: System, flow: Iterable[Stretch], index: int | None = 0, least: Tensor | float = 0.0
) -> tuple[LimitSet | None, Stretch]:
    """The limit set of that `index` which the `flow` comes to, if any, and the flow up to there.

    An index of None asks for one that repels in all directions. Distances count against the way so far, or `least`.
    """
    times, states = system.start.new_zeros(0), system.start.new_zeros(0, system.size)
    for more in flow:
        times, states = (torch.cat([old[:-1], new]) for old, new in zip((times, states), more, strict=True))
        units = spans_of(system, states).clamp(min=least)
        for found in _nearby(system, times, states, units):
            limit, modes = LimitSet(system, found), found.index
            is_wanted = index == modes or (index is None and modes == len(limit.rates)) or (states == states[0]).all()
            if is_wanted and limit.nearest(times[-1], states[-1], units)[1] < (_ROUND if limit.period else _AT_REST):
                return limit, (times, states)
    return None, (times, states)


def _nearby(system: System, times: Tensor, states: Tensor, units: Tensor) -> Iterator[FixedPoint | Cycle]:
    if (loop := last_loop(system, times, states, units)) is not None and (cycle := closed(system, *loop)) is not None:
        # A multiplier near −1 brings a path back only after two rounds.
        once = last_loop(system, cycle.times, cycle.states.reshape(len(cycle.times), -1), units, 1e-3)
        is_repeated = once is not None and once[0][-1] < 0.9 * cycle.period
        yield (closed(system, *once) if once is not None and is_repeated else None) or cycle
    elif not system.time_dependent:
        (root,), (is_found,) = polish(system, states[-1:], torch.maximum(units, states[-1].abs()), 8)
        if is_found:
            yield classified(system, root)


def last_loop(system: System, times: Tensor, states: Tensor, spans: Tensor, within: float = _ROUND) -> Stretch | None:
    """The last round of a path, if it has come back to where it was, with rising times from 0."""
    sign = 1 if times[-1] > times[0] else -1
    clock, velocities = sign * times, sign * system.drift(times, states)
    if forcing := system.time_period:
        end = math.floor(float(clock[-1]) / forcing + 1e-6) * forcing
        begins = [
            end - k * forcing for k in range(1, _SUBHARMONICS + 1) if end - k * forcing > clock[0] - 1e-6 * forcing
        ]
    else:
        offsets = states - states[-1]
        offsets = offsets - system.space.turns(offsets)
        height = offsets @ (velocities[-1] / spans_of(system, states[len(states) // 2 :]) ** 2)
        rows = ((height[:-2] < 0) & (height[1:-1] >= 0)).nonzero()[:, 0].flip(0)[: 4 * _SUBHARMONICS]
        end, begins = (
            float(clock[-1]),
            torch.lerp(clock[rows], clock[rows + 1], height[rows] / (height[rows] - height[rows + 1])).tolist(),
        )
    for begin in begins:
        inner = clock[(clock > begin) & (clock < end)]
        marks = torch.cat([clock.new_tensor([begin]), inner, clock.new_tensor([end])])
        parts = max(2, _LOOP_POINTS // len(marks))
        moments = torch.nn.functional.interpolate(
            marks[None, None], parts * len(marks), mode="linear", align_corners=True
        )[0, 0]
        loop = cubic(clock, states, velocities, moments)[0]
        miss, units = loop[-1] - loop[0], spans if forcing else spans_of(system, loop)
        if ((miss - system.space.turns(miss)) / units).norm() < within:
            return (moments - moments[0], loop) if sign > 0 else (moments[-1] - moments.flip(0), loop.flip(0))
    return None
