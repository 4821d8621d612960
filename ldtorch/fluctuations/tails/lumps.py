"""Whether a few large jumps make the observable's tilted law lumpy, where the expansion takes it for Gaussian.

A jump ν at the momentum θ adds `a = θ·ν` to the exponent, and `n = rate · exp(a) dt/ε` of them are expected. Their sum
has the characteristic function `|φ(s)| = exp(−Σ n (1 − cos sa))`, whose peak at `s = 2π/a` ripples the tail.
"""

import math

import torch

from ldtorch.fluctuations.contribution import Doubts, doubt
from ldtorch.fluctuations.expansion.hamilton import Trajectory
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.system import System

# A ripple of this relative height is worth a warning.
_RIPPLE = 0.25
# Only the jumps that add most to the variance are tried, and those with less than this share of an effect are idle.
_TRIED, _IDLE = 8, 1e-6
_LUMPY = (
    "At eps = {:g} the event is made by a few large jumps, as in rare bursts, so its probability falls in steps that "
    "the expansion smooths over. The value may be far off."
)


def lump_doubts(system: System, trajectory: Trajectory, eps: float) -> Doubts:
    """The doubt, if any, for the instanton `trajectory` of a jump process."""
    if not isinstance(noise := system.noise, JumpProcess) or len(times := trajectory.times) < 2:
        return {}
    x, theta = (part[:, : system.size] for part in (trajectory.states, trajectory.momenta))
    spans = torch.cat([times[:1], times, times[-1:]]).diff()
    effects = theta @ noise.jumps.T
    counts = (spans[1:] + spans[:-1])[:, None] / (2 * eps) * noise.rates(times, x).clamp(min=0) * effects.exp()
    variances, moments = (counts * effects**2).max(0)
    sizes = effects.gather(0, moments[None])[0, variances.topk(min(_TRIED, len(variances))).indices].abs()
    effects, counts = effects.abs().flatten(), counts.flatten()
    # The lattice of the common jumps is in the expansion already.
    active = counts * (effects > _IDLE * effects.max())
    sizes = sizes[((effects <= sizes[:, None] / 2) * active).sum(1) > active.sum() / 2]
    waves = 2 * math.pi / sizes
    ripples = 2 * (((waves[:, None] * effects).cos() - 1) @ counts).exp() / (1 + waves**2).sqrt()
    is_few = len(sizes) > 0 and (counts @ effects**2) ** 2 < counts @ effects**4
    return doubt("lumps", is_few or (ripples > _RIPPLE).any(), _LUMPY.format(eps))
