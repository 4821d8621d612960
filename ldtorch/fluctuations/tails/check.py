"""The expansion's test of itself: by what factor draws around the instantons differ from their quadratic models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.errors import InputError
from ldtorch.fluctuations.contribution import Doubts, doubt
from ldtorch.fluctuations.expansion.determinant import ProjectedVariation, coarsest
from ldtorch.fluctuations.expansion.gaussian import Expansion
from ldtorch.fluctuations.tails.lines import line_weights, values_of
from ldtorch.fluctuations.tails.lumps import lump_doubts
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import uniform_problem
from ldtorch.instantons.result import Instanton
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.parts.start import DrawnStart
from ldtorch.numerics.draws import fixed_normals
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.choice import Scheme
from ldtorch.runtime.memory import require_memory
from ldtorch.tuning import tuning

# A logarithm that is off by more than this, a factor of 1.5, is worth a warning.
_TOLERATED = 0.4
# There are as many pairs of draws between these as cost little more than one.
_FEWEST_PAIRS, _MOST_PAIRS = 8, 256
# A tilted law has no model to take its noise off, so it gets so many times the draws.
_TILTED = 16
# The test holds this many arrays of its draws.
_COPIES = 12
_FAILED = (
    "The expansion fails its own test at eps = {:g}: draws around the instanton put the probability at about {:.2g} "
    "times this value. The event's boundary is too curved for its distance, or has kinks within the noise's reach, as "
    "ReLU units, abs or max give it."
)
_UNDEFINED = "The expansion could not be tested at eps = {:g}: the model is NaN on most draws around the instanton."
_SKIPPED = "The test of the expansion on draws around the instanton was skipped for its cost, so it may be far off."


@dataclass(frozen=True)
class Verdict:
    """How far the log of the probability may be from the expansion's, which is NaN if unknown."""

    error: float = math.nan
    doubts: Doubts = field(default_factory=dict)


@torch.no_grad()
def check_expansions(
    bound: BoundProblem,
    scheme: Scheme,
    found: Sequence[Instanton],
    expansions: Sequence[Expansion],
    logs: Tensor,
    eps: float,
) -> Verdict:
    """Test the `expansions` about the instantons `found`, which add up the probabilities `exp(logs)` at `eps`."""
    system = bound.system
    if not isinstance(system.noise, GaussianNoise):
        lumps = lump_doubts(system, expansions[int(logs.argmax())].trajectory, eps)
        return Verdict(doubts=_curvature_doubts(expansions, eps) | lumps)
    try:
        if isinstance(system.initial, DrawnStart) and not system.initial.law.is_normal:
            sums = _by_tilting(*_discrete(bound, scheme, found[0]), found, eps) - logs.double().logsumexp(0)
            ratio, noise = float(sums[0]), _jackknife(sums[1:])
        else:
            ratio, noise = _by_lines(bound, scheme, found, expansions, logs, eps)
    except InputError:  # the draws do not fit in memory, or their past in a grid
        return Verdict(doubts={"untested": _SKIPPED})
    if math.isnan(ratio):
        return Verdict(doubts={"untested": _UNDEFINED.format(eps)})
    message = _FAILED.format(eps, math.exp(min(ratio, 700)))
    return Verdict(abs(ratio) + noise, doubt("test", abs(ratio) - noise > _TOLERATED, message))


def _discrete(bound: BoundProblem, scheme: Scheme, instanton: Instanton) -> tuple[ControlProblem, Tensor]:
    """A coarse grid for the instanton, and its control there."""
    steps = instanton.steps
    if not bound.system.controls and bound.functional.extreme:  # the peak moves with the draws, to any time
        problem = uniform_problem(bound, scheme, math.ceil(bound.horizon / float(instanton.grid.diff().max())))
        return problem, instanton.inputs
    problem = ControlProblem(bound, scheme, instanton.grid)
    problem = problem.ending_at(instanton.grid) if bound.functional.extreme else problem
    control = problem.join(instanton.inputs, instanton.pieces)
    if not steps:
        return problem, control
    warm = problem.expect(instanton.times, instanton.path.reshape(len(instanton.times), -1))
    grid = coarsest(
        problem, control, warm, instanton.value.reshape(1), float(2 * instanton.action / instanton.multiplier)
    )
    return grid, grid.transfer(problem, control)


def _pairs(problem: ControlProblem) -> int:
    like, width = problem.times, max(problem.stepper.width, problem.system.initial.inputs)
    sizes, is_batched = tuning(like.device), problem.is_vectorised and problem.functional.vectorised
    free = sizes.dispatch // 16 // width if problem.steps else sizes.chunk // 8 // width
    pairs = max(_FEWEST_PAIRS, min(free * is_batched, _MOST_PAIRS))
    require_memory(_COPIES * pairs * problem.size * like.element_size(), like.device, "The test", "")
    return pairs


