"""A normal random field on a grid, `θ = m + C^½ w` for white noise `w`, with the rate `½ ∫ w² dx`."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, placement, whole_number
from ldtorch.errors import InputError
from ldtorch.models.fields.field import Equation, field_system
from ldtorch.models.fields.grid import Grid
from ldtorch.models.fields.modes import Modes
from ldtorch.models.fields.symbols import read_root, require_statistics
from ldtorch.models.laws.law import Law
from ldtorch.models.operators import Operator
from ldtorch.models.system import System


class GaussianField:
    """A homogeneous normal field, as a law for `RandomParameters`. It has one random input for each of its modes.

    Args:
        grid: the domain. A sample has the shape `(*points)`, or `(components, *points)`.
        spectrum: the eigenvalue χ of the covariance on `exp(ik·x)`, given as for an `SPDE`. On a periodic domain of
            volume `V` the variance at a point is `Σ χ(k)/V`.
        covariance: instead of `spectrum`, `⟨u(x + r) u(x)⟩` as a function of the separation.
        mean: a number or a field.
        components: the number of components, if the field has that axis.
        like: a tensor whose dtype and device the field takes. By default it is float64, on the device of its `mean`
            or else of its grid.
    """

    def __init__(
        self,
        grid: Grid,
        spectrum: Any = None,
        covariance: Callable[..., Any] | None = None,
        *,
        mean: Any = 0.0,
        components: int | None = None,
        like: Tensor | None = None,
    ) -> None:
        require_statistics(grid, spectrum, covariance)
        self.grid, self.mean, self._statistics = grid, mean, (spectrum, covariance)
        self.shape = grid.shape if components is None else (whole_number(components, "components"), *grid.shape)
        if (
            like is None
            and (device := placement([mean if isinstance(mean, Tensor) else None, grid.x]).device).type != "cpu"
        ):
            like = torch.empty(0, dtype=torch.float64, device=device)
        if not (like is None or isinstance(like, Tensor)):
            raise InputError(f"like must be a tensor of the dtype and device that are wanted, not {like!r:.60}.")
        self.like = None if like is None else placement(like)

    def law(self, like: Tensor) -> Law:
        """The field's law, placed like `like`."""
        mean = finite_tensor(self.mean, "mean", like)
        try:
            mean = mean.expand(self.shape)
        except RuntimeError:
            raise InputError(f"mean has shape {tuple(mean.shape)}, but the field has shape {self.shape}.") from None
        grid = self.grid
        modes = Modes(grid.shape, grid.lengths, grid.boundaries, like, self.shape[: -grid.ndim])

        def operators(check: bool) -> tuple[Operator, Operator]:
            root = read_root(*self._statistics, grid, modes, check=check)
            return Operator(modes, like.new_zeros(modes.shape)), root

        return _Coloured(field_system(mean.detach(), Equation(modes, operators)), mean)

    def __repr__(self) -> str:
        return f"GaussianField({self.grid}, {math.prod(self.shape)} values)"


class _Coloured(Law):
    """The mean plus what the additive noise of a `field` adds in unit time."""

    def __init__(self, field: System, mean: Tensor) -> None:
        super().__init__(mean.shape, field.controls)
        self.field, self.mean, self._anywhere = field, mean, (field.start.new_zeros(()), field.start)

    def parameters(self, inputs: Tensor) -> Tensor:
        return self.mean.reshape(-1) + self.field.noise.push(*self._anywhere, inputs)

    def contributions(self, inputs: Tensor) -> Tensor:
        """`½ w²` at each point, for the white noise `w` that the spectrum colours: where the field is unusual."""
        white = self.field.noise.unpack(*self._anywhere, inputs)
        return white.reshape(*inputs.shape[:-1], self.size).square() * self.field.space.volume / 2

    def inputs_of(self, theta: Tensor) -> Tensor:
        stiff = self.field.flow.stiff
        assert stiff is not None and stiff.covariance is not None
        return self.field.optimal_control(*self._anywhere, stiff.covariance.inverse()(theta - self.mean.reshape(-1)))
