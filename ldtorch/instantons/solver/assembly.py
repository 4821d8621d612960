"""From the solver's vector to an `Instanton`: the path, its momentum and its control at the times to keep."""

from operator import or_
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, whole_number
from ldtorch.errors import InputError
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.free import whole_horizon
from ldtorch.instantons.horizons.grids import spread
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.cuts import off_the_edge
from ldtorch.instantons.solver.descent import Kink
from ldtorch.instantons.solver.losses import Iterates
from ldtorch.instantons.solver.refinement import Answer
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.rows import Array, on_host, placed, take
from ldtorch.rollout.steppers.pieces import control_at, locate, values_at
from ldtorch.tuning import tuning

Keep = int | Tensor | None
# A kept time holds a state, a momentum and a control, and as many temporaries.
_COPIES_A_SLICE = 8


def check_keep(keep: Any, like: Tensor) -> Keep:
    """The argument `keep`: a number of time slices, or their times."""
    if keep is None or isinstance(keep, int):
        return keep if keep is None else whole_number(keep, "keep")
    times = finite_tensor(keep, "keep", like)
    if times.ndim != 1:
        raise InputError("keep must be a whole number of time slices, or a list of their times.")
    return times.detach()


async def assemble(answer: Answer, template: ControlProblem, keep: Keep, iterations: int) -> Instanton:
    """The result, with no graph. `template` is any grid of the problem as the user stated it."""
    solution, whole = answer.solution, None
    if template.functional.extreme and not solution.problem.functional.extreme:
        whole = await whole_horizon(solution, template)
    options = {"keep": keep, "converged": answer.failure is None, "kink": solution.kink}
    return await batched(_instantons, solution.problem, whole, solution.point, answer.error, iterations, **options)


def _instantons(
    problem: ControlProblem,
    whole: ControlProblem | None,
    points: Iterates,
    errors: Array,
    iterations: Array,
    *,
    keep: Keep,
    converged: bool,
    kink: Kink | None,
) -> list[Instanton]:
    """`whole`, if given, is the grid with the free flow after the event."""
    system, shape, x = problem.system, problem.functional.shape, points.x
    multipliers, (inputs, pieces) = placed(points.multiplier, x), problem.split(x)
    is_kept = _points_to_keep(whole or problem, keep, len(x))
    kept = np.flatnonzero(is_kept.any(0)).tolist()
    times, path, momenta, events = _slices(problem, whole, points, multipliers, kept)
    if kink is not None:  # each kink is an option of its own, so there is one row
        kink = off_the_edge(problem, kink)
        momenta = problem.phase_path(kink.controls, kink.multipliers, kept, None)[1].sum(0, keepdim=True)
    is_kept = is_kept[:, kept] & np.isfinite(on_host(path.sum(2))[0])  # the free flow after an extreme may blow up

    def flat(values: Tensor) -> Tensor:
        return take(values.flatten(0, 1), is_kept.ravel())

    given = None if converged and not system.is_discrete else flat(_given_control(problem, pieces, times))
    t, path, momenta, pulls = map(flat, (times, path, momenta, multipliers[:, None].expand(-1, len(kept), -1)))
    if converged:
        system.flow.require_admissible(t, path, momenta)
    controls, energies = _control_and_energy(problem, pulls, t, path, momenta, given)
    counts, grids = is_kept.sum(1).tolist(), [problem.times] * len(x) if problem.times.ndim == 1 else problem.times
    columns: dict[str, Any] = {
        "action": placed(points.action, x),
        "action_error": placed(errors, x),
        "value": placed(points.sample.value, x).view(-1, *shape),
        "multiplier": multipliers.view(-1, *shape),
        "times": t.split(counts),
        "path": system.space.unpack(path).split(counts),
        "momentum": system.space.unpack_momentum(momenta).split(counts),
        "control": controls.split(counts),
        "hamiltonian": energies.split(counts),
        "event_time": events.clone(),
        "iterations": iterations.tolist(),
        "grid": grids,
        "pieces": pieces,
        "inputs": inputs,
        "details": map(
            or_, map(system.describe, inputs, path.split(counts)), map(system.noise.describe_control, grids, pieces)
        ),
    }
    shared: dict[str, Any] = {
        "converged": converged,
        "on_kink": kink is not None,
        "engine": problem.engine.name,
        "control_labels": system.noise.labels,
    }
    return [Instanton(**shared, **dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]


def _slices(
    problem: ControlProblem, whole: ControlProblem | None, points: Iterates, multipliers: Tensor, kept: list[int]
) -> tuple[Tensor, ...]:
    """The kept times, the states and momenta then, and the time of each event."""
    x, warm, times = points.x, points.sample.warm, (whole or problem).times[..., kept].expand(len(points), -1)
    driven = [n for n in kept if n <= problem.steps]
    path, momenta, events = problem.phase_path(x, multipliers, driven or [problem.steps], warm)
    if whole is not None and len(driven) < len(kept):
        flow = whole.ending_at(whole.times)
        x, warm = flow.adopt(problem, x, warm)
        later = flow.roll_out(x, sorted({*kept[len(driven) :], flow.steps}), warm).states[..., : path.shape[2]]
        path = torch.cat([path[:, : len(driven)], later], 1)[:, : len(kept)]
        momenta = torch.cat([momenta[:, : len(driven)], torch.zeros_like(later)], 1)[:, : len(kept)]
    return times, path, momenta, events


def _points_to_keep(problem: ControlProblem, keep: Keep, rows: int) -> Array:
    """Whether each row's result holds each grid point."""
    times, is_kept = problem.times, np.zeros((rows, problem.steps + 1), bool)
    if isinstance(keep, Tensor):
        is_kept[np.arange(rows)[:, None], (times[..., None] - keep).abs().argmin(-2).tolist()] = True
    else:
        budget = problem.scheme.budget(problem.system, problem.steps)
        fitting = max(2, int(budget / (_COPIES_A_SLICE * problem.system.size * times.element_size())))
        is_kept[:, spread(problem.steps, keep or fitting)] = True
    return is_kept


def _given_control(problem: ControlProblem, pieces: Tensor, times: Tensor) -> Tensor:
    if problem.steps == 0:
        return pieces.new_zeros(*times.shape, problem.system.controls)
    step, fraction = locate(problem.times, times)
    is_driven = (torch.lt if problem.system.is_discrete else torch.le)(times, problem.times[..., -1:])
    return control_at(values_at(pieces, step), fraction[..., None]) * is_driven[..., None]


def _control_and_energy(
    problem: ControlProblem, multipliers: Tensor, times: Tensor, path: Tensor, momenta: Tensor, given: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The control and the Hamiltonian. From the momentum the control is two orders better than the solver's pieces."""
    system, functional, count = problem.system, problem.functional, max(1, tuning(path.device).chunk // path.shape[1])
    controls, energies = [], []
    for part in (slice(first, first + count) for first in range(0, max(len(times), 1), count)):
        t, x, theta = times[part], path[part], momenta[part]
        u = system.optimal_control(t, x, theta)
        energy = system.hamiltonian(t, x, theta)
        if functional.rate is not None and functional.margin is None:
            with autograd_on():
                leaf = u.clone().requires_grad_()
                gain = (functional.rate(t, x, leaf) * multipliers[part]).sum(-1)
                (pull,) = pull_back(gain.sum(), [leaf])
            u, energy = u + pull, energy + gain.detach() + pull.square().sum(-1) / 2
        controls.append(system.noise.unpack(t, x, u if given is None else given[part]))
        energies.append(energy)
    return torch.cat(controls), torch.cat(energies)
