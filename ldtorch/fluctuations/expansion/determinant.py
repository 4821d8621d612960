"""The determinant route: the leading eigenvalues of the projected second variation, and a trace for the rest.

With `P` the projection off the constraint's normal `n`, the density is `D = 1/(‖n‖ √det(1 − PBP))`. After Schorlepp,
Tong, Grafke and Stadler (2023), and Schorlepp and Grafke (2025) for multiplicative noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.equilibria.stability import spectrum
from ldtorch.errors import InputError
from ldtorch.fluctuations.expansion.gaussian import FLAT, Expansion, GaussianPaths, require_minimum
from ldtorch.fluctuations.expansion.hamilton import MOST_STEPS, observed
from ldtorch.fluctuations.expansion.translations import SAME_SHIFT, Translations
from ldtorch.fluctuations.expansion.variation import SecondVariation
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import spread
from ldtorch.instantons.horizons.thinning import thinned
from ldtorch.instantons.result import Instanton
from ldtorch.models.parts.start import DrawnStart
from ldtorch.numerics.linear.hermite import interleave
from ldtorch.numerics.linear.interpolation import PROBES, graded
from ldtorch.numerics.linear.logdet import LogDeterminant, log_determinants
from ldtorch.numerics.linear.tangents import Tangents
from ldtorch.numerics.lockstep import run
from ldtorch.numerics.rows import Row
from ldtorch.rollout.engines.engine import Warm
from ldtorch.runtime.memory import memory_limit, require_memory

# Each product takes twice this many rows. A pass over a small field is mostly overhead, so rows come cheap.
BLOCK, _FEWEST_ROWS = 16, 4
_FEWEST_STEPS, _MOST_DOUBLINGS = 24, 5
# Halving the step gains 4. The extrapolated value is charged with half as much again as the finer grid's error.
_GAIN = 2
# A stationary window holds this many decay times of the slowest mode.
_DECAY_TIMES = 5.0


@dataclass(frozen=True)
class Determinant:
    """The prefactor from products with the second variation, for states of any size and Gaussian noise.

    It aims at the relative error `rtol` of the prefactor, with at most `max_products` on each time grid.
    """

    rtol: float = 1e-2
    max_products: int = 384

    def __post_init__(self) -> None:
        object.__setattr__(self, "rtol", positive_number(self.rtol, "Determinant's rtol"))
        object.__setattr__(self, "max_products", whole_number(self.max_products, "max_products"))


class ProjectedVariation(GaussianPaths):
    """The second variation on one grid, off the constraint's normal and off the zero modes of `translations`."""

    route = "determinant"

    def __init__(
        self,
        variation: SecondVariation,
        translations: Translations | None,
        action: float,
        settings: Determinant,
        report: Callable[..., None],
    ) -> None:
        self.variation, self.trajectory, self.translations = variation, variation.trajectory, translations
        trajectory = variation.trajectory
        forces = torch.zeros_like(trajectory.states)[None]
        forces[:, -1] = Tangents(observed(variation.bound), trajectory.states[-1]).pull(forces.new_ones(1))
        normal = variation.transposed(forces)
        # Where the normal is the control over λ, the instanton knows its length to a higher order.
        law = variation.system.initial.law if isinstance(variation.system.initial, DrawnStart) else None
        self.is_control = is_control = not variation.has_feedback and (law is None or law.is_normal)
        length = math.sqrt(2 * action) / abs(float(trajectory.multiplier)) if is_control else float(normal.norm())
        self.log_volume, self.excluded = -math.log(length), normal / normal.norm()
        if translations is not None:
            self._exclude_shifts(translations)
        self.estimate = self._log_determinant(settings, report)
        self.log_density = self.log_volume - self.estimate.value / 2
        self.zero_modes, self.products = len(self.excluded) - 1, self.estimate.products

    def _exclude_shifts(self, translations: Translations) -> None:
        momenta = self.variation.trajectory.momenta
        shifts = self.variation.noises_of(translations.slopes(momenta))
        cells = translations.cells(momenta)
        require_minimum(1.0 if cells else 0.0)
        units, triangle = torch.linalg.qr(self._project(shifts).T)
        if (units.T - self._project(self.variation(units.T))).norm(dim=1).max() > SAME_SHIFT:
            raise InputError(
                "A shift by one cell gives another instanton, but a smaller shift does not: the observable has a "
                "corner, as the maximum over a grid has, or the grid is too coarse. Observe one point, or a smooth "
                f"norm such as the integral of a high power. {SAMPLE_INSTEAD}"
            )
        self.log_volume += math.log(cells) + float(triangle.diagonal().abs().log().sum())
        self.excluded = torch.cat([self.excluded, units.T])

    def _project(self, rows: Tensor) -> Tensor:
        return rows - rows @ self.excluded.T @ self.excluded

    def _product(self, rows: Tensor) -> Tensor:
        return self._project(self.variation(self._project(rows)))

    def _log_determinant(self, settings: Determinant, report: Callable[..., None]) -> LogDeterminant:
        like, row_bytes = self.excluded, self.trajectory.states.nbytes
        require_memory(8 * _FEWEST_ROWS * row_bytes, like.device, "The determinant", "Use fewer points or steps.")
        room = memory_limit(like.device) / 16
        block = max(_FEWEST_ROWS, min(BLOCK, int(room / row_bytes)))
        most = min(settings.max_products, room / like[0].nbytes)
        for rounds, found in enumerate(log_determinants(self._product, self.variation.size, like, block), 1):
            report(steps=self.variation.problem.steps, products=found.products, error=found.error / 2)
            if found.products >= most or (found.error <= settings.rtol and (rounds > 1 or found.largest < 0.1)):
                break
        return found

    @cached_property
    def _stretches(self) -> tuple[Tensor, Tensor]:
        values, coefficients = self.estimate.space.ritz()
        return (1 - values).clamp(min=FLAT).rsqrt() - 1, coefficients.T @ self.estimate.space.basis

    def root(self, rows: Tensor) -> Tensor:
        """The root of the noise's conditional covariance over ε, on `rows`."""
        (stretches, vectors), rows = self._stretches, self._project(rows)
        return rows + (rows @ vectors.T * stretches) @ vectors

    def covariance(self, forces: Tensor) -> Tensor:
        return self.variation.paths(self.root(self.root(self.variation.transposed(forces.to(self.excluded))))).to(
            forces
        )


