"""The determinant route: the leading eigenvalues of the projected second variation, and a trace for the rest.

After Schorlepp, Tong, Grafke and Stadler (2023), and Schorlepp and Grafke (2025) for multiplicative noise.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.equilibria.stability import spectrum
from ldtorch.errors import InputError
from ldtorch.fluctuations.expansion.collocation import interleave
from ldtorch.fluctuations.expansion.gaussian import FLAT, require_minimum
from ldtorch.fluctuations.expansion.hamilton import SAMPLE_INSTEAD, observed
from ldtorch.fluctuations.expansion.translations import Translations
from ldtorch.fluctuations.expansion.variation import Variation
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import spread
from ldtorch.instantons.horizons.thinning import thinned
from ldtorch.numerics.linear.logdet import LogDeterminant, log_determinants
from ldtorch.numerics.linear.tangents import Tangents
from ldtorch.runtime.memory import memory_limit, require_memory
from ldtorch.runtime.progress import Progress

# Each product takes twice this many rows. A pass over a small field is mostly overhead, so rows come cheap.
_BLOCK, _FEWEST_ROWS = 16, 4
_FEWEST_STEPS, _RATE_SAMPLES = 24, 8
_MOST_DOUBLINGS = 5
# A step times the fastest rate is at most this, where a scheme of second order begins to converge.
_LONGEST_STEP = 1.0
# Halving the step gains 4. The extrapolated value is charged with half as much again as the finer grid's error.
_GAIN = 2
# A shift must be a zero mode to this accuracy.
_PINNED = 0.05
# A stationary window holds this many decay times of the slowest mode, in steps that grow by this factor.
_DECAY_TIMES, _GROWTH, _MOST_EARLIER_STEPS = 5.0, 1.15, 2000


class Projection:
    """The second variation on one grid, off the constraint's normal and off the zero modes of `translations`."""

    def __init__(self, variation: Variation, translations: Translations | None, action: float) -> None:
        self.variation, self.translations, trajectory = variation, translations, variation.trajectory
        forces = torch.zeros_like(trajectory.states)[None]
        forces[:, -1] = Tangents(observed(variation.bound), trajectory.states[-1]).pull(forces.new_ones(1))
        normal = variation.transposed(forces)
        # Where the normal is the control over λ, the instanton knows its length to a higher order.
        law = variation.system.law
        is_control = not variation.has_feedback and (law is None or law.is_normal)
        length = math.sqrt(2 * action) / abs(float(trajectory.multiplier)) if is_control else float(normal.norm())
        self.log_volume, self.excluded = -math.log(length), normal / normal.norm()
        if translations is not None:
            self._exclude_shifts(translations)

    def _exclude_shifts(self, translations: Translations) -> None:
        momenta = self.variation.trajectory.momenta
        shifts = self.variation.noises_of(translations.slopes(momenta))
        cells = translations.cells(momenta)
        require_minimum(1.0 if cells else 0.0)
        units, triangle = torch.linalg.qr(self.project(shifts).T)
        if (units.T - self.project(self.variation(units.T))).norm(dim=1).max() > _PINNED:
            raise InputError(
                "A shift by one cell gives another instanton, but a smaller shift does not: the observable has a "
                "corner, as the maximum over a grid has, or the grid is too coarse. Observe one point, or a smooth "
                f"norm such as the integral of a high power. {SAMPLE_INSTEAD}"
            )
        self.log_volume += math.log(cells) + float(triangle.diagonal().abs().log().sum())
        self.excluded = torch.cat([self.excluded, units.T])

    def project(self, rows: Tensor) -> Tensor:
        return rows - rows @ self.excluded.T @ self.excluded

    def __call__(self, rows: Tensor) -> Tensor:
        return self.project(self.variation(self.project(rows)))


@dataclass(frozen=True)
class Spectrum:
    """A projection with the estimate of its determinant."""

    projection: Projection
    estimate: LogDeterminant

    @property
    def log_density(self) -> float:
        return self.projection.log_volume - self.estimate.value / 2

    @cached_property
    def _stretches(self) -> tuple[Tensor, Tensor]:
        values, coefficients = self.estimate.space.ritz()
        return (1 - values).clamp(min=FLAT).rsqrt() - 1, coefficients.T @ self.estimate.space.basis

    def root(self, rows: Tensor) -> Tensor:
        """The root of the noise's conditional covariance over ε, on `rows`."""
        (stretches, vectors), rows = self._stretches, self.projection.project(rows)
        return rows + (rows @ vectors.T * stretches) @ vectors


