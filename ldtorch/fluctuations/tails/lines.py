"""How far the truth lies from the quadratic model, under Gaussian noise: line sampling from the model's own Gaussian.

In units of `√ε` an instanton is `β n`. The line through a draw `δ ⊥ n` enters the event at the depth `β(δ)`, and holds
the probability `Φ(−β(δ))`. The model puts `Φ(−β) exp(½ δ·Bδ)` in its place (Breitung, 1984; Hohenbichler and
Rackwitz, 1988). Both are averaged over the same draws, so their ratio needs no determinant and has little noise.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.logdet import KrylovSpace
from ldtorch.rollout.engines.sequential import SequentialEngine

# The draws take the shape of the leading modes, a block at a time, while the model's weights spread by more than this.
_BLOCK, _MOST_BLOCKS, _EVEN = 8, 4, 0.5
# A mode is stretched as if it had at least this curvature. A softer one has a warning of its own.
_SOFTEST = 0.05
# The secant method seeks each depth until the log of its probability is known to this.
_SECANTS, _SETTLED = 8, 0.02
# The draws must not repeat those from which a Krylov space begins.
_SEED = 2000


def values_of(problem: ControlProblem, controls: Tensor, start: Tensor | None = None) -> Tensor:
    """The observable `(rows,)`. Rough controls are far from any known path, so the steps are taken in turn."""
    engine = SequentialEngine(problem.stepper, problem.times) if problem.is_parallel else problem.engine
    inputs, pieces = problem.split(controls)
    is_extreme = problem.functional.extreme
    start = problem.launch(inputs)[0] if start is None else pad(start, (0, problem.stepper.width - start.shape[1]))
    states = engine.run(start, pieces, None if is_extreme else [problem.steps]).states
    return (problem.peak(states, pieces) if is_extreme else problem.read(states[:, -1]))[1][:, 0]


def _slopes(problem: ControlProblem, controls: Tensor) -> tuple[Tensor, Tensor]:
    """The observable and its gradient."""
    values, slopes = [], []
    for rows in controls.split(max(1, problem.room)):
        with autograd_on():
            leaf = rows.detach().requires_grad_()
            value = values_of(problem, leaf)
            slopes.append(pull_back(value.sum(), [leaf])[0])
        values.append(value.detach())
    return torch.cat(values), torch.cat(slopes)


def line_weights(
    problem: ControlProblem, control: Tensor, rivals: Tensor, shifts: Tensor, eps: float, pairs: int
) -> tuple[Tensor, Tensor]:
    """The logs `(2, pairs)` of the true and of the model's weights of opposite draws, about an instanton's `control`.

    The draws leave out its zero modes, the rows `shifts`. What is nearer to one of the `rivals` is left to that one.
    """
    rounding, length, root = torch.finfo(control.dtype).eps, float(control.norm()), math.sqrt(eps)
    normal, depth, step = control / length, length / root, rounding ** (1 / 3) * min(length, 30 * root)
    excluded = torch.linalg.qr(torch.cat([normal[None], shifts]).T).Q.T

    def across(rows: Tensor) -> Tensor:
        return rows - rows @ excluded.T @ excluded

    draws = across(fixed_normals((pairs, problem.size), control, _SEED))
    values, slopes = _slopes(problem, torch.cat([control[None], control + step * draws]))
    level, slope = values[0], slopes[0]
    rise = slope @ normal

    def bending(slopes: Tensor) -> Tensor:
        return across(slopes - slope).nan_to_num(0, 0, 0) * (length / rise / step)

    draws, gains, shaping = _shaped(
        draws, bending(slopes[1:]), lambda rows: bending(_slopes(problem, control + step * across(rows))[1])
    )
    # On a coarse grid the instanton is a little off the minimum, which gives the model a linear term.
    draws, gains, shaping = torch.cat([draws, -draws]), gains.repeat(2), shaping.repeat(2)
    gains = gains + draws @ slope * (depth / rise)

    def miss(depths: Tensor) -> Tensor:
        return (values_of(problem, root * (draws + depths[:, None] * normal)) - level) / (rise * root)

    depths = _entries(miss, depth - gains / depth, _SETTLED / max(depth, 1))
    if len(rivals):
        apart = (control - rivals) / root
        towards, middles = apart @ normal, (apart * (control + rivals)).sum(1) / (2 * root)
        edges = ((middles - draws @ apart.T) / towards).where(towards > 0, -math.inf)
        depths = depths.maximum(edges.amax(1))
    true = torch.special.log_ndtr(-depths.double()) - torch.special.log_ndtr(-depths.double().new_tensor(depth))
    return (true - shaping).view(2, -1), (gains - shaping).double().view(2, -1)


def _shaped(draws: Tensor, images: Tensor, product: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Standard `draws`, whose `images` under `B` are given, as draws of the model's Gaussian along its leading modes.

    With them come `½ δ·Bδ`, and the part of that which their new density has taken up.
    """
    space, shaped = KrylovSpace(draws.shape[1], draws), draws
    gains = (draws * images).sum(1) / 2
    shaping = torch.zeros_like(gains)
    for _ in range(_MOST_BLOCKS):
        if len(space.basis) == space.size or not (gains - shaping).std() > _EVEN:
            break
        rows = space.next_block(_BLOCK) if len(space.basis) else torch.linalg.qr(images[:_BLOCK].T).Q.T
        space.extend(rows, product(rows))
        values, coefficients = space.ritz()
        values, modes = values.clamp(max=1 - _SOFTEST), coefficients.T @ space.basis
        moves = draws @ modes.T * ((1 - values).rsqrt() - 1)
        shaped = draws + moves @ modes
        gains = (shaped * (images + moves @ coefficients.T @ space.images)).sum(1) / 2
        shaping = (shaped @ modes.T).square() @ values / 2
    return shaped, gains, shaping


def _entries(miss: Callable[[Tensor], Tensor], depths: Tensor, tolerance: float) -> Tensor:
    """The zeros of `miss` near `depths`, where its slope is about 1. NaN where the model is not defined."""
    misses, slopes = miss(depths), torch.ones_like(depths)
    low, high = torch.full_like(depths, -math.inf), torch.full_like(depths, math.inf)
    for number in range(_SECANTS):
        low, high = depths.where(misses < 0, low), depths.where(misses > 0, high)
        ahead = depths - (misses / slopes).clamp(-(2.0**number), 2.0**number)
        ahead = torch.where((ahead < low) | (ahead > high), (low + high) / 2, ahead)
        is_open = (ahead - depths).abs() > tolerance
        if not is_open.any():
            break
        ahead = ahead.where(is_open, depths)
        later = miss(ahead)
        secants = (later - misses) / (ahead - depths)
        depths, misses, slopes = ahead, later, secants.where(secants > 0, slopes / 2 ** is_open.int())
    return depths - (misses / slopes).clamp(-1, 1)