def _by_lines(
    bound: BoundProblem,
    scheme: Scheme,
    found: Sequence[Instanton],
    expansions: Sequence[Expansion],
    logs: Tensor,
    eps: float,
) -> tuple[float, float]:
    """The log of the truth over the expansions' sum, and its standard error."""
    ratios, noises = [], []
    for instanton, expansion in zip(found, expansions, strict=True):
        problem, control = _discrete(bound, scheme, instanton)
        others = [_control_of(each, problem) for each in found if each is not instanton]
        rivals = torch.stack(others) if others else control.expand(0, -1)
        # Where the noise is within the reach of rounding, the test is made at a level that rounding can resolve.
        scale = float(instanton.action + (instanton.multiplier * instanton.value).abs().sum())
        level = max(eps, torch.finfo(control.dtype).eps ** 0.5 * scale)
        true, model = line_weights(problem, control, rivals, _shifts(expansion, problem), level, _pairs(problem))
        if true.isnan().double().mean() > 0.5:
            return math.nan, math.nan
        sums = _left_out(true.where(~true.isnan(), model).logsumexp(0)) - _left_out(model.logsumexp(0))
        ratios.append(float(sums[0]))
        noises.append(_jackknife(sums[1:]))
    terms = logs.double().log_softmax(0) + logs.double().new_tensor(ratios)
    return float(terms.logsumexp(0)), float((terms.softmax(0) * terms.new_tensor(noises)).norm())


def _control_of(instanton: Instanton, problem: ControlProblem) -> Tensor:
    """Its control on another grid."""
    if not problem.system.controls:
        return instanton.inputs
    own = problem.on(instanton.grid)
    return problem.transfer(own, own.join(instanton.inputs, instanton.pieces))


def _shifts(expansion: Expansion, problem: ControlProblem) -> Tensor:
    """The zero modes of the `expansion`, as controls of `problem`."""
    paths = expansion.paths
    if not (isinstance(paths, ProjectedVariation) and paths.zero_modes):
        return problem.zeros().expand(0, -1)
    own, controls = paths.variation.problem, problem.system.controls
    inputs, noises = paths.excluded[1:].tensor_split([problem.system.initial.inputs], 1)
    pieces = pad(noises.unflatten(1, (own.steps, controls)), (0, controls))
    return torch.stack([problem.transfer(own, row) for row in torch.cat([inputs, pieces.flatten(1)], 1)])


def _by_tilting(problem: ControlProblem, control: Tensor, found: Sequence[Instanton], eps: float) -> Tensor:
    """The log of the probability by importance sampling, and then the same with each batch of draws `_left_out`.

    A sum of many skewed inputs has a good expansion although none of them is Gaussian, so they follow their own law.
    """
    assert isinstance(start := problem.system.initial, DrawnStart)
    law, count, batches = start.law, 2 * _pairs(problem), _TILTED * problem.is_vectorised or 2
    controls = torch.stack([_control_of(each, problem) for each in found])
    tilts, means = law.tilt(controls[:, : law.inputs]), controls[:, law.inputs :]
    cumulants = law.cumulant(tilts) + means.square().sum(1) / 2
    generator, sums = torch.Generator(control.device).manual_seed(0), []
    level, sign = found[0].value.sum(), found[0].multiplier.sum().sign()
    for batch in range(batches):
        rows = torch.arange(batch * count, (batch + 1) * count, device=control.device) % len(found)
        statistics = law.draw(tilts[rows], eps, generator)
        noises = means[rows] + eps**0.5 * fixed_normals((count, means.shape[1]), means, batch)
        values = values_of(problem, torch.cat([statistics, noises], 1), start.place(law.from_statistic(statistics)))
        weights = -((statistics @ tilts.T + noises @ means.T - cumulants).double() / eps).logsumexp(1)
        sums.append(weights.where(sign * (values - level) >= 0, -math.inf).logsumexp(0))
    return _left_out(torch.stack(sums)) + math.log(len(found) / count)


def _left_out(logs: Tensor) -> Tensor:
    """The log of the mean of `exp(logs)`, and then the same without each one in turn."""
    others = logs.expand(len(logs), -1).clone().fill_diagonal_(-math.inf).logsumexp(1)
    return torch.cat([logs.logsumexp(0, keepdim=True) - math.log(len(logs)), others - math.log(len(logs) - 1)])


def _jackknife(left_out: Tensor) -> float:
    """The standard error, which is as large as the whole effect of a single draw that rules the estimate."""
    return float((left_out.std(correction=0) * math.sqrt(len(left_out) - 1)).nan_to_num(math.inf))


def _curvature_doubts(expansions: Sequence[Expansion], eps: float) -> Doubts:
    """Jumps have no Gaussian to draw from. The next order is about `ε/2S` times the log of the curvatures' factor."""
    orders = []
    for expansion in expansions:
        depth = float(2 * expansion.action)
        factor = float(expansion.log_density - expansion.trajectory.multiplier.abs().log()) + math.log(depth) / 2
        orders.append(abs(factor) * eps / depth)
    message = (
        f"The event's boundary is too curved for its distance: at eps = {eps:g} the next order of the expansion may "
        f"change the logarithm by about {max(orders):.1g}."
    )
    return doubt("curvature", max(orders) > _TOLERATED, message)
