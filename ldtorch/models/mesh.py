"""An SDE on the user's own mesh, with a stiff matrix `L` in its drift and cells of volume `w`:

dXᵢ = (LX + b(X))ᵢ dt + √ε σᵢ dWᵢ / √wᵢ
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, to_tensor
from ldtorch.binding.batching import Batched
from ldtorch.errors import InputError
from ldtorch.models.operators import Basis, Operator
from ldtorch.models.parts.flow import Flow
from ldtorch.models.parts.noise import GaussianNoise, Noise
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.stiff import Forcing, NoiseTerm, Stiff, Term, mean_amplitude
from ldtorch.models.system import System

# Eigenvectors serve as a basis while their condition number is below the dtype's epsilon to this power.
_CONDITION_POWER = -0.25


def on_mesh(plain: System, linear: Any, weights: Any, *, mixes: bool, has_drift: bool) -> System:
    """`plain` with `linear @ x` added to its drift, and with the noise of each cell divided by the root of its weight.

    If the noise `mixes`, its columns are patterns that do not depend on the mesh already, and it stays as it is.
    """
    matrix = None if linear is None else _read_linear(linear, plain.space)
    cells = _Cells(plain.space.unpack(plain.start), 1.0 if weights is None else weights, mixes)
    noise = plain.noise if mixes or weights is None else _CellNoise(plain.noise, cells)
    system = System(cells, plain.flow, noise, plain.initial)
    return system if matrix is None else replace(system, flow=_WithMatrix(system, cells, matrix, has_drift))


def _read_linear(given: Any, space: StateSpace) -> Tensor:
    if isinstance(given, Tensor):
        dense = given if given.layout == torch.strided else given.to_dense()
    else:
        dense = given.toarray() if hasattr(given, "toarray") else given
    matrix = finite_tensor(dense, "linear", space.like)
    if matrix.shape != (space.size, space.size):
        raise InputError(
            f"linear has shape {tuple(matrix.shape)}, but a state has {space.size} coordinates. "
            f"Give a {space.size} × {space.size} matrix, which acts on the flattened state."
        )
    return dense if isinstance(dense, Tensor) and dense.requires_grad else matrix


class _Cells(StateSpace):
    def __init__(self, example: Tensor, given: Any, mixes: bool) -> None:
        super().__init__(example)
        weights = finite_tensor(given, "weights", self.like)
        if weights.shape != self.shape[len(self.shape) - weights.ndim :] or not (weights > 0).all():
            raise InputError(
                f"weights must hold one positive volume for each cell of a state of shape {tuple(self.shape)}, but it "
                f"has shape {tuple(weights.shape)} and the least entry {float(weights.detach().min()):g}."
            )
        self._weights = given if isinstance(given, Tensor) and given.requires_grad else weights
        self.volume = 1.0 if mixes else self.weights().detach()

    def weights(self) -> Tensor:
        """The volume of each coordinate's cell, `(size,)`. A tensor that is being trained is read afresh."""
        return to_tensor(self._weights, self.like).expand(self.shape).reshape(-1)

    def unpack_momentum(self, theta: Tensor) -> Tensor:
        return self.unpack(theta / self.weights())