@dataclass(frozen=True)
class Extrapolated:
    """`log D` from two grids, its error, the least curvature, the products of the last grid, and that grid."""

    log_density: float
    error: float
    softest: float
    finest: Spectrum


@dataclass(frozen=True)
class Eigensolver:
    """Finds determinants to the accuracy `rtol` of the density, with at most `max_products` on each grid."""

    rtol: float
    max_products: int
    progress: Progress

    def extrapolate(
        self, problem: ControlProblem, scaled: Tensor, multiplier: Tensor, translations: Translations | None
    ) -> Extrapolated:
        """The density at the instanton with the control `scaled`, on grids of its own."""
        cost, value = problem.evaluate(scaled)
        action = float(cost)

        def on(grid: ControlProblem) -> Spectrum:
            variation = Variation(grid, grid.adopt(problem, scaled), multiplier)
            return self._spectrum(Projection(variation, translations, action))

        grid = _coarsest(problem, scaled, value, 2 * action / float(multiplier))
        fine = on(grid)
        found = Extrapolated(fine.log_density, fine.estimate.error / 2, 1 - fine.estimate.largest, fine)
        for _ in range(_MOST_DOUBLINGS if problem.steps else 0):
            log_density, error, softest = fine.log_density, fine.estimate.error, 1 - fine.estimate.largest
            grid = grid.on(interleave(grid.times, (grid.times[:-1] + grid.times[1:]) / 2))
            fine = on(grid)
            change, softening = fine.log_density - log_density, 1 - fine.estimate.largest - softest
            sampled = math.hypot(4 * fine.estimate.error, error) / 6
            softest = 1 - fine.estimate.largest + softening / 3
            found = Extrapolated(fine.log_density + change / 3, abs(change) / _GAIN + sampled, softest, fine)
            if abs(change) / _GAIN <= max(self.rtol - sampled, sampled / 2) or softest < FLAT - abs(softening):
                break
            if abs(softest) + abs(softening) < FLAT:
                break
        require_minimum(found.softest)
        return found

    def _spectrum(self, projection: Projection) -> Spectrum:
        variation, like = projection.variation, projection.excluded
        row_bytes = variation.trajectory.states.nbytes
        room = memory_limit(like.device) / 4
        require_memory(8 * _FEWEST_ROWS * row_bytes, like.device, "The determinant", "Use fewer points or steps.")
        block = max(_FEWEST_ROWS, min(_BLOCK, int(room / 4 / row_bytes)))
        most = min(self.max_products, room / 4 / like[0].nbytes)
        for rounds, estimate in enumerate(log_determinants(projection, variation.size, like, block), 1):
            self.progress.report(steps=variation.problem.steps, products=estimate.products, error=estimate.error / 2)
            if estimate.products >= most or (estimate.error <= self.rtol and (rounds > 1 or estimate.largest < 0.1)):
                break
        return Spectrum(projection, estimate)


def _coarsest(problem: ControlProblem, scaled: Tensor, value: Tensor, move: float) -> ControlProblem:
    """The instanton's grid, thinned as far as the path and its fluctuations allow, with all the past that matters."""
    fewest = _FEWEST_STEPS
    if problem.steps and problem.system.stiff is None:
        states = problem.roll_out(scaled, spread(problem.steps, _RATE_SAMPLES))[2][:, : problem.system.size]
        rate = problem.stepper.fastest_rate(problem.times[spread(problem.steps, _RATE_SAMPLES)], states)
        fewest = max(fewest, int(problem.steps * float(problem.times.diff().max()) * rate / _LONGEST_STEP))
    grid = thinned(problem, scaled, value, move, fewest)
    return _with_past(grid) if problem.bound.horizon == math.inf else grid


def _with_past(grid: ControlProblem) -> ControlProblem:
    """A stationary window long enough for the modes that the instanton leaves alone to reach their variance too."""
    rest, times = grid.system.start.detach(), grid.times
    modes = spectrum(grid.system, rest)
    rates = -modes.eigenvalues.real
    window = _DECAY_TIMES / float(rates[rates > modes.margin].min())
    longest = _LONGEST_STEP / max(
        grid.stepper.fastest_rate(times[:1], rest[None]), _LONGEST_STEP * _FEWEST_STEPS / window / 4
    )
    ages, step = [-float(times[0])], float(times[1] - times[0])
    while ages[-1] < window:
        step = min(step * _GROWTH, longest)
        ages.append(ages[-1] + step)
        if len(ages) > _MOST_EARLIER_STEPS:
            raise InputError(f"The slowest mode around start takes too many steps to settle. {SAMPLE_INSTEAD}")
    return grid.on(torch.cat([-times.new_tensor(ages[:0:-1]), times]))
