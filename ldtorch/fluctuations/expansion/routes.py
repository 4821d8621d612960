"""From an instanton to its expansion, by the route that suits its size: dense matrices, or products alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.errors import InputError
from ldtorch.fluctuations.expansion.collocation import Collocation
from ldtorch.fluctuations.expansion.determinant import Determinant, ProjectedVariation, extrapolate
from ldtorch.fluctuations.expansion.gaussian import Expansion
from ldtorch.fluctuations.expansion.hamilton import Trajectory, boundaries_of, hamiltonian_of
from ldtorch.fluctuations.expansion.riccati import resolve, with_graph
from ldtorch.fluctuations.expansion.sensitivity import with_determinant_graph
from ldtorch.fluctuations.expansion.smoothness import require_smooth
from ldtorch.fluctuations.expansion.translations import Translations, translations_of
from ldtorch.fluctuations.expansion.variation import trajectory_of
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import uniform_problem
from ldtorch.instantons.result import Instanton
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.parts.start import DrawnStart
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.linear.gradients import gradient
from ldtorch.numerics.repeatable import running_integral
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.choice import Scheme

# The Riccati route costs the cube of the size a step. These are its limits with steps, and with none.
_RICCATI_SIZE, _STATIC_SIZE = 32, 128
# It must also resolve every mode, so a stiff one may turn or decay only so many times over the horizon.
_RICCATI_STIFFNESS = 300
# A map with up to so many noises over its horizon gets its whole determinant.
_MAP_NOISES = 256


@dataclass(frozen=True)
class Riccati:
    """The prefactor from dense matrices along the path, for small states. It is accurate, and has gradients."""


@dataclass(frozen=True)
class Automatic:
    """`Riccati` for small states and for jumps, and `Determinant` for the rest."""


Route = Riccati | Determinant | Automatic
ROUTES: dict[str, type[Route]] = {"auto": Automatic, "riccati": Riccati, "determinant": Determinant}


def require_expandable(bound: BoundProblem, route: Route) -> None:
    """Refuse, before any long work, a model that `route` cannot expand."""
    system = bound.system
    if isinstance(route, Determinant) and not isinstance(system.noise, GaussianNoise):
        raise InputError("The determinant route needs Gaussian noise. Use method='riccati' for jumps.")
    if isinstance(system.initial, DrawnStart) and system.initial.law.is_discrete:
        raise InputError(
            "A discrete law, such as Poisson's or Bernoulli's, has no density, so its tail depends on the lattice of "
            f"the observable's values and has no smooth prefactor. {SAMPLE_INSTEAD}"
        )


@dataclass(frozen=True)
class Expander:
    """Expands instantons whose observable is a final value or an integral."""

    route: Route
    rtol: float
    scheme: Scheme
    report: Callable[..., None]
    differentiable: bool = False
    """Whether the determinant route is to have a graph too."""

    def expand(self, bound: BoundProblem, instanton: Instanton, level: Tensor) -> Expansion:
        """The expansion at `level`. On the Riccati route it carries a graph if autograd is on."""
        found, law = (
            self._solve(bound, instanton, level),
            (bound.system.initial.law if isinstance(bound.system.initial, DrawnStart) else None),
        )
        if torch.is_grad_enabled() and isinstance(found.paths, Collocation):
            found = with_graph(boundaries_of(bound, level), found)
        if law is not None:
            with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(found.paths, Collocation)):
                own = law.log_prefactor(found.trajectory.inputs)
            found = replace(found, log_density=found.log_density + own)
        is_tracked = torch.is_grad_enabled() and instanton.action.requires_grad and self.tracks(bound, found)
        if is_tracked and not isinstance(found.paths, Collocation):
            return with_determinant_graph(found, self._discrete(bound, instanton)[0], instanton, level)
        return found

    def tracks(self, bound: BoundProblem, found: Expansion) -> bool:
        """Whether `found` has a graph if autograd is on. For a map the determinant stands in for the dense route."""
        if not isinstance(paths := found.paths, ProjectedVariation):
            return True
        is_wanted = self.differentiable or (bound.system.is_discrete and paths.variation.size <= _MAP_NOISES)
        return is_wanted and not (paths.zero_modes and bound.system.initial.inputs)

    @torch.no_grad()
    def _solve(self, bound: BoundProblem, instanton: Instanton, level: Tensor) -> Expansion:
        trajectory = self.trajectory(bound, instanton)
        require_smooth(bound, trajectory)
        translations = translations_of(bound, trajectory)
        route = self._choose(bound, trajectory, translations)
        if isinstance(route, Determinant):
            return extrapolate(*self._discrete(bound, instanton), instanton, translations, route, self.report)
        if len(trajectory.times) == 1:  # a model with no time in it stands still for a while
            times = trajectory.times.new_tensor([0.0, 1.0])
            trajectory = replace(trajectory, times=times, points=trajectory.points.expand(2, -1))
        return resolve(boundaries_of(bound, level), trajectory, self.rtol)

    def trajectory(self, bound: BoundProblem, instanton: Instanton) -> Trajectory:
        """The instanton in flat coordinates, with any integral that is observed."""
        system, times, multiplier = bound.system, instanton.times, instanton.multiplier.reshape(())
        if system.size != system.space.shape.numel() or not system.controls or system.is_discrete:
            return trajectory_of(*self._discrete(bound, instanton), multiplier)
        states, momenta = instanton.path.reshape(len(times), -1), instanton.momentum.reshape(len(times), -1)
        momenta = momenta * system.space.volume
        if bound.functional.rate is not None:
            states, momenta = pad(states, (0, 1)), torch.cat([momenta, multiplier.expand(len(times), 1)], 1)
            velocity = gradient(lambda theta: hamiltonian_of(bound)(times, states, theta), momenta.detach())
            states[1:, -1] = running_integral(velocity[:, -1], times)
        return Trajectory(times, torch.cat([states, momenta], 1), multiplier, instanton.inputs)

    def _discrete(self, bound: BoundProblem, instanton: Instanton) -> tuple[ControlProblem, Tensor]:
        if not bound.system.controls:  # the event may come before the instanton's grid ends
            steps = int((instanton.grid < bound.horizon).sum())
            return uniform_problem(bound, self.scheme, steps), instanton.inputs
        problem = ControlProblem(bound, self.scheme, instanton.grid)
        return problem, problem.join(instanton.inputs, instanton.pieces)

    def _choose(self, bound: BoundProblem, trajectory: Trajectory, translations: Translations | None) -> Route:
        system, duration = bound.system, float(trajectory.times[-1] - trajectory.times[0])
        if system.is_discrete and not isinstance(self.route, Determinant):
            noises = system.initial.inputs + round(duration) * system.controls
            is_dense = noises <= _MAP_NOISES or isinstance(self.route, Riccati)
            return Determinant(self.rtol, 4 * noises) if is_dense else Determinant()
        if not isinstance(self.route, Automatic) or not isinstance(system.noise, GaussianNoise):
            return self.route
        is_small = max(system.size, system.initial.inputs) <= (_RICCATI_SIZE if duration else _STATIC_SIZE)
        if is_small and (stiff := system.flow.stiff) is not None:
            is_small = float(stiff.linear.eigenvalues().abs().max()) * duration <= _RICCATI_STIFFNESS
        return Riccati() if is_small and translations is None else Determinant()


def at_peak(bound: BoundProblem, instanton: Instanton) -> BoundProblem:
    """An extreme as a final value at the `event_time`. With no noise in time, that time's own shift is built in."""
    system, functional, moment = bound.system, bound.functional, float(instanton.event_time)

    def slope(function: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
        with autograd_on():
            delay = x.new_zeros(x.shape[:-1], requires_grad=True)
            moved = function(t + delay, x + delay[..., None] * system.drift(t, x))
            return pull_back(moved.sum(), [delay], create_graph=True)[0][..., None]

    def height(t: Tensor, x: Tensor) -> Tensor:
        rise = slope(functional.at, t, x)
        return functional.at(t, x) - rise.square() / (2 * slope(lambda s, y: slope(functional.at, s, y), t, x).detach())

    is_inside = 0 < moment < bound.horizon * (1 - math.sqrt(torch.finfo(instanton.times.dtype).eps))
    at = height if is_inside and not system.controls else functional.at
    return replace(bound, functional=replace(functional, at=at, extreme=0), horizon=moment)
