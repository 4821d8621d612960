"""Whether draws of the noise cross a jump on their way to the event. No gradient shows one, so descents miss it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.multistart.gauge import Gauge
from ldtorch.instantons.multistart.proposals import Draws, observe_all, usual_starts
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.interpolation import fractions
from ldtorch.numerics.repeatable import median
from ldtorch.numerics.rows import on_host, placed

# A jump keeps this share of a function's range however finely a step is cut, and so many times the dtype's epsilon.
_JUMP, _ROUNDING = 1e-3, 1e5
# Where each look at a function is a rollout, only so many draws get one.
_SUSPECTS = 4


class Jumps(NamedTuple):
    """Where a jump was met, and the `spread` of the draws' last states around the noiseless one."""

    in_model: bool
    has_gauge: bool
    """Whether the event's `Gauge` can stand in for the observable."""
    spread: Tensor


def jumps_of(problem: ControlProblem, draws: Draws, rest: Tensor) -> Jumps | None:
    """Those between the noiseless last state `rest` and the states at which the `draws` were observed."""
    system, parts = problem.system, usual_starts(problem)
    t, steps = draws.times[:, None], draws.states - rest
    # At a pole a ratio leaps from one end of its range to the other. No path crosses a pole of the model.
    in_observable = _has_jump(lambda y: problem.functional.at(t, y), rest, steps, parts, Gauge.serves(problem))
    in_model = False
    if system.controls:
        u = fixed_normals((system.controls,), rest) * (0.0 if system.noise.additive else 0.1)  # it cancels no drift

        def velocity(y: Tensor) -> Tensor:
            controls, stiff = u.expand(*y.shape[:-1], -1), system.flow.stiff
            if stiff is None:
                return system.velocity(t, y, controls)
            # The linear part has no jump, but it magnifies rounding into what looks like one. A faint slope keeps
            # terms that cancel, as advection can, from being judged by their rounding alone.
            return stiff.remainder(t, y) + system.noise.push(t, y, controls) + _JUMP * y / problem.times.diff().sum()

        in_model = _has_jump(velocity, rest, steps, parts)
    elif problem.steps and not in_observable:

        def observed(x: Tensor) -> Tensor:
            return placed(observe_all(problem, x.flatten(0, 1)).values, x).unflatten(0, x.shape[:2])

        in_model = _has_jump(observed, problem.zeros(), draws.x[:_SUSPECTS], parts)
    has_gauge = not in_model and Gauge.serves(problem)
    return Jumps(in_model, has_gauge, steps.square().mean(0).sqrt()) if in_observable or in_model else None


def _has_jump(
    function: Callable[[Tensor], Tensor], origin: Tensor, steps: Tensor, parts: int, poles: bool = False
) -> bool:
    """Whether `function` jumps on one of the `steps` from `origin`, whose roughest part is cut again and again."""
    precision, shares = torch.finfo(origin.dtype), fractions(parts + 1, origin)
    least, width, low = max(_JUMP, _ROUNDING * precision.eps), 1.0, steps.new_zeros(len(steps), 1)
    ranges, sizes = None, np.zeros(len(steps))
    while width > 1e2 * precision.eps:
        values = function(origin + (low + width * shares)[..., None] * steps[:, None])
        if ranges is None:
            finite = values.nan_to_num(0, 0, 0)
            floor = precision.eps**0.5 * finite.abs().amax((1, 2), keepdim=True) + precision.tiny
            ranges = finite.amax(1, keepdim=True) - finite.amin(1, keepdim=True) + floor
        changes = values.diff(dim=1)
        size, part = ((changes - median(changes, 1)[:, None]).abs() / ranges).nan_to_num(0, 0, 0).amax(2).max(1)
        before, (sizes,) = sizes, on_host(size)
        if sizes.max() < least:
            return False
        low, width = low + shares[part, None] * width, width / parts
    # At a pole the change grows as the part shrinks, and at a root it falls.
    return bool(((sizes >= least) & (sizes > 0.75 * before) & (poles | (0.75 * sizes < before))).any())
