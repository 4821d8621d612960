"""`simulate`: plain paths of a model."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import AccuracyWarning, InputError
from ldtorch.models.model import Model, require_model
from ldtorch.numerics.arguments import positive_number, whole_number
from ldtorch.runtime.memory import require_memory
from ldtorch.runtime.progress import Callback, Progress
from ldtorch.runtime.storage import PathLike
from ldtorch.sampling.chain import Chain
from ldtorch.sampling.choice import choose_chain, resolving_steps
from ldtorch.sampling.paths import Paths, checked_times
from ldtorch.sampling.rounds import Rounds, chunk_size
from ldtorch.sampling.streams import Stream

__all__ = ["simulate"]

# With neither steps nor times given, paths are kept at the ends of this many even intervals.
_KEPT_INTERVALS = 100
# A kept time within this share of a step of a grid point counts as that point.
_ON_GRID = 1e-3

# The way from one kept time to the next: when it begins, the length of its steps, and their number.
Leg = tuple[float, float, int]


def simulate(
    model: Model,
    start: Any,
    horizon: float,
    *,
    eps: float = 1.0,
    samples: int = 1,
    steps: int | None = None,
    times: Any = None,
    seed: int | None = None,
    scheme: str = "auto",
    group: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> Paths:
    """Draw `samples` paths of `model` from `start`, at the noise level `eps`.

    A reaction network is simulated exactly (Gillespie), or by tau-leaping when `steps` is given. Its start is rounded
    to whole counts.

    Args:
        steps: the number of time steps over the horizon. By default, enough to resolve typical paths.
        times: the rising moments at which to keep the states; steps are shortened to land on them. By default every
            step is kept, or 101 even times if `steps` is not given.
        seed: repeats a run. By default a fresh one is drawn, and the result tells it.
        scheme: "euler" (Euler–Maruyama, exponential for fields) or "second_order". "auto" is the first when `steps`
            is given, and else the second.
        group: a `torch.distributed` group whose ranks share the paths. Each rank gets all of them.

    Returns:
        `Paths` with `times` `(times,)` and `states` `(times, samples, *start.shape)`, without a graph.
    """
    if not require_model(model).evolves:
        raise InputError("This model has no dynamics, so it has no paths. Use ld.estimate, or give it a drift.")
    horizon, samples = positive_number(horizon, "horizon"), whole_number(samples, "samples")
    steps = None if steps is None else whole_number(steps, "steps")
    eps = positive_number(eps, "eps")
    dynamics = model.at_noise(eps).bind(start, differentiable=False)
    like = dynamics.start.detach()
    chain = choose_chain(dynamics, eps, None, scheme, steps)
    chain.horizon = horizon
    intervals = steps or _KEPT_INTERVALS
    kept = (
        [horizon * n / intervals for n in range(intervals + 1)]
        if times is None
        else checked_times(times, horizon, like)
    )
    needed = 2 * len(kept) * samples * dynamics.shape.numel() * like.element_size()
    require_memory(needed, like.device, f"Keeping {samples} paths at {len(kept)} times", "Ask for fewer times.")

    def identify() -> dict[str, Any]:
        settings = {"eps": chain.eps, "samples": samples, "steps": steps, "times": kept, "scheme": scheme}
        return {"model or start": dynamics.fingerprint(), "horizon": horizon, **settings}

    with torch.no_grad(), Rounds(seed, group, checkpoint, identify, like) as rounds:
        legs = list(_legs(kept, horizon if chain.exact else horizon / (steps or resolving_steps(chain, horizon))))
        with Progress("simulate", progress, callback, total=samples) as bar:
            states = _draw(chain, legs, samples, rounds, bar)
    failures = int((~states[-1].reshape(samples, -1).isfinite().all(-1)).sum())
    if failures:
        warnings.warn(
            f"{failures} of {samples} paths turned NaN or infinite, and are kept as such. Use more steps, or guard "
            "the model where it leaves its domain, as with x.clamp(min=0).sqrt().",
            AccuracyWarning,
            stacklevel=2,
        )
    return Paths(like.new_tensor(kept), states, None, sum(count for *_, count in legs), failures, rounds.seed)


def _legs(kept: list[float], longest: float) -> Iterator[Leg]:
    for first, last in zip([0.0, *kept], kept, strict=False):
        count = max(math.ceil((last - first) / longest - _ON_GRID), int(last > first))
        on_grid = abs(count - (last - first) / longest) < _ON_GRID
        yield first, longest if on_grid or not count else (last - first) / count, count


def _draw(chain: Chain, legs: list[Leg], samples: int, rounds: Rounds, bar: Progress) -> Tensor:
    """All the paths, a chunk on each rank in each round."""
    chunks: list[Tensor] = rounds.state or []
    done = sum(chunk.shape[1] for chunk in chunks)
    capacity, is_even = chunk_size(chain.footprint, rounds.like), len({dt for _, dt, _ in legs}) == 1
    chain.expect(min(capacity, rounds.share(samples)), is_even * rounds.share(samples) * sum(n for *_, n in legs))
    while done < samples:
        count = min(samples - done, rounds.ranks.size * capacity)
        chunks = chunks + rounds.ranks.gather(lambda n=count: _walk(chain, legs, rounds.share(n), rounds.streams()[0]))
        rounds.finish(chunks)
        done += count
        bar.report(count, samples=done)
    return torch.cat(chunks, 1) if len(chunks) > 1 else chunks[0]


def _walk(chain: Chain, legs: list[Leg], count: int, stream: Stream) -> Tensor:
    like = chain.dynamics.start
    states = like.new_empty(len(legs), count, *chain.dynamics.shape)
    if count == 0:
        return states
    particles = chain.begin(count, stream).particles
    for kept, (first, dt, steps) in zip(states, legs, strict=True):
        for step in range(steps):
            particles = chain.advance(like.new_full((), first + step * dt), dt, particles, stream).particles
        kept.copy_(chain.dynamics.unpack(particles))
    return states
