"""From the solver's vector to an `Instanton`: the path, its momentum and its control at the times to keep."""

from itertools import compress
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.instantons.discretisation import Discretisation
from ldtorch.instantons.event_time import whole_horizon
from ldtorch.instantons.noiseless import spread
from ldtorch.instantons.refinement import Answer
from ldtorch.instantons.result import Instanton
from ldtorch.numerics.arguments import finite_tensor, whole_number
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.rollout.pieces import control_at, locate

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
def assemble(answer: Answer, template: Discretisation, keep: Keep, iterations: int) -> Instanton:
    """The result, with no graph. `template` is any grid of the problem as the user stated it."""
    solution = answer.solution
    problem, point, dynamics = solution.problem, solution.point, solution.problem.dynamics
    solution.rewind()
    whole, x = problem, point.x
    if template.gauge.extreme and not problem.gauge.extreme:
        whole, x = whole_horizon(solution, template)
    event, event_x = _until_event(problem, point.x)
    times, path, momenta = _slices(whole, x, event, event_x, point.multiplier, keep)
    if answer.failure is None:
        dynamics.require_admissible(times, path, momenta)
    given = None if answer.failure is None else _given_control(whole, x, times)
    controls, hamiltonian = control_and_energy(problem, point.multiplier, times, path, momenta, given)
    inputs, pieces = problem.split(point.x)
    return Instanton(
        action=times.new_tensor(point.action),
        action_error=times.new_tensor(answer.error),
        value=point.sample.value.reshape(problem.gauge.shape),
        multiplier=point.multiplier.reshape(problem.gauge.shape),
        times=times,
        path=dynamics.unpack(path),
        momentum=dynamics.unpack_momentum(momenta),
        control=controls,
        hamiltonian=hamiltonian,
        converged=answer.failure is None,
        event_time=event.times[-1].clone(),
        iterations=iterations,
        engine=problem.engine.name,
        grid=problem.times,
        pieces=pieces,
        inputs=inputs,
        control_labels=dynamics.control_labels,
        details=dynamics.describe(inputs, path),
    )


def _slices(
    whole: Discretisation, x: Tensor, event: Discretisation, event_x: Tensor, multiplier: Tensor, keep: Keep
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
    return times, path[:, : whole.dynamics.size], momenta[:, : whole.dynamics.size]


def rows_to_keep(problem: Discretisation, keep: Keep) -> list[int]:
    """The grid points that the result holds."""
    times = problem.times
    if isinstance(keep, Tensor):
        return sorted(set((times[:, None] - keep).abs().argmin(0).tolist()))
    budget = problem.scheme.budget(problem.dynamics, problem.steps)
    fitting = max(2, int(budget / (_COPIES_A_SLICE * problem.dynamics.size * times.element_size())))
    return spread(problem.steps, keep or fitting)


def _until_event(problem: Discretisation, x: Tensor) -> tuple[Discretisation, Tensor]:
    """The problem cut off at the moment at which its observable is read."""
    if not problem.gauge.extreme:
        return problem, x
    moment = problem.peak(problem.roll_out(x)[2], problem.split(x)[1])[0]
    event = problem.ending_at(torch.cat([problem.times[problem.times < moment], moment[None]]))
    return event, event.adopt(problem, x)


def _given_control(problem: Discretisation, x: Tensor, times: Tensor) -> Tensor:
    if problem.steps == 0:
        return x.new_zeros(len(times), problem.dynamics.controls)
    step, fraction = locate(problem.times, times)
    return control_at(problem.split(x)[1][step], fraction[:, None])


def control_and_energy(
    problem: Discretisation, multiplier: Tensor, times: Tensor, path: Tensor, momenta: Tensor, given: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The control and the Hamiltonian. From the momentum the control is two orders better than the solver's pieces."""
    dynamics, gauge = problem.dynamics, problem.gauge
    controls, energies = [], []
    for rows in torch.arange(len(times), device=times.device).split(max(1, _CHUNK_NUMBERS // dynamics.size)):
        t, x, theta = times[rows], path[rows], momenta[rows]
        u = dynamics.optimal_control(t, x, theta)
        energy = dynamics.hamiltonian(t, x, theta)
        if gauge.rate is not None:
            with autograd_on():
                leaf = u.clone().requires_grad_()
                gain = (gauge.rate(t, x, leaf) * multiplier.expand(len(times), -1)[rows]).sum(-1)
                (pull,) = pull_back(gain.sum(), [leaf])
            u, energy = u + pull, energy + gain.detach() + pull.square().sum(-1) / 2
        controls.append(dynamics.unpack_control(t, x, u if given is None else given[rows]))
        energies.append(energy)
    return torch.cat(controls), torch.cat(energies)
