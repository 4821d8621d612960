"""A law as a rate function, `P(θ) ≈ exp(−I(θ)/ε)`, and as a family of tilts; and the ways to combine laws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.distributions import Transform

from ldtorch.errors import InputError

# Bisection runs on asinh of the inputs, out to far beyond any probability that float64 holds.
_BISECTION_REACH, _BISECTIONS = 20.0, 64


class Law(ABC):
    """Random parameters θ `(..., size)` as a smooth function of `inputs` `(..., inputs)`.

    The inputs are free of bounds and of the user's units, and their cost, the rate function, is close to `½‖inputs‖²`.

    For sampling, a law is an exponential family in a `statistic` `s`. At noise level ε a tilt η multiplies the
    density by `exp((η·s − cumulant(η))/ε)`. The defaults are for inputs that are themselves standard normals.
    """

    is_normal: bool = True
    """Whether the inputs are standard normals, so that their cost is exactly `½‖inputs‖²`."""
    is_discrete: bool = False
    """Whether some parameter lies on a lattice."""
    is_relaxed: bool = False
    """Whether `parameters` only stands in for a staircase, so that an instanton is no more than a guide."""

    def __init__(self, shape: Sequence[int], inputs: int | None = None) -> None:
        self.shape = torch.Size(shape)
        self.size = self.shape.numel()
        self.inputs = self.size if inputs is None else inputs
        self.normals = self.inputs
        """The number of standard normals that `from_normals` needs for one draw."""

    @abstractmethod
    def parameters(self, inputs: Tensor) -> Tensor:
        """θ, flat. Zero inputs give the mean, or the median of a law that is mapped to normals."""

    def contributions(self, inputs: Tensor) -> Tensor:
        """The cost, shared out between the parameters: `(..., size)`."""
        return inputs.square() / 2

    def cost(self, inputs: Tensor) -> Tensor:
        """The rate function, `(...)`."""
        return inputs.square().sum(-1) / 2 if self.is_normal else self.contributions(inputs).sum(-1)

    def inputs_of(self, theta: Tensor) -> Tensor:
        """The inverse of `parameters`, NaN outside the support. This one is for a rising map of each coordinate."""
        return invert(self.parameters, theta)

    def log_prefactor(self, inputs: Tensor) -> Tensor:
        """`log g`, `(...)`, where the inputs have the density `g·exp(−cost/ε)/(2πε)^(inputs/2)` as ε → 0."""
        return inputs.new_zeros(inputs.shape[:-1])

    def require_family(self, eps: float) -> None:  # noqa: B027 - a normal law has every eps
        """Raise an `InputError` unless there is a law to sample at the noise level `eps`."""

    def tilt(self, inputs: Tensor) -> Tensor:
        """The tilt η under which the statistic has the mean that these inputs stand for."""
        return inputs

    def cumulant(self, tilt: Tensor) -> Tensor:
        """`log E exp(η·s)` at ε = 1, `(...)`."""
        return tilt.square().sum(-1) / 2

    def draw(self, tilt: Tensor, eps: float, generator: torch.Generator) -> Tensor:
        """One statistic for each row of `tilt`, `(count, inputs)`."""
        return tilt + eps**0.5 * torch.randn(tilt.shape, generator=generator, dtype=tilt.dtype, device=tilt.device)

    def from_normals(self, normals: Tensor, eps: float) -> Tensor:
        """An untilted statistic as a monotone function of standard normals `(count, normals)`."""
        return eps**0.5 * normals

    def inputs_at(self, statistic: Tensor) -> Tensor:
        """Inputs that stand for about this statistic, even if it lies on the edge of the support."""
        return statistic

    def from_statistic(self, statistic: Tensor) -> Tensor:
        """The parameters `(count, size)` that were drawn."""
        return self.parameters(statistic)

    def statistic_of(self, theta: Tensor) -> Tensor:
        """For a law of normals, some that draw these parameters."""
        return self.inputs_of(theta).nan_to_num(0)

    def log_mass(self, statistic: Tensor) -> Tensor:
        """The log of the chance `(count,)` of the stairs on which the draws lie, for a law that has any."""
        return statistic.new_zeros(len(statistic), dtype=torch.float64)


def invert(rising: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """The inputs at which a `rising` map of each coordinate takes these `values`, or NaN where it never does."""
    low, high = (torch.full_like(values, sign * _BISECTION_REACH) for sign in (-1, 1))
    is_outside = (values <= rising(low.sinh())) | (values >= rising(high.sinh()))
    return bisect(lambda angle: rising(angle.sinh()), values, low, high).sinh().masked_fill(is_outside, torch.nan)


def bisect(rising: Callable[[Tensor], Tensor], values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Where `rising` passes `values`, between bounds on either side of 0. NaN counts as overflow on its own side."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        reached = rising(middle)
        is_past = torch.where(reached.isnan(), middle > 0, reached > values)
        low, high = torch.where(is_past, low, middle), torch.where(is_past, middle, high)
    return low


def require_unit_noise(eps: float, what: str) -> None:
    """Refuse a noise level other than 1 for a law that has no other."""
    if eps != 1:
        raise InputError(
            f"eps = {eps:g} has no meaning for {what}, which belongs to no family with a noise level. Leave eps at 1 "
            "to sample the law as it is, and narrow the distribution itself for less spread."
        )


class Joint(Law):
    """Independent laws, whose parameters follow each other in one vector."""

    def __init__(self, parts: Sequence[Law]) -> None:
        super().__init__((sum(part.size for part in parts),), sum(part.inputs for part in parts))
        self.parts = parts
        self.normals = sum(part.normals for part in parts)
        self.is_normal = all(part.is_normal for part in parts)
        self.is_discrete = any(part.is_discrete for part in parts)
        self.is_relaxed = any(part.is_relaxed for part in parts)

    def _each(self, method: Callable[[Law, Tensor], Tensor], values: Tensor, width: str = "inputs") -> Tensor:
        pieces = values.split([getattr(part, width) for part in self.parts], -1)
        return torch.cat([method(part, piece) for part, piece in zip(self.parts, pieces, strict=True)], -1)

    def parameters(self, inputs: Tensor) -> Tensor:
        return self._each(lambda part, piece: part.parameters(piece), inputs)

    def contributions(self, inputs: Tensor) -> Tensor:
        return self._each(lambda part, piece: part.contributions(piece), inputs)

    def inputs_of(self, theta: Tensor) -> Tensor:
        return self._each(lambda part, piece: part.inputs_of(piece), theta, "size")

    def log_prefactor(self, inputs: Tensor) -> Tensor:
        return self._each(lambda part, piece: part.log_prefactor(piece)[..., None], inputs).sum(-1)

    def require_family(self, eps: float) -> None:
        for part in self.parts:
            part.require_family(eps)

    def tilt(self, inputs: Tensor) -> Tensor:
        return self._each(lambda part, piece: part.tilt(piece), inputs)

    def cumulant(self, tilt: Tensor) -> Tensor:
        return self._each(lambda part, piece: part.cumulant(piece)[..., None], tilt).sum(-1)

    def draw(self, tilt: Tensor, eps: float, generator: torch.Generator) -> Tensor:
        return self._each(lambda part, piece: part.draw(piece, eps, generator), tilt)

    def from_normals(self, normals: Tensor, eps: float) -> Tensor:
        return self._each(lambda part, piece: part.from_normals(piece, eps), normals, "normals")

    def inputs_at(self, statistic: Tensor) -> Tensor:
        return self._each(lambda part, piece: part.inputs_at(piece), statistic)

    def from_statistic(self, statistic: Tensor) -> Tensor:
        return self._each(lambda part, piece: part.from_statistic(piece), statistic)

    def statistic_of(self, theta: Tensor) -> Tensor:
        return self._each(lambda part, piece: part.statistic_of(piece), theta, "size")

    def log_mass(self, statistic: Tensor) -> Tensor:
        return self._each(lambda part, piece: part.log_mass(piece)[:, None], statistic).sum(-1)


class Mapped(Law):
    """Independent continuous coordinates, each a rising function, the `quantile`, of its own standard normal."""

    def __init__(self, quantile: Callable[[Tensor], Tensor], shape: Sequence[int], name: str) -> None:
        super().__init__(shape)
        self.quantile, self.name = quantile, name

    def parameters(self, inputs: Tensor) -> Tensor:
        return self.quantile(inputs)

    def require_family(self, eps: float) -> None:
        require_unit_noise(eps, f"a {self.name} that is mapped to normals")


class Transformed(Mapped):
    """The image of a law that is mapped to normals, under one of torch's `transforms` after another."""

    def __init__(self, base: Law, transforms: Sequence[Transform], shape: Sequence[int], name: str) -> None:
        super().__init__(lambda inputs: self._image(base.parameters(inputs)), shape, name)
        self.base, self.transforms = base, transforms
        self.is_discrete, self.is_relaxed = base.is_discrete, base.is_relaxed

    def from_statistic(self, statistic: Tensor) -> Tensor:
        return self._image(self.base.from_statistic(statistic))

    def log_mass(self, statistic: Tensor) -> Tensor:
        return self.base.log_mass(statistic)

    def _image(self, theta: Tensor) -> Tensor:
        batch = theta.shape[:-1]
        theta = theta.reshape(batch + self.base.shape)
        for transform in self.transforms:
            theta = transform(theta)
        return theta.reshape(*batch, self.size)

    def contributions(self, inputs: Tensor) -> Tensor:
        return self.base.contributions(inputs)

    def inputs_of(self, theta: Tensor) -> Tensor:
        return self.base.inputs_of(self._origin(theta))

    def statistic_of(self, theta: Tensor) -> Tensor:
        return self.base.statistic_of(self._origin(theta))

    def _origin(self, theta: Tensor) -> Tensor:
        batch = theta.shape[:-1]
        theta = theta.reshape(batch + self.shape)
        for transform in reversed(self.transforms):
            theta = transform.inv(theta)
        return theta.reshape(*batch, self.base.size)
