"""The rate over one barrier, when it or the attractor is a cycle (Maier and Stein, 1996; Lehmann and others, 2000).

A path ends with the weight of the barrier's committor, `Φ(z/√ε)` for its unstable coordinate `z < 0`. The rate is the
density of the time `w` since it crossed halfway, averaged over the phase at which it set out. From a fixed point there
is no such phase, and the angle at which it crosses takes that part.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.equilibria.cycles.flows import spans_of
from ldtorch.equilibria.cycles.limit_sets import LimitSet
from ldtorch.errors import ConvergenceError
from ldtorch.fluctuations.contribution import Contribution
from ldtorch.fluctuations.expansion.collocation import Collocation
from ldtorch.fluctuations.expansion.gaussian import log_zero_modes, softness_doubts
from ldtorch.fluctuations.expansion.hamilton import Boundaries, Trajectory, derivatives, fixed_launch, trapezoid_weights
from ldtorch.fluctuations.expansion.riccati import resolve
from ldtorch.fluctuations.phases.valley import RTOL, Node, Seed, evenly, mark_of, summed, valleys
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.fluctuations.tails.minimisers import NEGLIGIBLE
from ldtorch.fluctuations.waiting.heteroclinic import log_last_momentum
from ldtorch.numerics.linear.interpolation import cumulative
from ldtorch.transitions.cycles.legs import Leg
from ldtorch.transitions.mam.assembly import PathRows

# A path begins and ends this near to its limit sets, as a share of its way. The prefactor's error is a few times that.
_DEPTH = 3e-4
# The crossing is spread over the middle of the way, and leaves this share at each end untouched.
_MARGIN = 0.2
# The weight that pins the angle is this much stiffer than the action.
_STIFFNESS = 1e4
_PAD_POINTS = 64


@torch.no_grad()
def barrier_rate(source: LimitSet, top: LimitSet, climb: Leg, eps: Tensor) -> Contribution:
    """The rate of escapes from `source` that the flow beyond `top` carries away."""
    legs = [leg for leg in (climb, *climb.others) if leg.action < climb.action + NEGLIGIBLE * float(eps.max())]
    period = source.period or 2 * math.pi * bool(top.period)
    return summed(valleys((_Crossing(source, top, leg.rows(), climb.action, eps).seed for leg in legs), period))


class _Crossing:
    """The climbs whose crossing comes as long before their end as that of the `rows`."""

    def __init__(self, source: LimitSet, top: LimitSet, rows: PathRows, action: float, eps: Tensor) -> None:
        self.source, self.top, self.system, self.eps = source, top, source.system, eps
        self.units, self.has_angle = (
            spans_of(self.system, torch.cat([source.samples, top.samples])),
            bool(top.period) and not source.period,
        )
        away, gaps = (each.nearest(rows.times, rows.states, self.units)[1] for each in (source, top))
        self.width = float((away + gaps)[away > _DEPTH].min())
        first, last = (int((each > _DEPTH * self.width).nonzero()[side]) for each, side in ((away, 0), (gaps, -1)))
        cut, none = slice(max(first - 1, 0), last + 2), rows.times[:0]
        path = Trajectory(rows.times[cut], torch.cat([rows.states, rows.momenta], 1)[cut], none.sum(), none)
        path = evenly(self.system, self._padded(path), max(source.period, top.period))
        self.marks = [self._marks(each) for each in (source, top)]
        t, x = path.times, path.states
        integrands, phase = [self._progress(t, x)], float(source.nearest(t[0], x[0], self.units)[0])
        self.wait, self.span = trapezoid_weights(t) @ integrands[0], t[-1] - t[0]
        if self.has_angle:
            waves = torch.polar(t.new_ones(()), 2 * math.pi / top.period * top.phases(64))[:, None]
            self.plane = (top.motion(top.phases(64))[1] / self.units * waves).mean(0) / self.units
            amplitude = trapezoid_weights(t).to(self.plane) @ self._swing(t - t[0], x)
            phase, self.stiffness = float(amplitude.angle()), _STIFFNESS * action / float(amplitude.abs()) ** 2
            integrands.append((self._swing(t - t[0], x) * amplitude.sgn().conj()).imag)
        integrals = torch.stack([cumulative(t.diff() * (each[1:] + each[:-1]) / 2) for each in integrands], 1)
        self.seed = Seed(
            self._solve,
            phase,
            replace(path, points=torch.cat([x, integrals, path.momenta, 0 * integrals], 1)),
            self.system.size,
        )

    def _padded(self, path: Trajectory) -> Trajectory:
        """With half a round more on each cycle, since at another phase the path may need that much longer."""
        times, points = [path.times], [path.points]
        for limit, side, sign in ((self.source, 0, -1), (self.top, -1, 1)):
            t, x = path.times[side], path.states[side]
            elapsed = (sign * limit.phases(_PAD_POINTS)[1:] / 2).sort().values[: _PAD_POINTS * bool(limit.period)]
            phase = limit.nearest(t, x, self.units)[0]
            states = limit.at(phase + elapsed) + self.system.space.turns(x - limit.at(phase))
            times.insert(len(times) * -side, t + elapsed)
            points.insert(len(points) * -side, pad(states, (0, len(x))))
        return replace(path, times=torch.cat(times), points=torch.cat(points))

    def _marks(self, limit: LimitSet) -> Tensor:
        """Phases that lie closer together than the margin of the crossing is wide."""
        lengths = cumulative((limit.at(fine := limit.phases(2048)) / self.units).diff(dim=0).norm(dim=1))
        count = min(max(math.ceil(float(lengths[-1]) / (_MARGIN * self.width)), 1), len(fine) // 4)
        return fine[torch.searchsorted(lengths, lengths[-1] * torch.arange(count, device=fine.device) / count)]

    def _progress(self, t: Tensor, x: Tensor) -> Tensor:
        """A smooth step from 0 around the source to 1 around the barrier."""
        distances = []
        for limit, marks in zip((self.source, self.top), self.marks, strict=True):
            phases = (
                limit.candidates(t).view(-1, *[1] * (x.ndim - 2), len(t))
                if self.system.time_period
                else marks.view(-1, *[1] * (x.ndim - 1))
            )
            squares = (limit.offset(x, phases) / self.units).square().sum(-1) + (_DEPTH * self.width) ** 2
            distances.append(((-4 * squares.log()).logsumexp(0) / -8).exp())
        s = ((distances[0] / (distances[0] + distances[1]) - _MARGIN) / (1 - 2 * _MARGIN)).clamp(0, 1)
        return s**4 * (35 - 84 * s + 70 * s**2 - 20 * s**3)

    def _progress_near(self, t: Tensor, copies: Tensor) -> Tensor:
        """The same to second order, for `copies` of one path. That spares the distances' graph for each copy."""
        with torch.no_grad():
            value = self._progress(t, x := copies[0])
            rows = ((value > 0) & (value < 1)).nonzero()[:, 0]
            if not len(rows):
                return value.expand(copies.shape[:-1])
            _, slope, bending = derivatives(partial(self._progress, t[rows]), x[rows])
        moves = copies[:, rows] - x[rows].detach()
        change = (moves * (slope + (bending * moves[..., None, :]).sum(-1) / 2)).sum(-1)
        return value.expand(copies.shape[:-1]).index_add(1, rows, change)

    def _swing(self, t: Tensor, x: Tensor) -> Tensor:
        """The state in the barrier's plane, seen from a frame that turns with it, around the time of the crossing."""
        turned = 2 * math.pi / self.top.period * (t - (self.span - self.wait))
        offsets = x - self.source.samples[0]
        return torch.complex(offsets @ self.plane.real, offsets @ self.plane.imag) * torch.polar(
            (-turned.square() / 4).exp(), -turned
        )

    def _solve(self, phase: float, guess: Trajectory) -> Node:
        system, size, like = self.system, self.system.size, guess.times
        times = like - like[0] + phase * bool(system.time_period)
        turn = complex(math.cos(phase), -math.sin(phase))

        def hamiltonian(t: Tensor, y: Tensor, momenta: Tensor) -> Tensor:
            x = y[..., :size]
            energy = system.hamiltonian(t, x, momenta[..., :size]) + momenta[..., size] * self._progress_near(t, x)
            return energy + momenta[..., -1] * (self._swing(t, x) * turn).imag if self.has_angle else energy

        def gain(y: Tensor) -> Tensor:
            there = self.top.nearest(times[-1], y[..., :size], self.units)[0]
            z = (self.top.offset(y[..., :size], there) * self.top.normal(there)).sum(-1)
            return -(z.square() + (self.stiffness * y[..., -1].square() if self.has_angle else 0)) / 2

        def log_rate(climb: Collocation) -> Tensor:
            t, x = climb.trajectory.times, climb.trajectory.states[:, :size]
            normal = self.top.normal(self.top.nearest(t[-1], x[-1], self.units)[0])
            value = climb.log_density - log_last_momentum(climb, normal) - math.log(2 * math.pi)
            if not self.has_angle:
                return value
            amplitude = (trapezoid_weights(t).to(self.plane) @ self._swing(t, x)).abs()
            return value + (2 * math.pi * math.sqrt(self.stiffness) * amplitude).log()

        start = pad(self.source.at(like.new_tensor(phase)), (0, 1 + self.has_angle))
        start[:size] += system.space.turns(guess.states[0, :size] - start[:size])
        boundaries = Boundaries(
            hamiltonian, fixed_launch(start), 0 * start.outer(start), lambda y: y[..., size] - self.wait, gain
        )
        found = resolve(boundaries, replace(guess, times=times), max(RTOL, 100 * torch.finfo(like.dtype).eps), log_rate)
        path, eps = found.trajectory, self.eps
        if self.top.nearest(path.times[-1], path.states[-1, :size], self.units)[1] > _MARGIN / 10 * self.width:
            raise ConvergenceError(f"The climb does not come to rest on the barrier. {SAMPLE_INSTEAD}")
        action = float(found.action - gain(path.states[-1]))
        log_value = found.log_density - action / eps + log_zero_modes(self.has_angle, eps)
        doubts = softness_doubts(found.softest, action, float(eps.max()))
        term = Contribution(log_value.to(eps), found.density_error + 10 * _DEPTH + found.action_error / eps, doubts)
        share = self._progress(path.times, path.states[:, :size])
        weights = (share * (1 - share)).square() / (share * (1 - share)).square().sum()
        mark = mark_of(system, weights @ path.times, weights @ path.states[:, :size], self.units, self.source.period)
        return Node(phase, path, action, term, mark)