class _CellNoise(GaussianNoise):
    def __init__(self, plain: Noise, cells: _Cells) -> None:
        super().__init__(plain.controls)
        self.plain, self.cells = plain, cells
        self.time_dependent, self.vectorised, self.additive = plain.time_dependent, plain.vectorised, plain.additive

    def push(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.plain.push(t, x, u * self.cells.weights().rsqrt())

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self.plain.optimal_control(t, x, theta) * self.cells.weights().rsqrt()

    def unpack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.plain.unpack(t, x, u * self.cells.weights().rsqrt())

    def pack(self, t: Tensor, x: Tensor, control: Tensor) -> Tensor:
        return super().pack(t, x, control) * self.cells.volume**0.5


class _WithMatrix(Flow):
    """The flow of the `rest` of a system, plus `linear @ x`."""

    def __init__(self, rest: System, cells: _Cells, linear: Tensor, has_drift: bool) -> None:
        self.rest, self.cells, self.linear, self.has_drift = rest, cells, linear, has_drift
        self.time_dependent, self.vectorised = rest.flow.time_dependent, rest.flow.vectorised
        self._diagonalised: tuple[Tensor, Operator] | None = None

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rest.drift(t, x) + x @ to_tensor(self.linear, x).T

    @property
    def stiff(self) -> Stiff:
        matrix = to_tensor(self.linear, self.cells.like)
        linear = Operator(_Vectors(matrix), matrix, True)
        if matrix.requires_grad and torch.is_grad_enabled():  # eigenvectors have no derivative where they coincide
            return _Matrix(self.rest, self.has_drift, linear, linear)
        if self._diagonalised is None or (self.linear.requires_grad and not torch.equal(self._diagonalised[0], matrix)):
            with torch.inference_mode(False):
                values = matrix.detach().clone()
                self._diagonalised = values, _diagonalise(values, self.cells.weights().detach())
        return _Matrix(self.rest, self.has_drift, linear, self._diagonalised[1])


class _Vectors(Basis):
    """Flat states expanded in the columns of `vectors`, or with none in their own coordinates."""

    def __init__(
        self, like: Tensor, vectors: Tensor | None = None, inverse: Tensor | None = None, dual: Basis | None = None
    ) -> None:
        self.state_shape = self.point_shape = self.shape = like.shape[-1:]
        self.dtype = like.dtype if vectors is None else vectors.dtype
        self.vectors, self.inverse = vectors, inverse
        self._dual = dual or self
        if dual is None and vectors is not None and inverse is not None:
            self._dual = _Vectors(like, inverse.mH.resolve_conj(), vectors.mH.resolve_conj(), self)

    @property
    def dual(self) -> Basis:
        return self._dual

    def analyse(self, state: Tensor) -> Tensor:
        return state if self.inverse is None else state.to(self.dtype) @ self.inverse.T

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return coefficients if self.vectors is None else (coefficients @ self.vectors.T).real


def _diagonalise(matrix: Tensor, weights: Tensor) -> Operator:
    """`matrix` on its eigenvectors, where a step's weights cost no matrix functions, if they make a sound basis."""
    eps, roots = torch.finfo(matrix.dtype).eps, weights.sqrt()
    balanced = roots[:, None] * matrix / roots
    if (balanced - balanced.T).abs().max() <= 8 * eps * balanced.abs().max():
        values, vectors = torch.linalg.eigh(balanced)
        inverse = vectors.T
    else:
        values, vectors = torch.linalg.eig(balanced)
        if not torch.linalg.cond(vectors) <= eps**_CONDITION_POWER:
            return Operator(_Vectors(matrix), matrix, True)
        if not values.imag.any():
            values, vectors = values.real, vectors.real
        inverse = torch.linalg.inv(vectors)
    return Operator(_Vectors(matrix, vectors / roots[:, None], inverse * roots), values)


class _Matrix(Stiff):
    """A mesh's matrix, with the drift of the `rest` as the one explicit term."""

    def __init__(self, rest: System, has_drift: bool, linear: Operator, stepping: Operator) -> None:
        self.noise, self.linear, self.stepping = rest.noise, linear, stepping
        if not rest.noise.additive:
            self.noise_term = NoiseTerm(stepping.basis, lambda u: u, rest.noise.push, rest.noise.vectorised)
        self._anywhere = rest.start.new_zeros(()), rest.start.detach()  # for noise that depends on neither
        drift = Batched(rest.flow.drift, [linear.basis.shape], time_dependent=True)
        drift.shape, drift.vectorised = linear.basis.shape, rest.vectorised
        self.terms = (Term(stepping.basis, drift, None, None),) if has_drift else ()

    @property
    def covariance(self) -> Operator | None:
        if not self.constant_noise:
            return None
        sigma = self._sigma()
        return Operator(self.linear.basis, sigma @ sigma.T, True)

    def _sigma(self) -> Tensor:
        t, x = self._anywhere
        return self.noise.push(t, x, torch.eye(self.noise.controls, dtype=x.dtype, device=x.device)).T

    def forcing(self, t: Tensor, coefficients: Tensor, u: Tensor) -> Tensor:
        basis = self.stepping.basis
        where = self._anywhere if self.constant_noise else (t, basis.synthesise(coefficients))
        return basis.analyse(self.noise.push(*where, u))

    def forcing_transposed(self, coefficients: Tensor) -> Tensor:
        return self.noise.optimal_control(*self._anywhere, self.stepping.basis.dual.synthesise(coefficients))

    def mean_forcing(self, dt: Tensor) -> Forcing:
        if not self.constant_noise:
            return super().mean_forcing(dt)
        mean = mean_amplitude((self.linear * dt).symbol, self._sigma())
        return lambda t, coefficients, u: self.stepping.basis.analyse(self.linear.multiply(mean, u))
