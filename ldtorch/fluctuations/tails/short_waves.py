"""Whether a field's prefactor depends on its grid, though its action does not.

White noise keeps every wave in motion. Where the Hamiltonian is curved in the field, the short ones shift its mean by
`½ ∂²H[w, w]`, and that sum may grow without limit: under a curved mobility, in KPZ, or for any reaction in 2D.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.fluctuations.contribution import Doubts, doubt
from ldtorch.fluctuations.expansion.variation import curvature
from ldtorch.instantons.result import Instanton
from ldtorch.models.fields.modes import Modes
from ldtorch.models.fields.noises import FieldNoise
from ldtorch.models.operators import Operator
from ldtorch.numerics.draws import fixed_normals
from ldtorch.problems.problem import BoundProblem

# The waves that are looked at begin at this share of the greatest wavenumber: the top octave that is not filtered out.
_SHORT = 1 / 3
# Noise counts as white if the shortest waves get this share of the power of the other short ones.
_WHITE = 0.25
# They may move the logarithm by this much. It is measured with one draw at each of so many times.
_TOLERATED, _TIMES = 0.2, 32


@torch.no_grad()
def short_wave_doubts(bound: BoundProblem, instanton: Instanton) -> Doubts:
    """The doubt that the shortest waves of the grid hold a part of the prefactor of this `instanton`."""
    system, noise, stiff = bound.system, bound.system.noise, bound.system.flow.stiff
    if not isinstance(noise, FieldNoise) or stiff is None:
        return {}
    modes, count = noise.modes, len(instanton.times)
    rows = torch.linspace(0, count - 1, min(_TIMES, count), device=instanton.times.device).round().long()
    t, x, theta = instanton.times[rows], instanton.path[rows].flatten(1), instanton.momentum[rows].flatten(1)
    fineness = modes.fineness()
    is_short, is_shortest = fineness > _SHORT, fineness > 2 * _SHORT
    kicks = modes.from_flat(noise.push(t, x, fixed_normals((len(t), system.controls), x))) * is_short
    power = kicks.abs().square()
    lower, upper = ((power * band).sum() / band.sum() for band in (is_short & ~is_shortest, is_shortest))
    if not upper > _WHITE * lower:
        return {}
    waves = modes.to_flat(kicks * _variances(stiff.linear, modes, t - t[0]).sqrt())
    shift = torch.trapezoid(_bend(lambda y: system.hamiltonian(t, y, theta * system.space.volume), x, waves), t)
    if bound.functional.is_final:
        ends, push = x[-1].expand_as(x[-4:]), instanton.multiplier.flatten()
        shift += _bend(lambda y: bound.functional.at(t[-1], y) @ push, ends, waves[-4:]).mean()
    message = (
        f"The prefactor depends on the grid: the noise in its shortest waves moves the logarithm by about "
        f"{float(shift):.2g}. Sampling on this grid agrees, but finer ones may show no limit. Cut the noise's spectrum "
        "off, or take the spacing of the grid as part of the model."
    )
    return doubt("short waves", shift.abs() > _TOLERATED, message)


def _variances(linear: Operator, modes: Modes, ages: Tensor) -> Tensor:
    """What unit noise builds up in each mode against its own decay, `(ages, *modes.shape)`."""
    own = linear.symbol.diagonal(0, -2, -1).movedim(-1, 0) if linear.mixes else linear.symbol
    ages = ages.view(-1, *[1] * len(modes.shape))
    exponents = (2 * own.real * ages).clamp(max=-torch.finfo(ages.dtype).eps)
    return ages * exponents.expm1() / exponents


def _bend(function: Callable[[Tensor], Tensor], x: Tensor, steps: Tensor) -> Tensor:
    """Half the second derivative of a row-wise `function` along the `steps`."""
    return (curvature(function, x, steps[None])[0] * steps).sum(-1) / 2
