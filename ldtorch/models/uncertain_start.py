"""A normal start for any model with noise in time: `x(0) ~ N(m, εC)`, at the cost `½ (x − m)ᵀC⁻¹(x − m)`."""

from collections.abc import Iterable
from typing import Self

from torch import Tensor, nn
from torch.distributions import Distribution

from ldtorch.errors import InputError
from ldtorch.models.laws.field import GaussianField
from ldtorch.models.laws.reading import law_placement, read_normal_law
from ldtorch.models.parts.start import DrawnStart

RandomStart = Distribution | GaussianField


class NormalStart(DrawnStart):
    """A start that is itself the draw from a normal law."""

    @classmethod
    def read(cls, start: RandomStart, modules: Iterable[nn.Module]) -> Self:
        """From the user's `start`. The `modules` of the call have a say in dtype and device."""
        like = law_placement([start], modules)
        law = start.law(like) if isinstance(start, GaussianField) else read_normal_law(start, like)
        if law is None:
            raise InputError(
                f"A random start must be a Normal, a MultivariateNormal or an ld.GaussianField, not {start!r:.40}. "
                "For another law, and no noise in time, use ld.RandomParameters."
            )
        return cls(law.parameters(like.new_zeros(law.inputs)), law)

    @property
    def mean(self) -> Tensor:
        """The mean, in the user's shape."""
        return self.point.reshape(self.law.shape)
