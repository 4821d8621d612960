"""How the paths that reach an event scatter around its instanton: their Karhunen–Loève expansion.

The modes solve `∫C(t, s) e(s) ds = v e(t)`, for the covariance `C` of the paths given the observable's value.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ldtorch.binding.arguments import choose_method, relative_tolerance, whole_number
from ldtorch.errors import InputError
from ldtorch.fluctuations.expansion.determinant import BLOCK, ProjectedVariation
from ldtorch.fluctuations.expansion.gaussian import GaussianPaths
from ldtorch.fluctuations.expansion.hamilton import trapezoid_weights
from ldtorch.fluctuations.expansion.routes import ROUTES, Expander, Route, at_peak, require_expandable
from ldtorch.instantons.horizons.grids import spread
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.descent import Driver
from ldtorch.instantons.solver.solve import Solver
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.interpolation import PROBES
from ldtorch.numerics.linear.logdet import KrylovSpace
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.problem import BoundProblem, Problem, require_problem
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.results import Result
from ldtorch.runtime.run import Run
from ldtorch.tuning import tuning

# The modes come from this many products, each with a few more rows than there are modes.
_ROUNDS = 5
# On the determinant route, what the leading modes leave of the variance is sampled with so many rows.
_SAMPLES = 256


@dataclass(frozen=True, eq=False, repr=False)
class Fluctuations(Result):
    """Given the observable's value, paths are `path + √ε δ`, with a Gaussian `δ` of mean zero.

    Attributes:
        times: `(n,)`, up to the event.
        path: the instanton then, `(n, *state)`.
        variance: that of each coordinate of `δ`, like `path`.
        variance_error: its standard error, which is zero on the Riccati route.
        modes: the principal components of `δ`, `(count, n, *state)`, with `∫‖mode‖² dt = 1`.
        mode_variances: the variance of `δ` along each of them, falling, `(count,)`.
    """

    times: Tensor
    path: Tensor
    variance: Tensor
    variance_error: Tensor
    modes: Tensor
    mode_variances: Tensor

    headline: ClassVar = ("mode_variances", "variance")


@plain_torch_modes()
@torch.no_grad()
@with_complex_states()
def find_fluctuations(
    problem: Problem,
    instanton: Instanton,
    *,
    modes: int = 4,
    points: int = 101,
    method: str | Route = "auto",
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Fluctuations:
    """The conditional variance along an `instanton` of `problem`, and its leading fluctuation `modes`.

    They are given at up to `points` times. For an extreme under noise in time, the moment of the event is held fixed.
    The other arguments are those of `tail_probability`.
    """
    route, bound = choose_method(method, ROUTES), require_problem(problem).bind()
    count, points = whole_number(modes, "modes"), whole_number(points, "points", least=2)
    require_expandable(bound, route)
    _require_match(bound, instanton)
    solver = Solver(bound, Driver(relative_tolerance(None, bound.system.start.dtype)))
    bound = solver.rest.problem.bound
    bound = at_peak(bound, instanton) if bound.functional.extreme else bound
    with Run("fluctuations", progress, callback) as run:
        found = Expander(route, solver.rtol, solver.scheme, run.report).expand(bound, instanton, instanton.value.sum())
    return _describe(bound, found.paths, count, points)


def _require_match(bound: BoundProblem, instanton: Any) -> None:
    if not (isinstance(instanton, Instanton) and instanton.converged):
        raise InputError("instanton must be a converged result of ld.find_instanton for this problem.")
    if bound.functional.size != 1:
        raise InputError("Fluctuations need a scalar observable. Reduce it to one number.")
    system, duration = bound.system, float(instanton.times[-1])
    ends = duration == 0 if bound.horizon == torch.inf else abs(duration - bound.horizon) <= 1e-5 * bound.horizon
    if instanton.path.shape[1:] != system.space.shape or not (ends or bound.functional.extreme):
        raise InputError("instanton belongs to another problem: its states or its horizon differ. Solve this one.")
    if not instanton.action > 0:
        raise InputError("The noiseless path meets this event, so nothing conditions the paths. Solve for a target.")


def _describe(bound: BoundProblem, paths: GaussianPaths, count: int, points: int) -> Fluctuations:
    system, states, seen = bound.system, paths.trajectory.states, bound.system.space.shape.numel()
    times = paths.trajectory.times if bound.horizon else paths.trajectory.times[:1]
    rows, weights = spread(len(times) - 1, points), torch.zeros_like(states, dtype=torch.float64)
    weights[: len(times), :seen] = system.space.volume * (trapezoid_weights(times)[:, None] if len(times) > 1 else 1.0)
    # The places in a flat path of the times and the coordinates that the user sees.
    places = (
        torch.arange(states.numel(), device=states.device).view_as(states)[rows, :seen].reshape(-1, *system.space.shape)
    )
    forces, variances, modes = _principal(paths, weights.sqrt(), count)
    modes = modes.flatten(1)[:, places.flatten()].to(states)
    modes = modes * modes.gather(1, modes.abs().argmax(1, keepdim=True)).sign()
    if isinstance(paths, ProjectedVariation):
        variance, error = _sampled_variance(paths, forces.to(states), places)
    else:
        variance, error = _exact_variance(paths, places), torch.zeros_like(places).to(states)
    variance, variances = variance.clamp(min=0), variances.clamp(min=0).to(states)
    return Fluctuations(times[rows], states.take(places), variance, error, modes.unflatten(1, places.shape), variances)


def _principal(paths: GaussianPaths, roots: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The forces that span a Krylov space, and the greatest variances with their modes, under the weights `roots²`."""
    space = KrylovSpace(roots.numel(), roots)
    for _ in range(_ROUNDS):
        if len(space.basis) < space.size:
            block = space.next_block(count + PROBES)
            space.extend(block, (roots * paths.covariance(roots * block.unflatten(1, roots.shape))).flatten(1))
    forces, (values, coefficients) = roots * space.basis.unflatten(1, roots.shape), space.ritz()
    modes = paths.covariance(torch.tensordot(coefficients.T.flip(0)[:count], forces, 1))
    sizes = (modes * roots).flatten(1).norm(dim=1).clamp(min=torch.finfo(roots.dtype).tiny)
    return forces, values.flip(0)[:count], modes / sizes[:, None, None]


def _exact_variance(paths: GaussianPaths, places: Tensor) -> Tensor:
    """The diagonal of the covariance, from a unit force at each of the `places`."""
    states, diagonal = paths.trajectory.states, []
    for chunk in places.flatten().split(max(1, tuning(states.device).chunk // states.numel())):
        forces = torch.nn.functional.one_hot(chunk, states.numel()).to(states).unflatten(1, states.shape)
        diagonal.append((paths.covariance(forces) * forces).sum((1, 2)))
    return torch.cat(diagonal).view_as(places)


def _sampled_variance(paths: ProjectedVariation, forces: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """That diagonal and its standard error: exact for the noises that the `forces` excite, and sampled for the rest."""
    variation = paths.variation

    def squares(noises: Tensor) -> Tensor:
        deviations = (variation.paths(paths.root(block)).flatten(1) for block in noises.split(2 * BLOCK))
        return torch.stack([each[:, places].square().sum(0) for each in deviations]).sum(0)

    leading = torch.linalg.qr(paths.root(variation.transposed(forces)).T).Q.T
    draws = fixed_normals((_SAMPLES, variation.size), leading)
    rest = squares(draws - draws @ leading.T @ leading) / _SAMPLES
    return squares(leading) + rest, rest * (2 / _SAMPLES) ** 0.5
