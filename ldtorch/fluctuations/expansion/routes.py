"""From an instanton to its expansion, by the route that suits its size."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.errors import InputError
from ldtorch.fluctuations.expansion.collocation import Collocation
from ldtorch.fluctuations.expansion.determinant import Eigensolver, Extrapolated
from ldtorch.fluctuations.expansion.gaussian import Expansion
from ldtorch.fluctuations.expansion.hamilton import SAMPLE_INSTEAD, Trajectory, boundaries_of, hamiltonian_of
from ldtorch.fluctuations.expansion.riccati import Resolved, resolve, with_graph
from ldtorch.fluctuations.expansion.smoothness import require_smooth
from ldtorch.fluctuations.expansion.translations import Translations, translations_of
from ldtorch.fluctuations.expansion.variation import trajectory_of
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import uniform_problem
from ldtorch.instantons.result import Instanton
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.repeatable import running_integral
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.choice import Scheme
from ldtorch.runtime.progress import Progress

# The Riccati route costs the cube of the size a step. These are its limits with steps, and with none.
_RICCATI_SIZE, _STATIC_SIZE = 32, 128
# It must also resolve every mode, so a stiff one may turn or decay only so many times over the horizon.
_RICCATI_STIFFNESS = 300


@dataclass(frozen=True)
class Riccati:
    """The prefactor from dense matrices along the path, for small states. It is accurate, and has gradients."""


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


@dataclass(frozen=True)
class Automatic:
    """`Riccati` for small states and for jumps, and `Determinant` for the rest."""


Route = Riccati | Determinant | Automatic
ROUTES: dict[str, type[Route]] = {"auto": Automatic, "riccati": Riccati, "determinant": Determinant}


def require_expandable(bound: BoundProblem, route: Route) -> None:
    """Refuse, before any long work, a model that `route` cannot expand."""
    system = bound.system
    if isinstance(route, Determinant) and not system.gaussian:
        raise InputError("The determinant route needs Gaussian noise. Use method='riccati' for jumps.")
    if system.law is not None and system.law.is_discrete:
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
    progress: Progress

    def expand(self, bound: BoundProblem, instanton: Instanton, level: Tensor) -> Expansion:
        """The expansion at `level`. On the Riccati route it carries a graph if autograd is on."""
        with torch.no_grad():
            found = self.solve(bound, instanton, level)
            if isinstance(found, Extrapolated):
                return _from_spectrum(bound, instanton, found)
        system = found.system
        if torch.is_grad_enabled():
            system = with_graph(boundaries_of(bound, level), system)
        return _from_system(bound, system, found)

    def solve(self, bound: BoundProblem, instanton: Instanton, level: Tensor) -> Resolved | Extrapolated:
        """The route's own account of the fluctuations."""
        trajectory = self.trajectory(bound, instanton)
        require_smooth(bound, trajectory)
        translations = translations_of(bound, trajectory)
        route = self._choose(bound, trajectory, translations)
        if isinstance(route, Determinant):
            solver = Eigensolver(route.rtol, route.max_products, self.progress)
            return solver.extrapolate(*self._discrete(bound, instanton), instanton.multiplier, translations)
        if len(trajectory.times) == 1:  # a model with no time in it stands still for a while
            times = trajectory.times.new_tensor([0.0, 1.0])
            trajectory = replace(trajectory, times=times, points=trajectory.points.expand(2, -1))
        return resolve(boundaries_of(bound, level), trajectory, self.rtol)

    def trajectory(self, bound: BoundProblem, instanton: Instanton) -> Trajectory:
        """The instanton in flat coordinates, with any integral that is observed."""
        system, times, multiplier = bound.system, instanton.times, instanton.multiplier.reshape(())
        if system.size != system.shape.numel() or not system.controls:
            return trajectory_of(*self._discrete(bound, instanton), multiplier)
        states, momenta = instanton.path.reshape(len(times), -1), instanton.momentum.reshape(len(times), -1)
        momenta = momenta * system.volume
        if bound.functional.rate is not None:
            states, momenta = pad(states, (0, 1)), torch.cat([momenta, multiplier.expand(len(times), 1)], 1)
            with autograd_on():
                leaf = momenta.clone().requires_grad_()
                (velocity,) = pull_back(hamiltonian_of(bound)(times, states, leaf).sum(), [leaf])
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
        if not isinstance(self.route, Automatic) or not system.gaussian:
            return self.route
        is_small = max(system.size, system.inputs) <= (_RICCATI_SIZE if duration else _STATIC_SIZE)
        if is_small and (stiff := system.stiff) is not None:
            is_small = float(stiff.linear.eigenvalues().abs().max()) * duration <= _RICCATI_STIFFNESS
        return Riccati() if is_small and translations is None else Determinant()


def _log_law(bound: BoundProblem, inputs: Tensor) -> Tensor | float:
    law = bound.system.law
    return 0.0 if law is None else law.log_prefactor(inputs)


def _from_system(bound: BoundProblem, system: Collocation, found: Resolved) -> Expansion:
    trajectory, size = system.trajectory, bound.system.size

    def variance(direction: Tensor) -> float:
        forces = found.system.dt.new_zeros(*trajectory.states.shape, 1)
        forces[-1, :size, 0] = direction
        return float((found.system.response(forces)[0] * forces).sum())

    return Expansion(
        action=system.action,
        multiplier=trajectory.multiplier,
        log_density=system.log_density + _log_law(bound, trajectory.inputs),
        density_error=found.density_error,
        action_error=found.action_error,
        softest=found.system.softest,
        last=trajectory.states[-1, :size],
        momenta=trajectory.momenta[[0, -1], :size],
        variance=variance,
        route="riccati",
    )


def _from_spectrum(bound: BoundProblem, instanton: Instanton, found: Extrapolated) -> Expansion:
    projection, size = found.finest.projection, bound.system.size
    trajectory = projection.variation.trajectory

    def variance(direction: Tensor) -> float:
        forces = torch.zeros_like(trajectory.states)[None]
        forces[0, -1, :size] = direction
        return float(found.finest.root(projection.variation.transposed(forces)).square().sum())

    return Expansion(
        action=instanton.action.detach(),
        multiplier=trajectory.multiplier,
        log_density=trajectory.times.new_tensor(found.log_density) + _log_law(bound, trajectory.inputs),
        density_error=found.error,
        action_error=float(instanton.action_error),
        softest=found.softest,
        last=trajectory.states[-1, :size],
        momenta=trajectory.momenta[[0, -1], :size],
        variance=variance,
        route="determinant",
        zero_modes=len(projection.excluded) - 1,
        products=found.finest.estimate.products,
    )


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

    is_inside = not system.controls and 0 < moment < bound.horizon * (
        1 - math.sqrt(torch.finfo(instanton.times.dtype).eps)
    )
    return replace(
        bound, functional=replace(functional, at=height if is_inside else functional.at, extreme=0), horizon=moment
    )
