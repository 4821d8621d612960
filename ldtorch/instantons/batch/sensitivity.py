"""The gradients of a batch's actions, from the finished instantons alone, wherever and whenever they were found."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ldtorch.instantons.batch.assembly import ENGINE
from ldtorch.instantons.batch.items import Items
from ldtorch.instantons.batch.losses import Aims, Tilted
from ldtorch.instantons.batch.sweeps import Samples, Sweeps
from ldtorch.instantons.horizons.grids import uniform_problem
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.sensitivity import RESPONSE_PRODUCTS, response_accuracy, response_step
from ldtorch.numerics.derivatives import with_gradient_of
from ldtorch.numerics.optimise.lockstep import solve_symmetric
from ldtorch.numerics.rows import dot
from ldtorch.rollout.choice import Scheme


def differentiable_actions(
    items: Items, scheme: Scheme, found: Sequence[Instanton], restore: Callable[[int, Instanton], Tensor]
) -> Tensor:
    """The actions `(count,)`, with their graph if the caller records one.

    `restore` gives back the graph of an item that was solved alone, and lost it in a file or between ranks.
    """
    actions = [instanton.action for instanton in found]
    if not (torch.is_grad_enabled() and _tracks_tensors(items, scheme)):
        return torch.stack(actions)
    by_steps: dict[int, list[int]] = defaultdict(list)
    for index, instanton in enumerate(found):
        if instanton.engine == ENGINE:
            by_steps[instanton.steps].append(index)
        elif instanton.converged and not instanton.action.requires_grad:
            actions[index] = restore(index, instanton)
    whole = torch.stack(actions)
    for steps, indices in by_steps.items():
        sweeps = Sweeps(uniform_problem(items.bound, scheme, steps))
        rows = torch.tensor(indices, device=whole.device)
        surrogate = _surrogate(sweeps, items, rows, [found[index] for index in indices])
        whole = whole.index_put((rows,), with_gradient_of(whole[rows], surrogate))
    return whole


def _tracks_tensors(items: Items, scheme: Scheme) -> bool:
    if items.levels.requires_grad or (items.starts is not None and items.starts.requires_grad):
        return True
    return uniform_problem(items.bound, scheme, 1 if items.bound.horizon else 0, 1.0).tracks_tensors()


def _surrogate(sweeps: Sweeps, items: Items, rows: Tensor, instantons: list[Instanton]) -> Tensor:
    """For each row, a number with the first derivatives of its action."""
    starts, levels = items.flat_starts()[rows], items.levels[rows]
    with torch.no_grad():
        here = _resumed(sweeps, starts, instantons)
    multipliers = torch.stack([instanton.multiplier.reshape(-1) for instanton in instantons])
    if items.kind != "multiplier":
        return _loss(sweeps, here, starts, multipliers) + dot(multipliers, levels)
    with torch.no_grad():
        losses = Tilted(sweeps, lambda _: None, rounds=0, history=0)
        hessian = losses.hessian(losses.at(here, Aims(rows, multipliers, here.value, here.cost)))
        response = solve_symmetric(hessian, here.cost_gradient, response_accuracy(here.x), RESPONSE_PRODUCTS)
        step = response_step(here.x, response)
        sides = [sweeps.moved(here, sign * step[:, None] * response) for sign in (1, -1)]
    ahead, behind = (_loss(sweeps, side, starts, multipliers) - dot(levels, side.value) for side in sides)
    cost = 0 if sweeps.system.gaussian else _loss(sweeps, here, starts, 0 * multipliers)
    return cost - (ahead - behind) / (2 * step)


def _resumed(sweeps: Sweeps, starts: Tensor, instantons: list[Instanton]) -> Samples:
    x = torch.stack([sweeps.problem.join(instanton.inputs, instanton.pieces) for instanton in instantons])
    if len(instantons[0].times) <= sweeps.steps:
        return sweeps.sample(x, sweeps.march(starts, x))
    path = torch.stack([instanton.path.reshape(sweeps.steps + 1, -1) for instanton in instantons])
    # No step depends on the integrals, so one Newton iteration restores them.
    return sweeps.sample(x, torch.nn.functional.pad(path, (0, sweeps.stepper.width - path.shape[2])))


def _loss(sweeps: Sweeps, samples: Samples, starts: Tensor, multipliers: Tensor) -> Tensor:
    """What has the derivatives of `S − λF` at a fixed control: each step's output, weighted by its momentum."""
    with torch.no_grad():
        momenta, states = sweeps.momenta(samples, multipliers), samples.states
    gain = dot(momenta[:, 0, : starts.shape[1]], starts) + (momenta[:, 1:] * sweeps.stepped(states, samples.x)).sum(
        (1, 2)
    )
    return -(gain + dot(sweeps.weights(multipliers), sweeps.read(states[:, -1])))
