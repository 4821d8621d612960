"""From the solver's vector to an `Instanton`: the path, its momentum and its control at the times to keep."""

from itertools import compress
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, whole_number
from ldtorch.errors import InputError
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.free import whole_horizon
from ldtorch.instantons.horizons.grids import spread
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.refinement import Answer
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.rollout.steppers.pieces import control_at, locate

Keep = int | Tensor | None
# A kept time holds a state, a momentum and a control, and as many temporaries.
_COPIES_A_SLICE = 8
# Fields are evaluated a few slices at a time.
_CHUNK_NUMBERS = 2**20


def check_keep(keep: Any, like: Tensor) -> Keep:
    """The argument `keep`: a number of time slices, or their times."""
    if keep is None or isinstance(keep, int):
        return keep if keep is None else whole_number(keep, "keep")
    times = finite_tensor(keep, "keep", like)
    if times.ndim != 1:
        raise InputError("keep must be a whole number of time slices, or a list of their times.")
    return times.detach()


@torch.no_grad()
def assemble(answer: Answer, template: ControlProblem, keep: Keep, iterations: int) -> Instanton:
    """The result, with no graph. `template` is any grid of the problem as the user stated it."""
    solution = answer.solution
    problem, point, system = solution.problem, solution.point, solution.problem.system
    solution.rewind()
    whole, x = problem, point.x
    if template.functional.extreme and not problem.functional.extreme:
        whole, x = whole_horizon(solution, template)
    event, event_x = _until_event(problem, point.x)
    times, path, momenta = _slices(whole, x, event, event_x, point.multiplier, keep)
    if answer.failure is None:
        system.require_admissible(times, path, momenta)
    given = None if answer.failure is None else _given_control(whole, x, times)
    controls, hamiltonian = control_and_energy(problem, point.multiplier, times, path, momenta, given)
    inputs, pieces = problem.split(point.x)
    return Instanton(
        action=times.new_tensor(point.action),
        action_error=times.new_tensor(answer.error),
        value=point.sample.value.reshape(problem.functional.shape),
        multiplier=point.multiplier.reshape(problem.functional.shape),
        times=times,
        path=system.unpack(path),
        momentum=system.unpack_momentum(momenta),
        control=controls,
        hamiltonian=hamiltonian,
        converged=answer.failure is None,
        event_time=event.times[-1].clone(),
        iterations=iterations,
        engine=problem.engine.name,
        grid=problem.times,
        pieces=pieces,
        inputs=inputs,
        control_labels=system.control_labels,
        details=system.describe(inputs, path),
    )


def _slices(
    whole: ControlProblem, x: Tensor, event: ControlProblem, event_x: Tensor, multiplier: Tensor, keep: Keep
) -> tuple[Tensor, Tensor, Tensor]:
    """The kept times of the `whole` path, and its states and momenta then. The momentum is zero after the `event`."""
    rows, (inputs, pieces) = rows_to_keep(whole, keep), whole.split(x)
    states = whole.engine.states(whole.launch(inputs)[0], pieces, sorted({*rows, whole.steps}))
    at_event = states[-1] if event is whole else event.roll_out(event_x, [event.steps])[2][0]
    finite = torch.isfinite(states[: len(rows)]).all(1)  # the free flow after an extreme may blow up
    path, rows = states[: len(rows)][finite], list(compress(rows, finite.tolist()))
    times, momenta = whole.times[rows], torch.zeros_like(path)
    if driven := rows[: int((times <= event.times[-1]).sum())]:
        momenta[: len(driven)] = event.momenta(event_x, multiplier, at_event, driven)
    return times, path[:, : whole.system.size], momenta[:, : whole.system.size]


def rows_to_keep(problem: ControlProblem, keep: Keep) -> list[int]:
    """The grid points that the result holds."""
    times = problem.times
    if isinstance(keep, Tensor):
        return sorted(set((times[:, None] - keep).abs().argmin(0).tolist()))
    budget = problem.scheme.budget(problem.system, problem.steps)
    fitting = max(2, int(budget / (_COPIES_A_SLICE * problem.system.size * times.element_size())))
    return spread(problem.steps, keep or fitting)


def _until_event(problem: ControlProblem, x: Tensor) -> tuple[ControlProblem, Tensor]:
    """The problem cut off at the moment at which its observable is read."""
    if not problem.functional.extreme:
        return problem, x
    moment = problem.peak(problem.roll_out(x)[2], problem.split(x)[1])[0]
    event = problem.ending_at(torch.cat([problem.times[problem.times < moment], moment[None]]))
    return event, event.adopt(problem, x)


def _given_control(problem: ControlProblem, x: Tensor, times: Tensor) -> Tensor:
    if problem.steps == 0:
        return x.new_zeros(len(times), problem.system.controls)
    step, fraction = locate(problem.times, times)
    return control_at(problem.split(x)[1][step], fraction[:, None])


def control_and_energy(
    problem: ControlProblem, multiplier: Tensor, times: Tensor, path: Tensor, momenta: Tensor, given: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The control and the Hamiltonian. From the momentum the control is two orders better than the solver's pieces."""
    system, functional = problem.system, problem.functional
    controls, energies = [], []
    for rows in torch.arange(len(times), device=times.device).split(max(1, _CHUNK_NUMBERS // system.size)):
        t, x, theta = times[rows], path[rows], momenta[rows]
        u = system.optimal_control(t, x, theta)
        energy = system.hamiltonian(t, x, theta)
        if functional.rate is not None:
            with autograd_on():
                leaf = u.clone().requires_grad_()
                gain = (functional.rate(t, x, leaf) * multiplier.expand(len(times), -1)[rows]).sum(-1)
                (pull,) = pull_back(gain.sum(), [leaf])
            u, energy = u + pull, energy + gain.detach() + pull.square().sum(-1) / 2
        controls.append(system.unpack_control(t, x, u if given is None else given[rows]))
        energies.append(energy)
    return torch.cat(controls), torch.cat(energies)
