"""A nonlinear term between Fourier symbols, `N(u) = Σⱼ Bⱼ fⱼ(A₁u, A₂u, …)`, which needs the fewest transforms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.batching import Batched
from ldtorch.binding.probes import probe
from ldtorch.binding.wrappers import Rewrite, rewritten
from ldtorch.errors import InputError
from ldtorch.models.fields.modes import Modes
from ldtorch.models.fields.symbols import read_symbol
from ldtorch.models.stiff import Term, add_product
from ldtorch.numerics.derivatives import autograd_on


@dataclass(frozen=True)
class SpectralTerm:
    """`N(u) = Σⱼ Bⱼ fⱼ(A₁u, A₂u, …)`, for the `nonlinear` of an `SPDE`, at one transform for each `A` and `B`.

    Args:
        function: `f(fields)` or `f(t, fields)`. It takes the fields `Aᵢu`, stacked on a first axis, and returns one
            field for each output.
        inputs: the symbols of the `Aᵢ`, as a list of functions of the wavenumbers like `linear`, or constants.
        outputs: the symbols of the `Bⱼ`, likewise.
    """

    function: Callable[..., Any]
    inputs: Sequence[Any] = (1.0,)
    outputs: Sequence[Any] = (1.0,)

    def __post_init__(self) -> None:
        for name, symbols in (("inputs", self.inputs), ("outputs", self.outputs)):
            if not (isinstance(symbols, (list, tuple)) and symbols):
                raise InputError(f"{name} must be a list of symbols, such as [1, lambda k: 1j * k].")

    def rewritten(self, rewrite: Rewrite) -> "SpectralTerm":
        """The term with each of the user's functions rewritten."""
        inputs, outputs = ([rewrite(s) if callable(s) else s for s in each] for each in (self.inputs, self.outputs))
        return SpectralTerm(rewritten(self.function, rewrite), inputs, outputs)

    def bind(self, modes: Modes, start: Tensor, dealias: bool, timed: bool, differentiable: bool) -> Term:
        """The term for fields like `start`."""
        kept = modes.unaliased if dealias else True
        inner, outer = (_symbols(getattr(self, name), name, modes) * kept for name in ("inputs", "outputs"))
        fields = modes.synthesise(inner * modes.analyse(start.detach()))
        function = probe(self.function, "nonlinear", fields, time_dependent=timed, differentiable=differentiable)
        if function.shape != (len(outer), *start.shape) and (len(outer), function.shape) != (1, start.shape):
            raise InputError(
                f"The function of a SpectralTerm returned shape {tuple(function.shape)}. "
                f"Return one field of shape {tuple(start.shape)} for each of its {len(outer)} outputs."
            )
        return _Filtered(modes, function, inner, outer)


def _symbols(given: Sequence[Any], name: str, modes: Modes) -> Tensor:
    with autograd_on():
        operators = [read_symbol(symbol, f"{name}[{n}]", modes, check=True) for n, symbol in enumerate(given)]
    if any(operator.mixes or operator.symbol.requires_grad for operator in operators):
        raise InputError(f"The {name} of a SpectralTerm cannot be matrices or be trained. Do that in its function.")
    return torch.stack([operator.symbol.to(modes.dtype) for operator in operators])


class _Filtered(Term):
    def __init__(self, modes: Modes, function: Batched, inner: Tensor, outer: Tensor) -> None:
        super().__init__(modes, function, inner, outer)
        self.position, self.is_stacked = -len(modes.shape) - 1, function.shape != modes.state_shape
        self.outers, self.conjugates = outer.unbind(), inner.conj().resolve_conj().unbind()

    def sample(self, coefficients: Tensor) -> Tensor:
        return super().sample(coefficients.unsqueeze(self.position))

    def sample_transposed(self, cotangent: Tensor, total: Tensor | None) -> Tensor:
        return _contract(self.conjugates, self.basis.analyse(cotangent).unbind(self.position), total)

    def deposit(self, values: Tensor, total: Tensor | None) -> Tensor:
        coefficients = self.basis.analyse(values)
        return _contract(self.outers, coefficients.unbind(self.position) if self.is_stacked else [coefficients], total)

    def deposit_transposed(self, coefficients: Tensor) -> Tensor:
        values = super().deposit_transposed(coefficients.unsqueeze(self.position))
        return values if self.is_stacked else values.squeeze(self.position)


def _contract(symbols: Sequence[Tensor], parts: Sequence[Tensor], total: Tensor | None) -> Tensor:
    for symbol, part in zip(symbols, parts, strict=True):
        total = add_product(total, symbol, part)
    assert total is not None
    return total
