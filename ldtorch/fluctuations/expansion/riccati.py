"""The Riccati route: the determinant of Hamilton's equations, linearised around an instanton.

With `Q = δφ δθ⁻¹`, the Riccati equation `Q̇ = H_θθ + H_θx Q + Q H_xθ + Q H_xx Q` of Schorlepp, Grafke and Grauer
(2021, 2023) is that linear system, and its prefactor is the system's determinant with the boundary conditions. `Q`
is never formed, so its blow-ups do no harm. The same matrix serves Newton's method, which carries the instanton to
finer grids and to its derivatives in the model's tensors.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError
from ldtorch.fluctuations.expansion.collocation import Collocation
from ldtorch.fluctuations.expansion.gaussian import Expansion, require_minimum
from ldtorch.fluctuations.expansion.hamilton import MATRIX_COPIES, Boundaries, Trajectory, not_twice_differentiable
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.runtime.memory import memory_limit

# From a guess that should be close, and that the caller can bring closer, Newton's method gets the second number.
_NEWTON_ITERATIONS, _FEW_ITERATIONS = 25, 9
# Newton's method moves the path by no more than this share of its extent at once.
_LONGEST_MOVE = 0.3
# Halving the step gains 16. Less is assumed, so that the error that is reported bounds the true one.
_GAIN = 8
_MOST_DOUBLINGS = 7
# The density enters the probability once, and the action over ε, so the density may be this much less accurate.
_DENSITY_SLACK = 10


def _settle(
    boundaries: Boundaries, trajectory: Trajectory, tolerance: float, most: int = _NEWTON_ITERATIONS
) -> Collocation | None:
    """Newton's method, until the next step is within `tolerance` of the path's extent. None if it fails."""
    for _ in range(most):
        system = Collocation(boundaries, trajectory)
        if not system.is_finite:
            return None
        step, others = system.newton_step(system)
        moved = _relative_size(step, system)
        if not moved > tolerance:
            return system if moved <= tolerance else None
        share = min(1.0, _LONGEST_MOVE / moved)
        trajectory = trajectory.less(share * step, share * others)
    return None


def _relative_size(step: Tensor, system: Collocation) -> float:
    """The greatest move of the state or of the momentum, against the extent of that half in balanced units."""
    trajectory, rounding = system.trajectory, torch.finfo(system.velocity.dtype).eps
    origin = system.boundaries.launch(torch.zeros_like(trajectory.inputs))[0]
    extents = torch.cat([trajectory.states - origin, trajectory.momenta], 1).abs().amax(0) / system.scale
    moves = (step.abs().amax(0) - 100 * rounding * trajectory.points.abs().amax(0)).clamp(min=0) / system.scale
    return float((moves.view(2, -1).amax(1) / extents.view(2, -1).amax(1).clamp(min=rounding**4)).max())


def resolve(
    boundaries: Boundaries,
    guess: Trajectory,
    rtol: float,
    measure: Callable[[Collocation], Tensor] = lambda system: system.log_density,
    is_close: bool = False,
) -> Expansion:
    """The instanton near `guess`, with its action right to `rtol`, and as `log_density` what `measure` takes of it."""
    coarse = _settle(boundaries, guess.thinned(), rtol, _FEW_ITERATIONS if is_close else _NEWTON_ITERATIONS)
    coarse = coarse or (None if is_close else _settle_with_care(boundaries, guess, rtol))
    for _ in range(_MOST_DOUBLINGS):
        if coarse is None or 2 * MATRIX_COPIES * coarse.jacobian.nbytes > memory_limit(guess.times.device):
            break
        fine = _settle(boundaries, coarse.doubled(), rtol)
        require_minimum((fine or coarse).softest)
        if fine is None:
            break
        logarithm = measure(fine)
        density_error = abs(float(logarithm - measure(coarse))) / _GAIN
        action_error, action = abs(float(fine.action - coarse.action)) / _GAIN, abs(float(fine.action))
        if density_error <= _DENSITY_SLACK * rtol and action_error <= rtol * action:
            return Expansion(
                fine,
                fine.action,
                action_error + rtol * action,
                logarithm,
                density_error + rtol / fine.softest,
                fine.softest,
            )
        coarse = fine
    raise ConvergenceError(
        "The fluctuations around the instanton do not settle as the time grid is refined. The model may have a kink "
        f"or a jump on the way, or the path may touch the edge of its domain. Raise rtol. {SAMPLE_INSTEAD}"
    )


def _settle_with_care(boundaries: Boundaries, guess: Trajectory, tolerance: float) -> Collocation | None:
    """After a failure on a coarser grid: name the cause if the guess shows one, or else try finer grids."""
    given = Collocation(boundaries, guess)
    if not given.is_finite:
        raise not_twice_differentiable("they are infinite or NaN there")
    require_minimum(given.softest)
    return _settle(boundaries, guess, tolerance) or _settle(boundaries, given.doubled(), tolerance)


def with_graph(boundaries: Boundaries, solved: Expansion) -> Expansion:
    """`solved` with first derivatives in the tensors of `boundaries`, by one Newton step whose residual has a graph."""
    assert isinstance(solved.paths, Collocation)
    step = solved.paths.newton_step(Collocation(boundaries, solved.trajectory))
    tracked = Collocation(boundaries, solved.trajectory.less(*step))
    return replace(solved, paths=tracked, action=tracked.action, log_density=tracked.log_density)
