"""The quantile of a distribution that the library has no formula for, from its density and distribution function."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid

from ldtorch.errors import InputError
from ldtorch.models.laws.law import bisect
from ldtorch.models.laws.tabulated import TabulatedQuantile

# Bisection for the quartiles runs on asinh of the value, over all that float64 holds.
_BISECTION_REACH = 700.0
# Closer to an end of the support than this share of the end's own size, a value has too few digits for a density.
_EDGE = 1e-9
# A density that is the derivative of a cdf has no logarithm to keep it from underflow.
_LEAST_DENSITY = 1e-280
# How well the integrated density must match the distribution function.
_MISMATCH = 1e-5


class CustomQuantile:
    """`v ↦ θ`, both `(..., size)`, for a `distribution` of independent scalars whose tensors are float64.

    The support is first stretched over the whole line, so that tails, even heavy ones, fall off exponentially.
    """

    def __init__(self, distribution: Distribution, like: Tensor, trained: bool) -> None:
        self.distribution, self.shape = distribution, distribution.batch_shape
        self.zeros = like.new_zeros(self.shape.numel(), dtype=torch.float64)
        self.low, self.high = self._bound("lower_bound"), self._bound("upper_bound")
        self.centre, self.width = self.zeros, self.zeros + 1
        with torch.no_grad():
            if self.low is None and self.high is None:
                first, median, third = self._from_line(self._quartiles())[0]
                self.centre, self.width = median, third - first
            first, median, third = self._quartiles()
        self.table = TabulatedQuantile(self._log_density, lambda: (median, (third - first) / 2), [], trained)
        self._require_match()

    def __call__(self, v: Tensor) -> Tensor:
        return self._from_line(self.table(v.double()))[0].to(v.dtype)

    def _bound(self, name: str) -> Tensor | None:
        try:
            bound = getattr(self.distribution.support, name, None)
        except NotImplementedError:
            return None
        if bound is None:
            return None
        bound = torch.as_tensor(bound, dtype=self.zeros.dtype, device=self.zeros.device)
        return bound.expand(self.shape).reshape(-1) if bound.isfinite().all() else None

    def _flat(self, method: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
        return method(theta.reshape(theta.shape[:-1] + self.shape)).reshape(theta.shape)

    def _from_line(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The point of the support for a point of the line, and the logarithm of that map's slope up to a constant."""
        if self.low is not None and self.high is not None:
            return self.low * (-y).sigmoid() + self.high * y.sigmoid(), logsigmoid(y) + logsigmoid(-y)
        if self.low is not None:
            return self.low + y.exp(), y
        if self.high is not None:
            return self.high - (-y).exp(), -y
        return self.centre + self.width * y.sinh(), torch.logaddexp(y, -y)

    def _quartiles(self) -> Tensor:
        """The three quartiles on the line, `(3, size)`."""
        wanted = self.zeros.new_tensor([[0.25], [0.5], [0.75]])
        low, high = ((self.zeros + sign * _BISECTION_REACH).expand(3, -1) for sign in (-1, 1))
        return bisect(lambda y: self._flat(self.distribution.cdf, self._from_line(y)[0]), wanted, low, high)

    def _log_density(self, y: Tensor) -> Tensor:
        theta, stretch = self._from_line(y)
        try:
            height = self._flat(self.distribution.log_prob, theta)
        except NotImplementedError:
            density = torch.func.grad(lambda theta: self._flat(self.distribution.cdf, theta).sum())(theta)
            height = density.log().masked_fill(density < _LEAST_DENSITY, -math.inf)
        for end in (self.low, self.high):
            if end is not None:
                height = height.masked_fill((theta - end).abs() <= _EDGE * end.abs(), -math.inf)
        return height + stretch

    @torch.no_grad()
    def _require_match(self) -> None:
        v = torch.linspace(-4, 4, 33, dtype=self.zeros.dtype, device=self.zeros.device)[:, None] + self.zeros
        mismatch = (self._flat(self.distribution.cdf, self(v)) - torch.special.ndtr(v)).abs().max()
        if not mismatch <= _MISMATCH:
            raise InputError(
                f"The density of this {type(self.distribution).__name__} does not integrate to its cdf: they differ by "
                f"{float(mismatch):.1e}. Declare its support, and check that the density has no jump or gap inside it."
            )
