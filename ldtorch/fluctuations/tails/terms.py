"""What one instanton adds to a tail, or to the rate at which a threshold is crossed, at each noise level.

For the density `D`, the tail is `(D/|λ|) √(2S) Φ(−√(2S/ε))`, which for normal parameters is Breitung's (1984). The rate
is `D exp(−S/ε)/√(2πε)` times the mean positive speed (Rice, 1944; Durbin, 1985).
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.fluctuations.contribution import Contribution, doubt
from ldtorch.fluctuations.expansion.determinant import ProjectedVariation
from ldtorch.fluctuations.expansion.gaussian import Expansion, log_zero_modes, softness_doubts
from ldtorch.fluctuations.expansion.hamilton import end_time
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.fluctuations.tails.lattice import ValueLattice, lattice_of
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.tangents import Tangents
from ldtorch.problems.problem import BoundProblem
from ldtorch.tuning import tuning

# Below this many of its deviations under zero, a normal speed's positive part is given by its asymptote.
_FAR = 6.0
# The pairs of draws that tell how often a map has crossed before.
_FEWEST_DRAWS, _MOST_DRAWS = 64, 2048


def log_normal_tail(action: Tensor, eps: Tensor) -> Tensor:
    """The log of `√(2S) Φ(−√(2S/ε))`, which the prefactor multiplies. It tends to `√(ε/2π) exp(−S/ε)`."""
    return (2 * action).log() / 2 + torch.special.log_ndtr(-(2 * action / eps).sqrt())


def tail_term(bound: BoundProblem, expansion: Expansion, eps: Tensor, rtol: float) -> Contribution:
    """The probability of the event near this instanton."""
    lattice = lattice_of(bound, expansion, rtol)
    depth = -expansion.trajectory.multiplier.abs().log() if lattice is None else lattice.log_tail()
    return _term(bound, expansion, lattice, eps, depth + log_normal_tail(expansion.action, eps))


def crossing_term(bound: BoundProblem, expansion: Expansion, eps: Tensor, rtol: float) -> Contribution:
    """The rate at which the threshold is first reached at the horizon: the density there, times the speed.

    Where the noise moves the observable itself, the speed is the instanton's (Durbin's approximation, exact for
    Brownian motion). Where it does not, the speed's own spread counts (Rice's formula).
    """
    if bound.system.is_discrete:
        term = tail_term(bound, expansion, eps, rtol)
        return replace(term, log_value=term.log_value + _log_share_of_first(bound, expansion, eps))
    speed, spread, is_rough = crossing_speed(bound, expansion)
    log_speed = log_positive_part(speed, spread * eps.sqrt())
    term = density_term(bound, expansion, eps, rtol)
    term = replace(term, log_value=term.log_value + log_speed)
    clusters = (
        is_rough and speed > 0 and bound.system.flow.stiff is not None and (log_speed > math.log(1.5 * speed)).any()
    )
    message = "The observable is rough in time, so that crossings come in clusters and are overcounted."
    return term.doubting(doubt("clusters", clusters, message))


def density_term(bound: BoundProblem, expansion: Expansion, eps: Tensor, rtol: float) -> Contribution:
    """The observable's density at a threshold that is crossed."""
    _require_no_overshoot(bound, lattice := lattice_of(bound, expansion, rtol))
    return _term(bound, expansion, lattice, eps, -(2 * math.pi * eps).log() / 2 - expansion.action / eps)


