"""The explicit terms of a field's drift, `N(u) − ∇·flux(u)`, dealiased by the two-thirds rule (Orszag, 1971)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.binding.batching import Batched
from ldtorch.errors import InputError
from ldtorch.models.fields.modes import Modes
from ldtorch.models.stiff import Term, add_product


class FieldTerms(NamedTuple):
    """The `full` terms, and cheaper ones that equal them while the field is `confined` to the two-thirds rule."""

    full: tuple[Term, ...]
    confined: tuple[Term, ...]
    dealiased: bool

    def wrapped(self, wrap: Callable[[Term], Term]) -> "FieldTerms":
        return FieldTerms(tuple(map(wrap, self.full)), tuple(map(wrap, self.confined)), self.dealiased)


class Outlet(NamedTuple):
    """How a field enters the rate of change: through its own `modes`, a `roll` along `axis`, and a `symbol`."""

    axis: int
    modes: Modes
    roll: int
    symbol: Tensor | None
    conjugate: Tensor | None

    @classmethod
    def transposing(cls, axis: int, modes: Modes, roll: int, slope: Tensor) -> "Outlet":
        """The transpose of the derivative with this `slope`, which is minus that part of a divergence."""
        return cls(axis, modes, roll, slope.conj().resolve_conj(), slope)


class Outlets:
    """One for each of some fields of this `rank`, which are stacked on an axis before their own or else alone."""

    def __init__(self, outlets: list[Outlet], rank: int, *, is_stacked: bool) -> None:
        self.outlets, self.position, self.is_stacked = outlets, -rank - 1, is_stacked

    def split(self, fields: Tensor) -> tuple[Tensor, ...]:
        return fields.unbind(self.position) if self.is_stacked else (fields,)

    def join(self, parts: list[Tensor]) -> Tensor:
        return torch.stack(parts, self.position) if self.is_stacked else parts[0]

    def deposit(self, fields: Tensor, total: Tensor | None) -> Tensor:
        for part, (axis, modes, roll, symbol, _) in zip(self.split(fields), self.outlets, strict=True):
            coefficients = modes.analyse(part)
            total = add_product(total, symbol, coefficients.roll(-roll, axis) if roll else coefficients)
        assert total is not None
        return total

    def transposed(self, coefficients: Tensor) -> Tensor:
        parts = []
        for axis, modes, roll, _, conjugate in self.outlets:
            sloped = add_product(None, conjugate, coefficients)
            parts.append(modes.synthesise(sloped.roll(roll, axis) if roll else sloped))
        return self.join(parts)


class Divergence(Term):
    """`−∇·flux(u)`. Across walls the flux is expanded in the opposite parity, so none passes a no-flux wall."""

    def __init__(self, modes: Modes, flux: Batched, inner: Tensor | None, outer: Tensor | None) -> None:
        super().__init__(modes, flux, inner, None)
        outlets = []
        for axis in modes.axes:
            slope, roll = modes.slope(axis)
            slope = (slope if outer is None else slope * outer).to(modes.dtype)
            outlets.append(Outlet.transposing(axis, modes.opposite(axis), roll, slope))
        self.outlets = Outlets(outlets, len(modes.state_shape), is_stacked=flux.shape != modes.state_shape)

    def deposit(self, values: Tensor, total: Tensor | None) -> Tensor:
        return self.outlets.deposit(values, total)

    def deposit_transposed(self, coefficients: Tensor) -> Tensor:
        return self.outlets.transposed(coefficients)


def _flux_term(modes: Modes, flux: Batched, inner: Tensor | None, outer: Tensor | None) -> Term:
    if modes.walls or flux.shape != modes.state_shape:
        return Divergence(modes, flux, inner, outer)
    symbol = -modes.slope(-1)[0]  # on a ring the divergence is one more symbol
    return Term(modes, flux, inner, symbol if outer is None else symbol * outer)


def field_terms(modes: Modes, nonlinear: Batched | None, flux: Batched | None, dealias: bool) -> FieldTerms:
    """The terms for the user's functions of the field.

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
        terms.append(_flux_term(modes, flux, kept, kept))
        confined.append(_flux_term(modes, flux, None, kept))
    return FieldTerms(tuple(terms), tuple(confined), dealias)
