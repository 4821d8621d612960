"""The explicit terms of a field's drift, `N(u) − ∇·flux(u)`, dealiased by the two-thirds rule (Orszag, 1971)."""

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


class Divergence(Term):
    """`−∇·flux(u)`. Across walls the flux is expanded in the opposite parity, so none passes a no-flux wall."""

    def __init__(self, modes: Modes, flux: Batched, inner: Tensor | None, outer: Tensor | None) -> None:
        super().__init__(modes, flux, inner, None)
        self.stacked = flux.shape != modes.state_shape
        self.position = -len(modes.state_shape) - 1
        # Minus the divergence is the transpose of the gradient.
        self.axes: list[tuple[int, Modes, int, Tensor, Tensor]] = []
        for axis in modes.axes:
            slope, roll = modes.slope(axis)
            slope = (slope if outer is None else slope * outer).to(modes.dtype)
            self.axes.append((axis, modes.opposite(axis), roll, slope.conj().resolve_conj(), slope))

    def deposit(self, values: Tensor, total: Tensor | None) -> Tensor:
        parts = values.unbind(self.position) if self.stacked else (values,)
        for part, (axis, modes, roll, symbol, _) in zip(parts, self.axes, strict=True):
            coefficients = modes.analyse(part)
            total = add_product(total, symbol, coefficients.roll(-roll, axis) if roll else coefficients)
        assert total is not None
        return total

    def deposit_transposed(self, coefficients: Tensor) -> Tensor:
        parts = []
        for axis, modes, roll, _, slope in self.axes:
            sloped = slope * coefficients
            parts.append(modes.synthesise(sloped.roll(roll, axis) if roll else sloped))
        return torch.stack(parts, self.position) if self.stacked else parts[0]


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
