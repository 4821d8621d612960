"""Sampled paths."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor
from ldtorch.errors import InputError
from ldtorch.runtime.results import Result

TIME_ROUNDING = 4 * torch.finfo(torch.float32).eps
"""Times that differ by this share are the same, as one of them may have been worked out in float32."""


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Result):
    """Paths from `simulate`, or the weighted paths of an `Estimate`."""

    times: Tensor
    """The kept times, `(times,)`."""
    states: Tensor
    """`(times, samples, *state)`."""
    log_weights: Tensor | None = None
    """`(samples,)`, normalised so that the weights sum to 1. None when all paths count alike."""
    steps: int = 0
    """The number of time steps that were taken."""
    failures: int = 0
    """How many paths turned NaN or infinite. They are left in `states` as they are."""
    seed: int | None = None
    """The seed that repeats the run."""
    hitting_times: Tensor | None = None
    """With `until`, when each path stopped, `(samples,)`. It is infinite for those that did not."""
    hitting_states: Tensor | None = None
    """Where each stopped, `(samples, *state)`. It is NaN for those that did not."""

    headline = ("times", "states")

    @property
    def weights(self) -> Tensor:
        """The weight of each path, `(samples,)`. They sum to 1."""
        if self.log_weights is None:
            return self.states.new_ones(self.states.shape[1]) / self.states.shape[1]
        return self.log_weights.exp().to(self.states)

    def mean(self) -> Tensor:
        """The weighted mean path, `(times, *state)`: for an estimate of a probability, the mean given the event."""
        if self.states.shape[1] == 0:
            raise InputError("There are no paths to average, since no particle reached the event. Use more samples.")
        return self.states.movedim(1, -1) @ self.weights


def checked_times(times: Any, horizon: float, like: Tensor) -> list[float]:
    """The argument `times`: rising moments from 0 to the horizon."""
    moments = finite_tensor(times, "times", like.new_empty(0, dtype=torch.float64)).detach()
    if moments.ndim > 1 or (moments.reshape(-1).diff() <= 0).any():
        raise InputError("times must be one list of moments in rising order. Sort it, and drop repeats.")
    if moments.min() < 0 or moments.max() > horizon * (1 + TIME_ROUNDING):
        raise InputError(f"times must lie between 0 and the horizon, {horizon:g}. Drop the others, or lengthen it.")
    return moments.reshape(-1).clamp(max=horizon).tolist()
