"""From the rows of a finished group to one `Instanton` each."""

from collections.abc import Mapping
from contextlib import suppress

from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.instantons.batch.refinement import Finished
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.assembly import Keep, control_and_energy, rows_to_keep

ENGINE = "lockstep"


def assemble(finished: Finished, wanted: Tensor, keep: Keep, iterations: Mapping[int, int]) -> dict[int, Instanton]:
    """The `wanted` rows by their place in the batch, less any whose path leaves the model's domain."""
    sweeps, points, errors = finished.losses.sweeps, finished.points[wanted], finished.action_error[wanted]
    if not len(points):
        return {}
    problem, system = sweeps.problem, sweeps.system
    rows = rows_to_keep(problem, keep)
    times, pieces = sweeps.times[rows], sweeps.pieces(points.x)
    paths = points.sample.states[:, rows, : system.size]
    momenta = sweeps.momenta(points.sample, points.multiplier)[:, rows, : system.size]
    multipliers = points.multiplier.repeat_interleave(len(rows), 0)
    flat = control_and_energy(
        problem, multipliers, times.repeat(len(points)), paths.flatten(0, 1), momenta.flatten(0, 1), None
    )
    controls, energies = (values.unflatten(0, (len(points), len(rows))) for values in flat)
    found, inputs = {}, times.new_zeros(0)
    for row, index in enumerate(points.aim.item.tolist()):
        with suppress(InputError):  # the single solver will meet it again, and report it
            system.require_admissible(times, paths[row], momenta[row])
            found[index] = Instanton(
                action=points.action[row],
                action_error=errors[row],
                value=points.sample.value[row].reshape(problem.functional.shape),
                multiplier=points.multiplier[row].reshape(problem.functional.shape),
                times=times,
                path=system.unpack(paths[row]),
                momentum=system.unpack_momentum(momenta[row]),
                control=controls[row],
                hamiltonian=energies[row],
                converged=True,
                event_time=sweeps.times[-1],
                iterations=iterations.get(index, 0),
                engine=ENGINE,
                grid=sweeps.times,
                pieces=pieces[row],
                inputs=inputs,
                control_labels=system.control_labels,
                details=system.describe(inputs, paths[row]),
            )
    return found
