"""`simulate`: plain paths of a model."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.binding.batching import takes_time
from ldtorch.errors import ConvergenceError, InputError, warn
from ldtorch.models.ensemble import EnsembleStart
from ldtorch.models.fingerprints import identity_of, sample_points
from ldtorch.models.model import Model, require_model
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.observables import Stop
from ldtorch.problems.problem import trail_of
from ldtorch.runtime.memory import require_memory
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import together
from ldtorch.runtime.storage import PathLike
from ldtorch.sampling.estimators.paths import Paths, checked_times
from ldtorch.sampling.kernels.choice import choose_kernel, stopping_kernel
from ldtorch.sampling.kernels.kernel import FAILURE_CURE, MAX_STEPS, UNOBSERVED, MarkovKernel
from ldtorch.sampling.kernels.steps import open_step, own_steps, resolving_steps, warn_of_pulses
from ldtorch.sampling.kernels.stopping.kernel import StoppingKernel
from ldtorch.sampling.smc.loop import FeynmanKac, smc
from ldtorch.sampling.smc.rounds import Rounds, chunk_size
from ldtorch.sampling.smc.stopping import Stopped
from ldtorch.sampling.streams import Stream

# With neither steps nor times given, paths are kept at the ends of this many even intervals.
_KEPT_INTERVALS = 100
# A kept time within this share of a step of a grid point counts as that point.
_ON_GRID = 1e-3

# The way from one kept time to the next: when it begins, the length of its steps, and their number.
Leg = tuple[float, float, int]


@with_complex_states("start")
def simulate(
    model: Model,
    start: Any,
    horizon: float,
    *,
    eps: float = 1.0,
    samples: int = 1,
    steps: int | None = None,
    times: Any = None,
    until: Callable[..., Any] | None = None,
    max_steps: int = MAX_STEPS,
    seed: int | None = None,
    scheme: str = "auto",
    group: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> Paths:
    """Draw `samples` paths of `model` from `start`, at the noise level `eps`.

    A reaction network is simulated exactly (Gillespie), or by tau-leaping when `steps` is given. Its start is rounded
    to whole counts. The members of an `Ensemble` start their shares of the paths in turn.

    Args:
        steps: the number of time steps over the horizon. By default, enough to resolve typical paths.
        times: the rising moments at which to keep the states; steps are shortened to land on them. By default every
            step is kept, or 101 even times if `steps` is not given.
        until: a function `f(x)` or `f(t, x)`. A path stops where it turns positive or true, stays there, and costs
            nothing more. The horizon may then be `math.inf`, with `steps` counting those in a unit of time.
        max_steps: with no horizon, the budget of steps. A path that outlasts it raises a `ConvergenceError`.
        seed: repeats a run. By default a fresh one is drawn, and the result tells it.
        scheme: "euler" (Euler–Maruyama, exponential for fields) or "second_order". "auto" is the first when `steps`
            is given, and else the second.
        group: a `torch.distributed` group whose ranks share the paths. Each rank gets all of them.

    Returns:
        `Paths` with `times` `(times,)` and `states` `(times, samples, *start.shape)`, without a graph.
    """
    if not require_model(model).evolves:
        raise InputError("This model has no dynamics, so it has no paths. Use ld.estimate, or give it a drift.")
    horizon = positive_number(horizon, "horizon", allow_infinite=until is not None)
    samples, max_steps = whole_number(samples, "samples"), whole_number(max_steps, "max_steps")
    steps, eps = None if steps is None else whole_number(steps, "steps"), positive_number(eps, "eps")
    with together(group), plain_torch_modes(), torch.no_grad():
        model, steps = model.at_noise(eps).over(horizon, steps)
        system = model.bind(start, differentiable=False)
        like = system.start.detach()
        kept, steps = _kept_times(times, horizon, steps, like), own_steps(system, horizon, steps)
        if system.is_discrete and any(time % 1 for time in kept if time < math.inf):
            raise InputError("A Map has states at whole numbers of steps only. Give such times.")
        kernel = _kernel(system, eps, until, scheme, steps).over(horizon if horizon < math.inf else 0.0)
        warn_of_pulses(kernel, horizon, steps)
        needed = 2 * len(kept) * samples * system.space.shape.numel() * like.element_size()
        require_memory(needed, like.device, f"Keeping {samples} paths at {len(kept)} times", "Ask for fewer times.")

        def identify() -> dict[str, Any]:
            settings = {"eps": eps, "samples": samples, "steps": steps, "times": kept, "scheme": scheme}
            stop = None if until is None else [kernel.functional.at(*sample_points(system)[:2]), max_steps]
            return {"model or start": identity_of(system, horizon), "horizon": horizon, "until": stop, **settings}

        trail = trail_of(system, None if until is None else kernel.functional)
        with Rounds("simulate", progress, callback, checkpoint, identify, trail, seed, group, like, samples) as rounds:
            legs = rounds.ranks.each(lambda: _plan(kernel, kept, horizon, steps, max_steps))
            states, stops = _draw(kernel, legs, samples, rounds)
    paths = Paths(like.new_tensor(kept), states[: len(kept)], None, _steps(legs), _failures(states[-1]), rounds.seed)
    if until is not None:
        paths = replace(paths, hitting_times=stops[:, -1], hitting_states=system.space.unpack(stops[:, :-1]))
    return paths if horizon < math.inf else _all_stopped(paths, legs)


def _kernel(system: System, eps: float, until: Any, scheme: str, steps: int | None) -> MarkovKernel:
    if until is None:
        return choose_kernel(system, eps, UNOBSERVED, scheme, steps)
    takes_time(until, "until")
    functional = Stop(until).bind(system, False)
    return stopping_kernel(system, eps, functional, system.start.new_zeros(1), scheme, steps, strict=True)


def _steps(legs: list[Leg]) -> int:
    return sum(count for *_, count in legs)


def _failures(last: Tensor) -> int:
    """How many of the `last` states are not finite. It warns of any."""
    if failures := int((~last.reshape(len(last), -1).isfinite().all(-1)).sum()):
        warn(f"{failures} of {len(last)} paths turned NaN or infinite, and are kept as such. {FAILURE_CURE}")
    return failures


def _all_stopped(paths: Paths, legs: list[Leg]) -> Paths:
    """`paths` that had no horizon, with the steps that the longest took. Their last leg was the budget."""
    assert paths.hitting_times is not None
    times, (began, dt, budget) = paths.hitting_times, legs[-1]
    if running := int(times.isinf().sum()) - paths.failures:
        raise ConvergenceError(
            f"{running} of {len(times)} paths had not stopped within the budget of max_steps={budget} steps of length "
            f"{dt:.3g}. They may never do so: give a finite horizon, or raise max_steps.",
            paths,
        )
    latest = float(times.nan_to_num(posinf=0).max())
    return replace(paths, steps=_steps(legs[:-1]) + max(math.ceil((latest - began) / dt), 0))


def _kept_times(times: Any, horizon: float, steps: int | None, like: Tensor) -> list[float]:
    if times is not None:
        return checked_times(times, horizon, like)
    intervals = steps or _KEPT_INTERVALS
    return [0.0, horizon] if horizon == math.inf else [horizon * n / intervals for n in range(intervals + 1)]


def _plan(kernel: MarkovKernel, kept: list[float], horizon: float, steps: int | None, max_steps: int) -> list[Leg]:
    """The legs to the kept times. Paths that stop go on from the last of them to the horizon."""
    # Legs that overlapped would fire a timed event twice.
    legs = partial(_legs, snaps=not (kernel.is_divisible and kernel.system.time_dependent))
    if not isinstance(kernel, StoppingKernel):
        return list(
            legs(kept, horizon if kernel.is_divisible else horizon / (steps or resolving_steps(kernel, horizon)))
        )
    if horizon < math.inf:
        return list(legs(sorted({*kept, horizon}), horizon / (steps or resolving_steps(kernel, horizon))))
    finite, dt = [time for time in kept if time < math.inf], open_step(kernel, steps)
    return [*legs(finite, dt), (finite[-1], dt, max_steps)]


def _legs(kept: list[float], longest: float, snaps: bool) -> Iterator[Leg]:
    for first, last in zip([0.0, *kept], kept, strict=False):
        count = max(math.ceil((last - first) / longest - _ON_GRID), int(last > first))
        on_grid = snaps and abs(count - (last - first) / longest) < _ON_GRID
        yield first, longest if on_grid or not count else (last - first) / count, count


def _draw(kernel: MarkovKernel, legs: list[Leg], samples: int, rounds: Rounds) -> tuple[Tensor, Tensor]:
    """All the paths and their stops, a chunk on each rank in each round."""
    chunks: list[tuple[Tensor, Tensor]] = rounds.state or []
    done, ranks, share = sum(len(stops) for _, stops in chunks), rounds.ranks, math.ceil(samples / rounds.ranks.size)
    capacity, is_even = chunk_size(kernel.footprint, rounds.like), len({dt for _, dt, _ in legs}) == 1
    kernel = kernel.compiled(min(capacity, share), is_even * share * _steps(legs))
    numbers = torch.arange(samples, device=rounds.like.device)
    quantiles = (numbers + rounds.side_stream(0).uniforms(1, dtype=torch.float64)) / samples
    while (count := min(samples - done, ranks.size * capacity)) > 0:
        own = quantiles[done : done + count].tensor_split(ranks.size)[ranks.rank]
        chunks, done = chunks + rounds.share_out(partial(_walk, kernel, legs, own), count, [_steps(legs)]), done + count
        rounds.finish(chunks, count, samples=done)
    states, stops = zip(*chunks, strict=True)
    return (torch.cat(states, 1), torch.cat(stops)) if len(chunks) > 1 else chunks[0]


def _walk(
    kernel: MarkovKernel, legs: list[Leg], quantiles: Tensor, count: int, stream: Stream
) -> tuple[Tensor, Tensor]:
    """`count` paths at the end of each leg, and the `(state, time)` of their stops. `quantiles` pick their starts.

    A path stays where it has stopped. One that has not has NaN for that state, and infinity for the time.
    """
    system, total = kernel.system, _steps(legs)
    kind, free = (Stopped, kernel.free) if isinstance(kernel, StoppingKernel) else (FeynmanKac, kernel)
    x = (
        free.begin(count, stream).rows
        if not isinstance(system.initial, EnsembleStart)
        else free.start_at(system.initial.at(quantiles), stream)
    )
    particles = (model := kind(kernel, 0.0, total)).gather(x, stream)
    states = stream.bookmark.keep("paths", x.new_full((len(legs), *x.shape), math.nan))
    for leg in range(stream.bookmark.keep("leg", 0), len(legs)):
        first, dt, steps = legs[stream.bookmark.keep("leg", leg)]
        particles = smc(kind(kernel, dt, total, start=first), replace(particles, step=0), stream, steps)
        states[leg, slice(None) if len(particles) == count else particles.origins] = particles.rows
    if free is kernel:
        return system.space.unpack(states), x.new_empty(count, 0)
    arrived, stops = model.finish(particles, stream), x.new_full((count, kernel.size + 1), math.nan)
    stops[:, -1], stops[arrived.origins] = math.inf, arrived.rows
    return system.space.unpack(torch.where(states.isnan(), stops[:, :-1], states)), stops
