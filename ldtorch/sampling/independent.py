"""Estimators whose particles never interact: plain Monte Carlo and importance sampling."""

from dataclasses import dataclass

import torch

from ldtorch.binding.arguments import whole_number
from ldtorch.errors import InputError
from ldtorch.sampling.draws.mixture import Mixture
from ldtorch.sampling.passage.chain import StoppingChain
from ldtorch.sampling.passage.sampler import Passages
from ldtorch.sampling.rounds import Rounds
from ldtorch.sampling.sampler import Sampler, SamplingMethod, Task
from ldtorch.sampling.streams import Stream
from ldtorch.sampling.swarm import Swarm, Tilt
from ldtorch.sampling.tally import Tally
from ldtorch.sampling.tilts import TILTS, choose_tilt


@dataclass(frozen=True)
class MonteCarlo(SamplingMethod):
    """Plain sampling. It assumes nothing, and needs about `1/(P rtol²)` paths."""

    name = "monte_carlo"

    @property
    def uses_instanton(self) -> bool:
        return False

    def prepare(self, task: Task, rounds: Rounds) -> Sampler:
        if isinstance(task.chain, StoppingChain):
            return Passages(task, self.name)
        return Independent(task, None, self.name)


@dataclass(frozen=True)
class Importance(SamplingMethod):
    """Push the particles along the instanton `(φ, θ)` by adding `σv` to the drift, and weight them back.

    Args:
        tilt: the push `v`.
            "control" is the instanton's own control, whatever the state;
            "momentum" is `σ(x)ᵀθ(t)`;
            "path" is `σ⁻¹(φ̇ − b(x))`, which needs an invertible σ;
            "feedback" is `σᵀ(θ + W(x − φ))` with `W` from the Riccati equation, and steers for a threshold;
            "recomputed" solves for the instanton again from each particle's state (Vanden-Eijnden and Weare, 2012);
            "auto" is "feedback" for Gaussian noise, and else "control".
        recomputations: how many times along the path "recomputed" does so.
    """

    tilt: str = "auto"
    recomputations: int = 10

    name = "importance"

    def __post_init__(self) -> None:
        if self.tilt not in TILTS:
            raise InputError(
                f"tilt must be one of {', '.join(map(repr, TILTS))}, not {self.tilt!r:.60}. "
                "Pass a function v(t, x) of your own as estimate's guide."
            )
        object.__setattr__(self, "recomputations", whole_number(self.recomputations, "recomputations"))

    def prepare(self, task: Task, rounds: Rounds) -> Sampler:
        if task.max_steps is not None and task.guide.push is not None:
            return Passages(task, self.name, push=task.guide.push)
        if Mixture.serves(task):
            return Independent(task, Mixture(task, rounds).checked(), self.name)
        return Independent(task, choose_tilt(task, self.tilt, self.recomputations), self.name)


class Independent(Sampler):
    """Each particle is a replicate."""

    def __init__(self, task: Task, tilt: Tilt | None, name: str) -> None:
        super().__init__(task)
        self.tilt, self.name = tilt, name
        self.capacity = task.capacity()
        if tilt is not None:
            self.capacity = task.capacity(len(tilt.log_shares) // 2, tilt.stored)
            self.cost = 1 + tilt.cost * len(tilt.log_shares)

    def draw(self, replicates: int, stream: Stream) -> Tally:
        swarm = Swarm(self.task, self.tilt, replicates, stream)
        swarm.advance_to(self.task.steps)
        log_weights, failed = swarm.outcome()
        ceilings = torch.zeros_like(log_weights) if self.tilt is None else None
        history, arrivals = swarm.history if self.task.kept else None, self.task.chain.arrivals(swarm.particles)
        return Tally.of(log_weights[:, None], int(failed.sum()), history, None, ceilings, arrivals)
