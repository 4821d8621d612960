"""First guesses for other routes to an event than the one that is known."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.result import Instanton
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.rollout.steppers.pieces import resample

# A push at right angles to the known route suggests another if, both ways, it goes this share of the way on average.
_SUGGESTIVE = 0.005
# Apart from the solver's own seeds, whose directions have led to the known route already.
_FIRST_SEED = 1000


def at_right_angles(direction: Tensor, known: Tensor) -> Tensor:
    """The part of `direction` across the control `known`, made as long as that."""
    across = direction - (direction @ known) / (known @ known) * known
    return across * (known.norm() / across.norm())


def is_suggestive(share: Callable[[Tensor], Tensor | float], across: Tensor) -> bool:
    """Whether a push `across` hints at another route, by the `share` of the way that it and its opposite go."""
    return bool(share(across) + share(-across) > 2 * _SUGGESTIVE)


def rival_guesses(
    coarse: ControlProblem, noiseless: Tensor, known: Instanton, pairs: int, seed: int
) -> list[Instanton]:
    """The mirror image of `known` and `pairs` of opposite random controls of its length, if they show any promise.

    A descent from a hopeless guess can take far longer than the first solve. Where the observable is linear in the
    noise, there is no other route, and this returns none.
    """
    x = coarse.join(
        known.inputs, resample(known.pieces, known.grid + (coarse.times[-1] - known.grid[-1]), coarse.times)
    )
    multiplier = known.multiplier.reshape(-1)
    way = multiplier @ (known.value.reshape(-1) - noiseless)
    if not (x.any() and way > 0):
        return []

    def share(control: Tensor) -> float:
        return float(multiplier @ (coarse.evaluate(control)[1] - noiseless) / way)

    found = [-x] if share(-x) > _SUGGESTIVE else []
    # Where the velocity itself is convex in the control, as for jumps, every direction would look promising.
    for direction in coarse.random(_FIRST_SEED + seed, pairs) if isinstance(coarse.system.noise, GaussianNoise) else ():
        if is_suggestive(share, across := at_right_angles(direction, x)):
            found += [across, -across]
    blank = replace(known, grid=coarse.times, times=known.times[:1], path=known.path[:1], converged=False)
    return [replace(blank, inputs=inputs, pieces=pieces) for inputs, pieces in map(coarse.split, found)]
