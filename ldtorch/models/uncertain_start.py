"""A normal start for any model with noise in time."""

from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ldtorch.errors import InputError
from ldtorch.models.driven import describe_draw, read_guess
from ldtorch.models.laws.field import GaussianField
from ldtorch.models.laws.law import Law
from ldtorch.models.laws.reading import law_placement, read_normal_law
from ldtorch.models.model import Model, System
from ldtorch.numerics.draws import fixed_normals

RandomStart = Distribution | GaussianField


def bind_uncertain(model: Model, start: RandomStart, differentiable: bool, modules: Iterable[nn.Module]) -> System:
    """The dynamics of `model` from a normal `start`, whose covariance is multiplied by ε as that of the noise is."""
    like = law_placement([start], modules)
    law = start.law(like) if isinstance(start, GaussianField) else read_normal_law(start, like)
    if law is None:
        raise InputError(
            f"A random start must be a Normal, a MultivariateNormal or an ld.GaussianField, not {start!r:.40}. "
            "For another law, and no noise in time, use ld.RandomParameters."
        )
    inner = model.dynamics_at(law.parameters(like.new_zeros(law.inputs)).reshape(law.shape), differentiable)
    if inner.jumps is not None:
        raise InputError("A normal start lies off the lattice of a jump process. Use network.langevin() instead.")
    return cast(System, UncertainStart(inner, law))


class UncertainStart:
    """The dynamics `inner`, begun from a draw of `law`. All that does not concern the start is left to `inner`."""

    def __init__(self, inner: System, law: Law) -> None:
        self.inner, self.law, self.inputs = inner, law, law.inputs

    def __getattr__(self, name: str) -> Any:
        if name == "inner":  # a copy under construction has none yet
            raise AttributeError(name)
        return getattr(self.inner, name)

    def launch(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self.law.parameters(inputs), self.law.cost(inputs)

    def pack_inputs(self, values: Tensor, name: str) -> Tensor:
        return read_guess(self.law, values, name)

    def describe(self, inputs: Tensor, path: Tensor) -> dict[str, Tensor]:
        return self.inner.describe(inputs[:0], path) | describe_draw(self.law, inputs)

    def fingerprint(self) -> list[Tensor]:
        with torch.no_grad():
            return [*self.inner.fingerprint(), self.law.parameters(fixed_normals((self.inputs,), self.inner.start))]
