"""Linear maps of states that are diagonal, or nearly so, in some basis."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldtorch.numerics.linear.exponentials import matrix_phi_functions, phi_functions


class Basis(ABC):
    """Turns states `(..., *state_shape)` into coefficients `(..., *shape)` and back. Components come first in both."""

    state_shape: torch.Size
    point_shape: torch.Size
    """The state's shape without its axis of components."""
    shape: torch.Size
    dtype: torch.dtype
    """That of the coefficients, which may be complex."""
    periodic: Sequence[int] = ()
    """The axes of a state, counted from the end, along which it wraps round."""

    @abstractmethod
    def analyse(self, state: Tensor) -> Tensor:
        """The coefficients of a state."""

    @abstractmethod
    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The real state with these coefficients, which must be those of one."""

    def real_part(self, coefficients: Tensor) -> Tensor:
        """The nearest coefficients that are those of a real state."""
        return coefficients

    @property
    def dual(self) -> "Basis":
        """The basis for momenta, in which a transposed operator has the conjugate symbol."""
        return self

    def from_flat(self, x: Tensor) -> Tensor:
        """The coefficients of flat states `(..., size)`."""
        return self.analyse(x.reshape(x.shape[:-1] + self.state_shape))

    def to_flat(self, coefficients: Tensor) -> Tensor:
        """Flat states `(..., size)`."""
        return self.synthesise(coefficients).flatten(-len(self.state_shape))


@dataclass(frozen=True)
class Operator:
    """A real linear map, given by its `symbol` on a `basis`. Calling it applies it to flat states `(..., size)`.

    The symbol is `(..., *basis.shape)`, or `(..., *modes, C, C)` if it `mixes` the `C` components of each mode.
    Its leading axes, if any, broadcast with those of the states. Operators on one basis add and compose with `@`;
    a number in a sum stands for that multiple of the identity, and a factor may have leading axes.
    """

    basis: Basis
    symbol: Tensor
    mixes: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        return self.basis.to_flat(self.multiply(self.symbol, self.basis.from_flat(x)))

    def multiply(self, symbol: Tensor, coefficients: Tensor) -> Tensor:
        """Any `symbol` that is laid out like this one, applied to coefficients."""
        if not self.mixes:
            return symbol * coefficients
        axis = -len(self.basis.shape)
        if axis == -1:
            return (coefficients[..., None, :] @ symbol.to(coefficients.dtype).mT)[..., 0, :]
        # A sum along a short axis of complex numbers is several times slower than these products by column.
        columns = symbol.movedim((-2, -1), (axis - 1, axis)).contiguous().unbind(axis)
        parts = coefficients.split(1, axis)
        total = columns[0] * parts[0]
        for column, part in zip(columns[1:], parts[1:], strict=True):
            total = torch.addcmul(total, column, part)
        return total

    def adjoint_of(self, symbol: Tensor) -> Tensor:
        """The symbol of the transpose, on the dual basis, for any `symbol` that is laid out like this one."""
        return (symbol.mH if self.mixes else symbol.conj()).resolve_conj()

    def per_mode(self, factor: Tensor) -> Tensor:
        """A factor `(...)` with the trailing axes that make it broadcast against the symbol."""
        return factor.reshape(factor.shape + (1,) * (len(self.basis.shape) + self.mixes))

    @property
    def T(self) -> "Operator":
        """The transpose."""
        return Operator(self.basis.dual, self.adjoint_of(self.symbol), self.mixes)

    def blocks(self) -> Tensor:
        """The symbol as matrices `(..., *modes, C, C)`. The states must have an axis of components."""
        return self.symbol if self.mixes else torch.diag_embed(self.symbol.movedim(-len(self.basis.shape), -1))

    def eigenvalues(self) -> Tensor:
        """The eigenvalues of all modes, flat. Of a pair of conjugate Fourier modes only one may be listed."""
        return (torch.linalg.eigvals(self.symbol) if self.mixes else self.symbol).flatten(-len(self.basis.shape))

    def inverse(self) -> "Operator":
        """The inverse, which is zero on the null space."""
        if self.mixes:
            return replace(self, symbol=torch.linalg.pinv(self.symbol))
        null = self.symbol == 0
        return replace(self, symbol=(1 / self.symbol.masked_fill(null, 1)).masked_fill(null, 0))

    def phi(self, last: int) -> list["Operator"]:
        """`φ₀ = exp`, `φ₁(z) = (eᶻ − 1)/z` and so on up to `φ_last`, of this operator."""
        functions = matrix_phi_functions if self.mixes else phi_functions
        return [replace(self, symbol=symbol) for symbol in functions(self.symbol, last)]

    def __mul__(self, factor: float | Tensor) -> "Operator":
        return replace(self, symbol=self.symbol * (self.per_mode(factor) if isinstance(factor, Tensor) else factor))

    __rmul__ = __mul__

    def __add__(self, other: "Operator | float") -> "Operator":
        if not isinstance(other, Operator):
            other = Operator(self.basis, self.symbol.new_full(self.basis.shape, other))
        if self.mixes or other.mixes:
            return Operator(self.basis, self.blocks() + other.blocks(), True)
        return Operator(self.basis, self.symbol + other.symbol)

    __radd__ = __add__

    def __matmul__(self, other: "Operator") -> "Operator":
        if self.mixes or other.mixes:
            dtype = torch.promote_types(self.symbol.dtype, other.symbol.dtype)
            return Operator(self.basis, self.blocks().to(dtype) @ other.blocks().to(dtype), True)
        return Operator(self.basis, self.symbol * other.symbol)
