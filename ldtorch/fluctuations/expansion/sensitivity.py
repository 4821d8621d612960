"""The gradient of a prefactor on the determinant route, with no matrix.

`d log det(1 − B) = −Σ z·dB z` over directions `z` with the covariance `(1 − B)⁻¹`. Those span the leading modes of `B`
and of the paths, and a few random ones stand for the rest. The instanton moves too, which costs one linear solve.
"""

import copy
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.fluctuations.expansion.determinant import BLOCK, ProjectedVariation
from ldtorch.fluctuations.expansion.gaussian import Expansion
from ldtorch.fluctuations.expansion.hamilton import Trajectory, differentiating_twice, observed
from ldtorch.fluctuations.expansion.variation import SecondVariation
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.sensitivity import through_minimum
from ldtorch.models.parts.start import DrawnStart
from ldtorch.numerics.closures import condensed
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.rollout.engines.sequential import march
from ldtorch.runtime.memory import memory_limit

FIRST_ONLY = "Only first derivatives of a tail probability are available."
# Up to this many noises every direction is taken. Beyond it there are so many of each of the three kinds.
_ALL, _EACH = 256, 3 * BLOCK
# What a step's graphs hold for each direction, in copies of the state.
_COPIES = 600


@autograd_on()
def with_determinant_graph(found: Expansion, problem: ControlProblem, instanton: Instanton, level: Tensor) -> Expansion:
    """`found`, with first derivatives in the model's tensors. `problem` is on the grid of the `instanton`."""
    assert isinstance(paths := found.paths, ProjectedVariation)
    x = problem.join(instanton.inputs, instanton.pieces).detach().requires_grad_()
    multiplier = instanton.multiplier.detach().reshape(()).clone().requires_grad_()
    variation = _tracked(paths.variation, paths.variation.problem.transfer(problem, x), multiplier)
    with differentiating_twice():
        normal = _normal(variation)
        shifts = (
            []
            if paths.translations is None
            else [variation.noises_of(paths.translations.slopes(variation.trajectory.momenta))]
        )
        excluded, triangle = torch.linalg.qr(torch.cat([normal, *shifts]).T)
        logs = triangle.diagonal().abs().log()
        # The tail divides the density by |λ|, and a normal that is the control over λ has the length √(2S)/|λ|.
        volume = logs[1:].sum() - (
            (2 * instanton.action).log() / 2 if paths.is_control else logs[0] + multiplier.abs().log()
        )
        if isinstance(start := problem.system.initial, DrawnStart):
            volume = volume + start.present_law().log_prefactor(variation.trajectory.inputs)
        row_bytes = _COPIES * variation.trajectory.states.nbytes
        chunks = _directions(paths).split(max(1, int(memory_limit(x.device) / 8 / row_bytes)))
        parts = [condensed(partial(_half_trace, variation, excluded, rows), FIRST_ONLY) for rows in chunks]
        total = volume + sum(parts)
        moved = through_minimum(problem, x.detach(), multiplier.detach(), level, *pull_back(total, [x, multiplier]))
    change = total + moved
    return replace(found, action=instanton.action, log_density=found.log_density + (change - change.detach()))


def _tracked(variation: SecondVariation, scaled: Tensor, multiplier: Tensor) -> SecondVariation:
    """The same variation around a path and momenta that have graphs."""
    problem, tracked = variation.problem, copy.copy(variation)
    inputs, tracked.pieces = problem.split(scaled)
    first = problem.launch(inputs)[0]
    states = march(
        problem.stepper,
        problem.times,
        first if first.requires_grad else first.clone().requires_grad_(),
        tracked.pieces,
        None,
    )
    momenta = pull_back(multiplier * observed(variation.bound)(states[-1]), states, create_graph=True)
    tracked.trajectory = Trajectory(
        problem.times, torch.cat([torch.stack(states), torch.stack(momenta)], 1), multiplier, inputs
    )
    return tracked


def _deviations(variation: SecondVariation, rows: Tensor) -> Tensor:
    """Its `paths`, by central differences, which keep their graph."""
    trajectory, system = variation.trajectory, variation.system
    step = torch.finfo(rows.dtype).eps ** (1 / 3) * float(
        variation.problem.join(trajectory.inputs, variation.pieces).detach().norm()
    )
    sides = rows.new_tensor([step, -step])[:, None, None]
    inputs, noises = rows.tensor_split([system.initial.inputs], 1)
    path = [variation.problem.launch(trajectory.inputs + sides * inputs)[0].diff(dim=0)[0] / (-2 * step)]
    for n, noise in enumerate(noises.view(len(rows), variation.problem.steps, system.controls).unbind(1)):
        points = pad(trajectory.states[n], (0, system.controls)) + sides * torch.cat([path[-1], noise], 1)
        path.append(
            variation.advance(n, points, lambda pair: pair.mean(0).expand_as(pair)).diff(dim=0)[0] / (-2 * step)
        )
    return torch.stack(path, 1)


def _normal(variation: SecondVariation) -> Tensor:
    """The gradient of the observable in the noise, `(1, size)`."""
    last, row = (
        variation.trajectory.momenta[-1] / variation.trajectory.multiplier,
        variation.pieces.new_zeros(1, variation.size),
    )
    return pull_back(_deviations(variation, row.requires_grad_())[0, -1] @ last, [row], create_graph=True)[0]


def _half_trace(variation: SecondVariation, excluded: Tensor, rows: Tensor) -> Tensor:
    """`½ Σ z·Bz` over the `rows`, once they are off the columns `excluded`."""
    trajectory, rows = variation.trajectory, rows - rows @ excluded @ excluded.T
    path, lengths = _deviations(variation, rows), rows.new_zeros(len(rows), 1, 1, requires_grad=True)
    if variation.system.is_discrete:
        centre = pad(trajectory.states, (0, variation.system.controls))
        gain = variation.exponent_of_map(centre + lengths * variation.beside(path, rows))
    else:
        gain = variation.exponent(slice(0, path.shape[1]), trajectory.states + lengths * path)
    inputs = lengths[:, 0] * rows[:, : len(trajectory.inputs)]
    gain = gain + inputs.square().sum(1) / 2 - variation.launch_loss(trajectory.inputs + inputs)
    slopes = pull_back(gain.sum(), [lengths], create_graph=True)[0]
    return pull_back(slopes.sum(), [lengths], create_graph=True)[0].sum() / 2


@torch.no_grad()
def _directions(paths: ProjectedVariation) -> Tensor:
    variation, space = paths.variation, paths.estimate.space
    if variation.size <= _ALL:
        return paths.root(torch.eye(variation.size, dtype=space.basis.dtype, device=space.basis.device))
    values, coefficients = space.ritz()
    modes, probes = fixed_normals((2, _EACH, variation.size), values, seed=1)
    for _ in range(2):  # the modes in which the paths vary most, where a change of `B` lies even if `B` is zero
        images = [variation.transposed(variation.paths(block)) for block in modes.split(BLOCK)]
        modes = torch.linalg.qr(torch.cat(images).T).Q.T
    leading = coefficients.T[values.abs().argsort(descending=True)[:_EACH]] @ space.basis
    basis = torch.linalg.qr(torch.cat([leading, modes]).T).Q.T
    return paths.root(torch.cat([basis, (probes - probes @ basis.T @ basis) / _EACH**0.5]))