def extrapolate(
    problem: ControlProblem,
    scaled: Tensor,
    instanton: Instanton,
    translations: Translations | None,
    settings: Determinant,
    report: Callable[..., None],
) -> Expansion:
    """The expansion at the `instanton`, whose control is `scaled`, by Richardson's rule from grids of its own."""
    near = problem.expect(instanton.times, instanton.path.reshape(len(instanton.times), -1))
    cost, value, _, warm, _ = problem.evaluate(scaled, near)

    def on(grid: ControlProblem) -> ProjectedVariation:
        variation = SecondVariation(grid, *grid.adopt(problem, scaled, warm), instanton.multiplier)
        return ProjectedVariation(variation, translations, float(cost), settings, report)

    grid = coarsest(problem, scaled, warm, value, 2 * float(cost) / float(instanton.multiplier))
    fine = on(grid)
    log_density, error, softest = fine.log_density, fine.estimate.error / 2, 1 - fine.estimate.largest
    for _ in range(0 if problem.is_exact else _MOST_DOUBLINGS):
        coarse_density, coarse_error, coarse_largest = fine.log_density, fine.estimate.error, fine.estimate.largest
        grid = grid.on(interleave(grid.times, (grid.times[:-1] + grid.times[1:]) / 2))
        fine = on(grid)
        change, softening = fine.log_density - coarse_density, coarse_largest - fine.estimate.largest
        sampled = math.hypot(4 * fine.estimate.error, coarse_error) / 6
        log_density, error = fine.log_density + change / 3, abs(change) / _GAIN + sampled
        softest = 1 - fine.estimate.largest + softening / 3
        if abs(change) / _GAIN <= max(settings.rtol - sampled, sampled / 2) or softest < FLAT - abs(softening):
            break
    require_minimum(softest)
    action_error = float(instanton.action_error)
    return Expansion(fine, instanton.action.detach(), action_error, scaled.new_tensor(log_density), error, softest)


def coarsest(problem: ControlProblem, scaled: Tensor, warm: Warm | None, value: Tensor, move: float) -> ControlProblem:
    """The instanton's grid, thinned as far as the path and its fluctuations allow, with all the past that matters."""
    fewest = _FEWEST_STEPS
    if problem.steps >= 2 * fewest and problem.system.flow.stiff is None:
        # Second order begins where a step times the rate is one.
        states = problem.roll_out(scaled, spread(problem.steps, PROBES), warm).states[:, : problem.system.size]
        rate = problem.stepper.fastest_rate(problem.times[spread(problem.steps, PROBES)], states)
        fewest = max(fewest, int(problem.steps * float(problem.times.diff().max()) * rate))
    grid = run(thinned(problem, (scaled, Row(warm, 0) if warm else None), value.tolist(), move, fewest))
    return _with_past(grid) if problem.bound.horizon == math.inf else grid


def _with_past(grid: ControlProblem) -> ControlProblem:
    """A stationary window long enough for the modes that the instanton leaves alone to reach their variance too."""
    rest, times = grid.system.start.detach(), grid.times
    modes = spectrum(grid.system, rest)
    window = _DECAY_TIMES / float((-modes.rates[-modes.rates > modes.margin]).min())
    if grid.is_exact:
        return grid.on(torch.arange(-max(math.ceil(window), grid.steps), 1, device=times.device).to(times))
    longest = 1 / max(grid.stepper.fastest_rate(times[:1], rest[None]), _FEWEST_STEPS / window / 4)
    if window + float(times[0]) > MOST_STEPS * longest:
        raise InputError(f"The slowest mode around start takes too many steps to settle. {SAMPLE_INSTEAD}")
    ages = graded(-float(times[0]), float(times[1] - times[0]), longest, window)
    return grid.on(torch.cat([-times.new_tensor(ages[:0:-1]), times]))
