"""An extreme over time under noise in time: the rate of first crossings, integrated over the horizon.

`P ≈ ∫rate(t) dt` holds whether the event is likeliest at the end, at one moment inside, or at any time alike. Each of
those has a prefactor of its own as ε → 0, which is poor wherever the cases meet.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError, InputError
from ldtorch.fluctuations.contribution import Contribution, total
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.fluctuations.tails.minimisers import NEGLIGIBLE, Finder
from ldtorch.fluctuations.tails.terms import crossing_term
from ldtorch.instantons.result import Instanton
from ldtorch.numerics.linear.interpolation import fractions
from ldtorch.rollout.steppers.pieces import interpolate

# The first moments are this many, and uneven, so that no period of the model hides between them.
_FIRST_MOMENTS, _JITTER = 12, 0.3
_MOST_MOMENTS = 200
# The relative error of the integral, and twice the share of a moment within which another is the same.
_TOLERANCE = 2e-3
# A moment's rate need not be known better than the integral.
_MOMENT_RTOL = 1e-5
# A cubic's error between its points is about a seventh of that at a point left out. This leaves a margin.
_LEFT_OUT = 4
_SUBDIVISIONS = 64


@dataclass(frozen=True)
class _Moment:
    action: float
    rate: Contribution
    instantons: Sequence[Instanton]


@dataclass
class Crossings:
    """The rates at which `level` is crossed, at the noise levels `eps` `(k,)` and at as many moments as they need."""

    finder: Finder
    level: Tensor
    eps: Tensor
    instantons: Sequence[Instanton]
    """Those of the extreme itself."""
    moments: dict[float, _Moment] = field(default_factory=dict)

    def probability(self) -> Contribution:
        """The integral of the rate over the horizon."""
        self._lay_out()
        while True:
            times = sorted(self.moments)
            if self._counts_steps and times == list(range(round(times[0]), round(times[-1]) + 1)):
                return total([moment.rate for moment in self.moments.values()])
            logs, errors = self._integrate(times)
            log_value = logs.logsumexp(0)
            errors = errors * (logs - log_value).exp()
            if errors.sum(0).max() <= _TOLERANCE:
                break
            worst = int(errors.amax(1).argmax())
            if len(times) >= _MOST_MOMENTS or not self._add(math.sqrt(times[worst] * times[worst + 1])):
                raise ConvergenceError(
                    f"The rate of crossing varies too quickly over the horizon for {len(times)} moments to resolve it. "
                    f"Shorten the horizon. {SAMPLE_INSTEAD}"
                )
        peak = max(self.moments.values(), key=lambda moment: float(moment.rate.log_value.max())).rate
        return Contribution(log_value.to(self.eps), (errors.sum(0) + peak.error).to(self.eps), peak.doubts)

    @property
    def _counts_steps(self) -> bool:
        return self.finder.bound.system.is_discrete

    def _lay_out(self) -> None:
        """The first moments: those of the instantons, a spread over the horizon, and earlier ones while they count."""
        horizon = self.finder.bound.horizon
        for instanton in self.instantons:
            self._add(min(float(instanton.event_time), horizon))
        for n in range(_FIRST_MOMENTS, 0, -1):
            jitter = _JITTER * math.sin(n * n) * (n < _FIRST_MOMENTS)
            self._add(horizon * (n + jitter) / _FIRST_MOMENTS)
        # A map may flip sides at each step, which only a pair of neighbours shows.
        for time in [*(time + 1 for time in self.moments if time < horizon)] * self._counts_steps:
            self._add(time)
        while len(self.moments) < 5 or self._counts(self.moments[min(self.moments)].action):
            if self._counts_steps and min(self.moments) == 1:
                return
            if len(self.moments) >= _MOST_MOMENTS or not self._add(min(self.moments) / 2):
                raise ConvergenceError(f"The threshold is crossed too soon after the start to follow. {SAMPLE_INSTEAD}")

    def _counts(self, action: float) -> bool:
        return action < float(self.instantons[0].action) + 1.5 * NEGLIGIBLE * self.finder.eps

    def _add(self, time: float) -> bool:
        """Solve at one more moment, from its neighbour. False if it is there already, or out of reach and no loss."""
        time = max(round(time), 1) if self._counts_steps else time
        nearest = min(self.moments, key=lambda known: abs(known - time), default=None)
        if nearest is not None and abs(nearest - time) <= _TOLERANCE / 2 * time * (not self._counts_steps):
            return False
        guesses = self.instantons if nearest is None else self.moments[nearest].instantons
        try:
            self.moments[time] = self._solve(time, guesses)
        except (ConvergenceError, InputError):
            if nearest is None or time > min(self.moments) or self._counts(self.moments[nearest].action):
                raise
        return time in self.moments

    def _solve(self, time: float, guesses: Sequence[Instanton]) -> _Moment:
        solver = self.finder.solver
        final, steps = replace(solver.bound.functional, extreme=0), round(time) if self._counts_steps else None
        bound = replace(solver.bound, functional=final, horizon=time, steps=steps)
        rtol = max(solver.rtol, _MOMENT_RTOL)
        finder = replace(
            self.finder, solver=replace(solver, bound=bound, driver=replace(solver.driver, rtol=rtol)), starts=1
        )
        # A route of the extreme may have dropped out at the neighbour, and count again here.
        found = finder.find(
            self.level, [*guesses, *self.instantons] if len(guesses) < len(self.instantons) else guesses
        )
        expansions = [finder.expander.expand(bound, instanton, self.level) for instanton in found]
        rate = total([crossing_term(bound, expansion, self.eps, rtol) for expansion in expansions])
        return _Moment(min(float(expansion.action) for expansion in expansions), rate, found)

    def _integrate(self, times: list[float]) -> tuple[Tensor, Tensor]:
        """For each interval and ε: the log of the rate's integral, and the relative error of that.

        The logs of the action and of the rest are cubics in the log of the time. For Brownian motion they are straight.
        """
        eps = self.eps.double()
        nodes, actions = eps.new_tensor(times).log(), eps.new_tensor([self.moments[time].action for time in times])
        rates = torch.stack([self.moments[time].rate.log_value for time in times]).double()
        table = torch.cat([actions.log()[:, None], rates + actions[:, None] / eps + nodes[:, None]], 1)

        def exponents(rows: Tensor) -> Tensor:
            return rows[:, 1:] - rows[:, :1].exp() / eps

        shares = fractions(_SUBDIVISIONS + 1, eps)
        points = torch.lerp(nodes[:-1, None], nodes[1:, None], shares)
        values = exponents(interpolate(table, nodes, points.flatten())).unflatten(0, points.shape)
        rises = values.diff(dim=1).abs().clamp(min=1e-12)
        parts = torch.maximum(values[:, 1:], values[:, :-1]) + (-(-rises).expm1() / rises).log()
        others = ~torch.eye(len(nodes), dtype=torch.bool, device=eps.device)
        predicted = torch.cat(
            [interpolate(table[rest], nodes[rest], node[None]) for rest, node in zip(others, nodes, strict=True)]
        )
        misses = (exponents(predicted) - exponents(table)).abs()
        misses[0], misses[-1] = misses[1], misses[-2]
        slack = torch.maximum(misses[1:], misses[:-1]) / _LEFT_OUT
        # An interval that seems negligible cannot be wrong by more than the least action allows.
        room = (values.amax((0, 1)) - values.amax(1)).clamp(min=0) + 1
        errors = torch.minimum(slack, room).clamp(max=600).expm1()
        if not self._counts_steps:
            return parts.logsumexp(1) + (nodes.diff() / _SUBDIVISIONS).log()[:, None], errors
        steps = torch.arange(times[0], times[-1] + 1, device=eps.device).to(eps).log()
        terms = exponents(interpolate(table, nodes, steps)) - steps[:, None]
        counts = [round(last - first) for first, last in pairwise([times[0] - 1, *times[1:]])]
        is_open = eps.new_tensor(times).diff()[:, None] > 1
        return torch.stack([part.logsumexp(0) for part in terms.split(counts)]), errors * is_open
