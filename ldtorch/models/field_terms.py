"""The explicit terms of a field's drift, and how they are dealiased."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.modes import Modes
from ldtorch.models.stiff import Term
from ldtorch.numerics.batching import Batched


@dataclass(frozen=True)
class Divergence(Term):
    """`−∇·flux(u)`. Across walls the flux is expanded in the opposite parity, so none passes a no-flux wall."""

    basis: Modes

    @cached_property
    def _axes(self) -> list[tuple[int, Modes, int, Tensor, Tensor]]:
        """For each axis: the basis of the flux, the roll that lines it up with ours, the symbol and its conjugate."""
        axes = []
        for axis in self.basis.axes:
            slope, roll = self.basis.slope(axis)
            slope = (slope if self.outer is None else slope * self.outer).to(self.basis.dtype)
            axes.append((axis, self.basis.opposite(axis), roll, slope.conj().resolve_conj(), slope))
        return axes

    def deposit(self, values: Tensor, total: Tensor) -> Tensor:
        rank = len(self.basis.state_shape)
        parts = (values,) if len(self.function.shape) == rank else values.unbind(-rank - 1)
        for part, (axis, modes, roll, symbol, _) in zip(parts, self._axes, strict=True):
            coefficients = modes.analyse(part)
            total = torch.addcmul(total, symbol, coefficients.roll(-roll, axis) if roll else coefficients)
        return total

    def deposit_transposed(self, coefficients: Tensor) -> Tensor:
        parts, rank = [], len(self.basis.state_shape)
        for axis, modes, roll, _, slope in self._axes:
            sloped = slope * coefficients
            parts.append(modes.synthesise(sloped.roll(roll, axis) if roll else sloped))
        return parts[0] if len(self.function.shape) == rank else torch.stack(parts, -rank - 1)


def field_terms(
    modes: Modes, nonlinear: Batched | None, flux: Batched | None, dealias: bool
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The terms, and cheaper ones that equal them while the modes beyond the two-thirds rule are empty.

    With `P` the rule's filter and `Q = 1 − P`, the flux acts as `P f(Pu)` and the nonlinear term as
    `P N(Pu) + Q [N(u) − N(Pu)]`. The second part leaves the short waves the damping and coupling that `N` gives
    them, without which noise on them would pile up; it is exact for a linear `N`.
    """
    shape, kept = modes.state_shape, modes.unaliased.to(modes.dtype) if dealias else None
    terms: list[Term] = []
    confined: list[Term] = []
    if nonlinear is not None:
        if nonlinear.shape != shape:
            raise InputError(
                f"nonlinear returned shape {tuple(nonlinear.shape)} for a field of shape {tuple(shape)}. "
                "Return one value for each component and point."
            )
        confined.append(Term(modes, nonlinear, None, kept))
        terms += (
            confined
            if kept is None
            else [Term(modes, nonlinear, kept, 2 * kept - 1), Term(modes, nonlinear, None, 1 - kept)]
        )
    if flux is not None:
        axes = len(modes.points)
        if flux.shape != (axes, *shape) and (axes, flux.shape) != (1, shape):
            raise InputError(
                f"flux returned shape {tuple(flux.shape)} for a field of shape {tuple(shape)}. "
                f"Return a tuple with one such field for each of the grid's {axes} axes."
            )
        terms.append(Divergence(modes, flux, kept, kept))
        confined.append(replace(terms[-1], inner=None))
    return tuple(terms), tuple(confined)
