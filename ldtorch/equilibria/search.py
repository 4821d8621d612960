"""The search for fixed points, `b(x) = 0`, from guesses or from a Sobol sequence all over a box."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import Place, finite_tensor, one_of, placement, whole_number
from ldtorch.equilibria.linear import moving_directions
from ldtorch.equilibria.neutral import neutral_modes
from ldtorch.equilibria.roots import newton_iterates
from ldtorch.equilibria.stability import spectrum
from ldtorch.equilibria.surfaces import surface_of
from ldtorch.equilibria.units import state_sizes
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.models.fingerprints import fingerprint
from ldtorch.models.model import Model, require_model
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.problem import trail_of
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.results import Result
from ldtorch.runtime.run import Run
from ldtorch.runtime.storage import PathLike

# A box gets this many starts a coordinate, up to a limit, unless told otherwise.
_STARTS_A_COORDINATE, _MOST_STARTS = 256, 2048
# Jacobians of this many numbers in all are held at once. A checkpoint counts in these chunks, on any device.
_CHUNK_NUMBERS = 2**22
# So many states of a box are tried for one at which the model is defined.
_BINDING_TRIES = 32


@dataclass(frozen=True, eq=False, repr=False)
class FixedPoint(Result, Place):
    """A zero of the drift, or a state that a `Map` leaves as it is.

    Attributes:
        state: the point, in the shape of a state.
        eigenvalues: those of the drift's Jacobian, complex, by falling real part. Conserved quantities are left out.
            A large state has the leading ones only. For a `Map` they are those of `step`, by falling size.
        stable: whether all but the `neutral` ones have negative real parts, or for a `Map` lie inside the unit circle.
        index: how many modes grow: 1 for a saddle between two basins.
        neutral: how many eigenvalues belong to a continuous symmetry, such as the rigid motions of a molecule.
    """

    state: Tensor
    eigenvalues: Tensor
    stable: bool
    index: int
    neutral: int = 0

    headline = ("state", "stable", "index")


@plain_torch_modes()
@with_complex_states("guesses")
def find_fixed_points(
    model: Model,
    *,
    guesses: Any = None,
    bounds: Any = None,
    starts: int | None = None,
    strict: bool = True,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> list[FixedPoint]:
    """The zeros of the drift, by Newton's method from many states at once, each listed once and classified.

    Args:
        model: a model that does not depend on time.
        guesses: states `(n, *shape)` to start from. Results keep their order, and their conserved quantities.
        bounds: one `(low, high)` a coordinate, `(*shape, 2)`. Results lie in this box, sorted by their coordinates.
        starts: how many states to spread over `bounds`. A point that none of them reaches is missed.
        strict: whether to raise `ConvergenceError` when no guess at all leads to a fixed point.
        progress: whether to show a progress bar.
        callback: called after each iteration with `iteration`, `found` and `moving`.
        checkpoint: a file to resume from.
    """
    name, given = one_of(guesses=guesses, bounds=bounds)
    given = finite_tensor(given, name, placement(given, require_model(model).modules())).detach()
    if name == "bounds":
        system, states, box = _spread(model, given, starts)
    else:
        if starts is not None:
            raise InputError("starts counts the states spread over bounds. With guesses, leave it out.")
        given = given.reshape(-1, 1) if given.ndim == 0 else given
        system, states, box = _bind_guesses(model, given), given.reshape(len(given), -1), None
    require_autonomous(system, "fixed points")
    scale = state_sizes(system, states) if box is None else states.abs().amax(0)
    with Run(
        "fixed points",
        progress,
        callback,
        checkpoint,
        lambda: {"model": fingerprint(system), name: states},
        trail_of(system),
    ) as run:
        roots = _roots_from(system, states, scale, run)
    distinct = _distinct(system, roots, scale, box)
    if not distinct and box is None and strict:
        raise ConvergenceError(
            "Newton's method reached no fixed point from any guess. Give closer guesses, such as the end of a "
            "noiseless run, or search a box with bounds=.",
            [],
        )
    return [classified(system, root) for root in distinct]


def classified(system: System, root: Tensor) -> FixedPoint:
    """The flat fixed point `root` with its stability."""
    found = spectrum(system, root)
    is_neutral = neutral_modes(system, root, found)
    others = replace(found, eigenvalues=found.eigenvalues[~is_neutral])
    return FixedPoint(system.space.unpack(root), found.eigenvalues, others.stable, others.index, int(is_neutral.sum()))


def require_autonomous(system: System, what: str) -> None:
    """Refuse a model that has no `what` because it depends on time, or draws its randomness once."""
    if system.time_dependent:
        raise InputError(
            f"A model that depends on time has no {what}. Freeze the time in its functions. "
            "If they repeat in time, give time_period, and see ld.find_cycle."
        )
    if system.initial.inputs:
        raise InputError(f"A model with random parameters has no {what}. Fix the parameters, in an ld.SDE.")


def require_continuous(model: Model, what: str, cure: str) -> None:
    """Refuse a map, for which there is no `what`."""
    if model.is_discrete:
        raise InputError(f"There is no {what} for a Map, whose paths leap over a boundary. {cure}")


def _bind_guesses(model: Model, guesses: Tensor) -> System:
    try:
        return model.bind(guesses[0] if guesses.ndim > 1 else guesses[:1])
    except InputError as error:
        if guesses.ndim > 1:
            raise
        raise InputError(f"guesses is a list of states, so write a single one as [state]. {error}") from error


def _bind_inside(model: Model, states: Tensor) -> System:
    """The model at the first of the `states` that it accepts, since a box may reach beyond its domain."""
    for state in states[:-1]:
        with suppress(InputError):
            return model.bind(state)
    return model.bind(states[-1])


def _spread(model: Model, bounds: Tensor, starts: int | None) -> tuple[System, Tensor, Tensor]:
    """The system, evenly spread states, and the box as `(2, size)`."""
    bounds = bounds[None] if bounds.ndim == 1 else bounds
    if bounds.ndim < 2 or bounds.shape[-1] != 2 or not (bounds[..., 0] < bounds[..., 1]).all():
        raise InputError("bounds must hold one (low, high) for each coordinate, with low below high.")
    box = bounds.reshape(-1, 2).T
    size = box.shape[1]
    count = min(_STARTS_A_COORDINATE * size, _MOST_STARTS) if starts is None else whole_number(starts, "starts")
    with torch.device("cpu"):
        shares = torch.quasirandom.SobolEngine(size, scramble=True, seed=0).draw(count, dtype=torch.float64).to(box)
    # Every other start is drawn towards the low corner, where populations have fixed points on a finer scale.
    shares[1::2] **= 3
    states = torch.lerp(box[0], box[1], shares)
    system = _bind_inside(model, states[:_BINDING_TRIES].reshape(-1, *bounds.shape[:-1]))
    is_flat = not system.time_dependent and moving_directions(system, noise=False, near=states[:3]).shape[1] < size
    if is_flat or surface_of(system):
        raise InputError(
            "The drift conserves a quantity, so the box holds a continuum of fixed points. Give guesses instead: "
            "each keeps its own value of what is conserved."
        )
    return system, states, box


def _roots_from(system: System, states: Tensor, scale: Tensor, run: Run) -> Tensor:
    chunks, saved = states.split(max(1, _CHUNK_NUMBERS // system.size**2)), run.checkpoint
    done: list[Tensor] = saved.restore(states.device) or []
    for chunk in chunks[len(done) :]:
        for roots, found, moving in newton_iterates(system, chunk, scale):  # noqa: B007 - the last is the answer
            run.report(found=sum(map(len, done)) + int(found.sum()), moving=moving)
        done.append(roots[found])
        saved.visit(0.0, torch.cat([done[-1], chunk]))
        saved.offer(lambda: done)
    saved.write(lambda: done)
    return torch.cat(done)


def _distinct(system: System, roots: Tensor, scale: Tensor, box: Tensor | None) -> list[Tensor]:
    """One of each cluster of `roots`, for those that are states of the model and lie in the box."""
    eps = torch.finfo(roots.dtype).eps
    # A root on an edge such as extinction should not come out a hair beyond it.
    roots = torch.where(roots.abs() < eps * scale, 0.0, roots)
    if box is not None:
        slack = eps**0.7 * scale
        roots = roots[((roots >= box[0] - slack) & (roots <= box[1] + slack)).all(-1)]
    if len(roots):
        roots = roots[system.flow.admissible(roots.new_zeros(()), roots)]
    kept = []
    while len(roots):
        kept.append(roots[0])
        apart = roots - roots[0] - system.space.turns(roots - roots[0])
        roots = roots[(apart.abs() > eps**0.5 * (10 * roots[0].abs() + scale)).any(-1)]
    if box is not None:
        kept.sort(key=lambda root: (root / scale / eps**0.4).round().tolist())
    return kept
