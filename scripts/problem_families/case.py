"""A problem in plain terms, which can be transformed before it is handed to the library."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import ldtorch as ld


def tensor(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64)


@dataclass(frozen=True)
class Case:
    """A model, a question, and the exact answers that are known. No answer is computed with the library.

    With `rates` it is a reaction network, and with `drift` an SDE. With neither, the state is a vector of normal
    inputs around `start`. With a `grid` the state is a field, and `noise` and `decay` hold a value for each mode.
    """

    start: Tensor
    noise: Tensor | None = None  # σ: one for each coordinate, or a matrix
    drift: Callable[[Tensor], Tensor] | None = None
    jumps: Tensor | None = None
    rates: Callable[[Tensor, Tensor], Tensor] | None = None
    grid: ld.Grid | None = None
    decay: Tensor | None = None
    written: Any = None  # a model that is already written, which no variant restates
    eps: float = 1.0
    call: str | None = None  # the one call that answers it, where the other fields do not tell

    observable: Callable[[Tensor], Tensor] | None = None
    at_peak: bool = False  # whether the observable is read at its maximum over time, and not at the end
    threshold: float = 1.0
    horizon: float | None = None
    steps: int | None = None
    end: Tensor | None = None
    domain: Callable[[Tensor], Tensor] | None = None

    action: float | None = None
    accuracy: float = 0.0  # the relative error of `action`, where it is not negligible
    probability: float | None = None
    mean_exit_time: float | None = None

    def model(self) -> Any:
        if self.written is not None:
            return self.written
        if self.rates is not None:
            return ld.ReactionNetwork(self.jumps, self.rates)
        if self.grid is not None:
            spectrum = _symbol(self.noise**2)
            if self.drift is None:
                return ld.RandomParameters(ld.GaussianField(self.grid, spectrum=spectrum))
            return ld.SPDE(self.grid, _symbol(-self.decay), self.drift, spectrum=spectrum, dealias=False)
        if self.drift is not None:
            return ld.SDE(self.drift, self.noise)
        if self.noise.ndim == 1:
            return ld.RandomParameters(torch.distributions.Normal(self.start, self.noise))
        return ld.RandomParameters(torch.distributions.MultivariateNormal(self.start, self.noise @ self.noise.T))

    def problem(self) -> ld.Problem:
        if self.horizon is None:
            return ld.Problem(self.model(), self.observable)
        observable = ld.TimeMaximum(self.observable) if self.at_peak else self.observable
        return ld.Problem(self.model(), observable, self.start, self.horizon, self.steps)


def _symbol(values: Tensor) -> Callable[[Tensor], Tensor]:
    """Look a mode's value up by its wavenumber, which is an integer between walls that are π apart."""
    return lambda k: values[k.abs().round().long().clamp(max=len(values) - 1)]
