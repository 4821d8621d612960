"""How the paths that reach an event scatter around its instanton."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ldtorch.binding.arguments import choose_method, relative_tolerance, whole_number
from ldtorch.errors import InputError
from ldtorch.fluctuations.expansion.collocation import Collocation
from ldtorch.fluctuations.expansion.determinant import Extrapolated, Spectrum
from ldtorch.fluctuations.expansion.hamilton import Trajectory, trapezoid_weights
from ldtorch.fluctuations.expansion.routes import ROUTES, Expander, Route, at_peak, require_expandable
from ldtorch.instantons.horizons.grids import spread
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.solve import Solver
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.logdet import BlockOperator, Subspace
from ldtorch.problems.problem import BoundProblem, Problem, require_problem
from ldtorch.runtime.progress import Callback, Progress
from ldtorch.runtime.results import Result

# The modes come from this many products with a block of this many more rows than there are modes.
_ROUNDS, _SPARE_ROWS = 5, 8
# On the determinant route, what the leading modes leave of the variance is sampled with this many rows.
_PROBES, _PROBE_BLOCK = 256, 32
_RESPONSE_NUMBERS = 2**22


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
    solver = Solver(bound, relative_tolerance(None, bound.system.start.dtype))
    bound = solver.coarsest[0].bound
    bound = at_peak(bound, instanton) if bound.functional.extreme else bound
    with Progress("fluctuations", progress, callback) as bar:
        found = Expander(route, solver.rtol, solver.scheme, bar).solve(bound, instanton, instanton.value.sum())
    if isinstance(found, Extrapolated):
        return _from_root(_Frame(bound, found.finest.projection.variation.trajectory, points), found.finest, count)
    return _from_response(_Frame(bound, found.system.trajectory, points), found.system, count)


def _require_match(bound: BoundProblem, instanton: Any) -> None:
    if not (isinstance(instanton, Instanton) and instanton.converged):
        raise InputError("instanton must be a converged result of ld.find_instanton for this problem.")
    if bound.functional.size != 1:
        raise InputError("Fluctuations need a scalar observable. Reduce it to one number.")
    system, duration = bound.system, float(instanton.times[-1])
    ends = duration == 0 if bound.horizon == torch.inf else abs(duration - bound.horizon) <= 1e-5 * bound.horizon
    if instanton.path.shape[1:] != system.shape or not (ends or bound.functional.extreme):
        raise InputError("instanton belongs to another problem: its states or its horizon differ. Solve this one.")
    if not instanton.action > 0:
        raise InputError("The noiseless path meets this event, so nothing conditions the paths. Solve for a target.")


class _Frame:
    """The coordinates that the user sees, the grid points that are kept, and the inner product of paths."""

    def __init__(self, bound: BoundProblem, trajectory: Trajectory, points: int) -> None:
        self.system, self.trajectory, self.seen = bound.system, trajectory, bound.system.shape.numel()
        times = trajectory.times if bound.horizon else trajectory.times[:1]
        self.rows = spread(len(times) - 1, points)
        weights = torch.zeros_like(trajectory.states)
        weights[: len(times), : self.seen] = trapezoid_weights(times)[:, None] if len(times) > 1 else 1.0
        weights[:, : self.seen] *= self.system.volume
        self.weights = weights

    def kept(self, paths: Tensor) -> Tensor:
        """Paths `(..., steps + 1, width)` as `(..., n, *state)`."""
        paths = paths[..., self.rows, : self.seen].to(self.weights)
        return paths.reshape(paths.shape[:-1] + self.system.shape)

    def result(self, variance: Tensor, error: Tensor, modes: Tensor, variances: Tensor) -> Fluctuations:
        """From `modes` of any length, some of which may have no variance."""
        sizes = (modes.square() * self.weights).sum((1, 2), keepdim=True).sqrt()
        modes = self.kept(modes / sizes.clamp(min=torch.finfo(sizes.dtype).tiny))
        flat = modes.flatten(1)
        signs = flat.gather(1, flat.abs().argmax(1, keepdim=True)).sign()
        path, times = self.kept(self.trajectory.states), self.trajectory.times[self.rows]
        variances = variances.clamp(min=0).to(path)
        return Fluctuations(times, path, variance.clamp(min=0), error, (flat * signs).view_as(modes), variances)


def _principal(operator: BlockOperator, size: int, like: Tensor, count: int) -> tuple[Subspace, Tensor, Tensor]:
    """A Krylov space, and the greatest eigenvalues with their vectors as rows."""
    space = Subspace(operator, size, like)
    for _ in range(_ROUNDS):
        if len(space.basis) < size:
            rows = space.next_block(count + _SPARE_ROWS)
            space.extend(rows, operator(rows))
    values, coefficients = space.ritz()
    return space, values.flip(0)[:count], coefficients.T.flip(0)[:count] @ space.basis


def _from_response(frame: _Frame, system: Collocation, count: int) -> Fluctuations:
    roots = frame.weights.double().sqrt()[..., None]

    def deviations(rows: Tensor) -> Tensor:
        return system.response(roots * rows.T.reshape(*frame.weights.shape, -1))[0]

    _, variances, vectors = _principal(
        lambda rows: (roots * deviations(rows)).flatten(0, 1).T, roots.numel(), roots, count
    )
    places = torch.arange(roots.numel(), device=roots.device).view_as(frame.weights)[frame.rows, : frame.seen].flatten()
    diagonal = []
    for chunk in places.split(max(1, _RESPONSE_NUMBERS // roots.numel())):
        forces = torch.nn.functional.one_hot(chunk, roots.numel()).T.to(roots)
        diagonal.append((system.response(forces.view(*frame.weights.shape, -1))[0].flatten(0, 1) * forces).sum(0))
    variance = torch.cat(diagonal).view(len(frame.rows), *frame.system.shape).to(frame.weights)
    return frame.result(variance, torch.zeros_like(variance), deviations(vectors).movedim(-1, 0), variances)


def _from_root(frame: _Frame, spectrum: Spectrum, count: int) -> Fluctuations:
    variation = spectrum.projection.variation

    def deviations(rows: Tensor) -> Tensor:
        return variation.paths(spectrum.root(rows))

    space, variances, vectors = _principal(
        lambda rows: spectrum.root(variation.transposed(frame.weights * deviations(rows))),
        variation.size,
        frame.weights,
        count,
    )

    def squares(rows: Tensor) -> Tensor:
        return torch.stack([frame.kept(deviations(block)).square().sum(0) for block in rows.split(_PROBE_BLOCK)]).sum(0)

    rest = squares(space.outside(fixed_normals((_PROBES, variation.size), frame.weights))) / _PROBES
    return frame.result(squares(space.basis) + rest, rest * (2 / _PROBES) ** 0.5, deviations(vectors), variances)