def _log_share_of_first(bound: BoundProblem, expansion: Expansion, eps: Tensor) -> Tensor:
    """Of a map's paths that are past the threshold at the last step, the share that was not before, to first order."""
    assert isinstance(paths := expansion.paths, ProjectedVariation)
    variation, trajectory = paths.variation, paths.trajectory
    heights = Tangents(
        lambda x: trajectory.multiplier.sign() * bound.functional.at(trajectory.times, x)[:, 0], trajectory.states
    )
    # The draws are counted back from the last step, so that the share varies smoothly with that.
    count = max(_FEWEST_DRAWS, min(_MOST_DRAWS, tuning(eps.device).chunk // variation.size))
    draws = fixed_normals((variation.size, count), eps).flip(0).T
    moves = heights.push(variation.paths(torch.cat([paths.excluded[:1], paths.root(draws)]))).double()
    inwards, moves, leads = (
        moves[0] * moves[0, -1].sign(),
        torch.cat([moves[1:], -moves[1:]]),
        (heights.value - heights.value[-1]).detach(),
    )
    # Each draw's line into the event stays below the threshold at the earlier steps between two depths.
    root = eps.double().sqrt()[:, None]
    bounds = -(leads[:-1] / root[..., None] + moves[:, :-1]) / inwards[:-1]
    is_rising, depth = inwards[:-1] >= 0, (2 * expansion.action.double()).sqrt() / root
    low, high = bounds.where(~is_rising, 0).amax(2).clamp(min=0), bounds.where(is_rising, math.inf).amin(2)
    masses = [
        (torch.special.log_ndtr(-depth - each) - torch.special.log_ndtr(-depth)).exp()
        for each in (low, high.maximum(low))
    ]
    return (masses[0] - masses[1]).mean(1).clamp(min=1 / count**2).log().to(eps)


def _term(
    bound: BoundProblem, expansion: Expansion, lattice: ValueLattice | None, eps: Tensor, factor: Tensor
) -> Contribution:
    log_value = factor + expansion.log_density + log_zero_modes(expansion.paths.zero_modes, eps)
    error = expansion.density_error + expansion.action_error / eps.detach()
    doubts = softness_doubts(expansion.softest, float(expansion.action.detach()), float(eps.detach().max()))
    if lattice is not None:
        return Contribution(log_value + lattice.log_shift(eps), error, doubts | lattice.doubts)
    message = (
        "This Hamiltonian is not quadratic in the momentum, and is taken to give the observable a density. If it "
        "describes jumps on a lattice the prefactor differs: write it as an ld.ReactionNetwork."
    )
    return Contribution(
        log_value, error, doubts | doubt("hidden lattice", not _is_quadratic(bound, expansion), message)
    )


@torch.no_grad()
def _is_quadratic(bound: BoundProblem, expansion: Expansion) -> bool:
    system, trajectory = bound.system, expansion.trajectory
    if isinstance(system.noise, GaussianNoise):
        return True
    x, theta = trajectory.states[-1, : system.size], trajectory.momenta[[0, -1], : system.size].sum(0)
    shares = torch.arange(-1, 3, device=x.device).to(x)[:, None] / 2
    values = system.hamiltonian(end_time(bound), x.expand(4, -1), shares * theta)
    return bool(values.diff(n=3).abs() <= torch.finfo(x.dtype).eps ** 0.5 * values.abs().max())


def crossing_speed(bound: BoundProblem, expansion: Expansion) -> tuple[float, float, bool]:
    """How fast the observable enters the event, the deviation of that over `√ε`, and whether the noise adds to it."""
    system, trajectory = bound.system, expansion.trajectory
    sign, ends = trajectory.multiplier.detach().sign(), (trajectory.states, trajectory.momenta)
    with autograd_on():
        t = end_time(bound).requires_grad_()
        x, theta = (part[-1, : system.size].detach().clone().requires_grad_() for part in ends)
        by_time, normal = pull_back(sign * bound.functional.at(t, x)[0], [t, x], create_graph=True)
        free = by_time + normal @ system.drift(t, x)
        (gradient,), (velocity,) = pull_back(free, [x]), pull_back(system.hamiltonian(t, x, theta), [theta])
    speed, drifting = float((by_time + normal @ velocity).detach()), float(free.detach())
    is_rough = abs(speed - drifting) > torch.finfo(x.dtype).eps ** 0.5 * abs(speed)
    return speed, math.sqrt(max(expansion.paths.last_variance(gradient), 0.0)), is_rough


def log_positive_part(mean: Tensor | float, deviation: Tensor) -> Tensor:
    """`log E max(v, 0)` for a normal speed `v`."""
    deviation = deviation.double().clamp(
        min=1e-3 * torch.as_tensor(mean, dtype=torch.float64, device=deviation.device).abs() + 1e-300
    )
    ratio = mean / deviation
    log_density = -ratio.square() / 2 - math.log(2 * math.pi) / 2
    near = (log_density.exp() + ratio * torch.special.ndtr(ratio)).log()
    return deviation.log() + torch.where(ratio > -_FAR, near, log_density - (ratio.square() + 3).log())


def _require_no_overshoot(bound: BoundProblem, lattice: ValueLattice | None) -> None:
    if isinstance(bound.system.noise, GaussianNoise):
        return
    if lattice is None or not lattice.spacing or lattice.steps.max() > 1.5 * lattice.spacing:
        raise InputError(
            "The first crossing of a threshold by jumps has a prefactor here only for a reaction network and a linear "
            f"observable that rises one step of its lattice at a time. This one can overshoot. {SAMPLE_INSTEAD}"
        )
