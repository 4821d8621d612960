"""Estimators whose particles never interact: plain Monte Carlo and importance sampling."""

from dataclasses import dataclass

from ldtorch.binding.arguments import whole_number
from ldtorch.errors import InputError
from ldtorch.sampling.estimators.mixture import Mixture
from ldtorch.sampling.estimators.passage import passage_sampler
from ldtorch.sampling.estimators.sampler import Sampler, SamplingMethod
from ldtorch.sampling.guides.importance import Defended, Guided
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.guides.tilts import TILTS, Tilt, choose_tilt
from ldtorch.sampling.kernels.stopping.kernel import StoppingKernel
from ldtorch.sampling.smc.rounds import Rounds


@dataclass(frozen=True)
class MonteCarlo(SamplingMethod):
    """Plain sampling. It assumes nothing, and needs about `1/(P rtol²)` paths."""

    name = "monte_carlo"

    @property
    def uses_instanton(self) -> bool:
        return False

    def prepare(self, task: Task, rounds: Rounds) -> Sampler:
        if isinstance(task.kernel, StoppingKernel):
            return passage_sampler(task, self.name)
        return independent(task, None, self.name)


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
            return passage_sampler(task, self.name, push=task.guide.push)
        if Mixture.serves(task):
            mixture = Mixture(task, rounds).checked()
            return independent(mixture.audited(), mixture, self.name)
        tilt = choose_tilt(task, self.tilt, self.recomputations)
        is_defended = tilt is not None and task.question.is_threshold and task.guide.push is None
        return independent(task, tilt, self.name, Defended if is_defended else Guided)


def independent(task: Task, tilt: Tilt | None, name: str, model: type[Guided] = Guided) -> Sampler:
    """The sampler for which each particle is a replicate."""
    tilts, cost, stored = (0, 0.0, 0) if tilt is None else (len(tilt.log_shares), tilt.cost, tilt.stored)
    return Sampler(task, name, model(task, tilt), task.capacity(tilts // 2, stored), 1 + cost * tilts)
