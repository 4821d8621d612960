"""An SDE on the user's own mesh: a stiff matrix in its drift, and cells with volumes."""

from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, to_tensor
from ldtorch.binding.batching import Batched
from ldtorch.errors import InputError
from ldtorch.models.model import System
from ldtorch.models.operators import Basis, Operator
from ldtorch.models.stiff import Forcing, Stiff, Term, mean_amplitude

# Eigenvectors serve as a basis while their condition number is below the dtype's epsilon to this power.
_CONDITION_POWER = -0.25


class Mesh(System):
    """`plain` with `linear @ x` added to its drift, and with the noise of each cell divided by the root of its weight.

    If the noise `mixes`, its columns are patterns that do not depend on the mesh already, and it stays as it is.
    """

    def __init__(self, plain: System, linear: Any, weights: Any, *, mixes: bool, has_drift: bool) -> None:
        super().__init__(plain.unpack(plain.start))
        self.plain, self.mixes, self.has_drift = plain, mixes, has_drift
        self.controls, self.additive = plain.controls, plain.additive
        self.time_dependent, self.vectorised = plain.time_dependent, plain.vectorised
        self._linear = None if linear is None else self._read_linear(linear)
        self._weights = self._read_weights(1.0 if weights is None else weights)
        self.volume = 1.0 if mixes else self.weights().detach()
        self._diagonalised: tuple[Tensor, Operator] | None = None

    def _read_linear(self, given: Any) -> Tensor:
        if isinstance(given, Tensor):
            dense = given if given.layout == torch.strided else given.to_dense()
        else:
            dense = given.toarray() if hasattr(given, "toarray") else given
        matrix = finite_tensor(dense, "linear", self.start)
        if matrix.shape != (self.size, self.size):
            raise InputError(
                f"linear has shape {tuple(matrix.shape)}, but a state has {self.size} coordinates. "
                f"Give a {self.size} × {self.size} matrix, which acts on the flattened state."
            )
        return dense if isinstance(dense, Tensor) and dense.requires_grad else matrix

    def _read_weights(self, given: Any) -> Tensor:
        weights = finite_tensor(given, "weights", self.start)
        if weights.shape != self.shape[len(self.shape) - weights.ndim :] or not (weights > 0).all():
            raise InputError(
                f"weights must hold one positive volume for each cell of a state of shape {tuple(self.shape)}, but it "
                f"has shape {tuple(weights.shape)} and the least entry {float(weights.detach().min()):g}."
            )
        return given if isinstance(given, Tensor) and given.requires_grad else weights

    def weights(self) -> Tensor:
        """The volume of each coordinate's cell, `(size,)`. A tensor that is being trained is read afresh."""
        return to_tensor(self._weights, self.start).expand(self.shape).reshape(-1)

    @property
    def stiff(self) -> Stiff | None:
        if self._linear is None:
            return None
        matrix = to_tensor(self._linear, self.start)
        linear = Operator(_Vectors(matrix), matrix, True)
        if matrix.requires_grad and torch.is_grad_enabled():  # eigenvectors have no derivative where they coincide
            return _Matrix(self, linear, linear)
        if self._diagonalised is None or (
            self._linear.requires_grad and not torch.equal(self._diagonalised[0], matrix)
        ):
            with torch.inference_mode(False):
                values = matrix.detach().clone()
                self._diagonalised = values, _diagonalise(values, self.weights().detach())
        return _Matrix(self, linear, self._diagonalised[1])

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        drift = self.plain.drift(t, x)
        return drift if self._linear is None else drift + x @ to_tensor(self._linear, x).T

    def noise(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.plain.noise(t, x, self._per_volume(u))

    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.drift(t, x) + self.noise(t, x, u)

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self._per_volume(self.plain.optimal_control(t, x, theta))

    def unpack_momentum(self, theta: Tensor) -> Tensor:
        return self.unpack(theta / self.weights())

    def unpack_control(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.plain.unpack_control(t, x, self._per_volume(u))

    def pack_control(self, t: Tensor, x: Tensor, control: Tensor) -> Tensor:
        return super().pack_control(t, x, control) * self.volume**0.5

    def _per_volume(self, u: Tensor) -> Tensor:
        return u if self.mixes else u * self.weights().rsqrt()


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
    """A mesh's matrix, with the user's drift as the one explicit term."""

    def __init__(self, mesh: Mesh, linear: Operator, stepping: Operator) -> None:
        self.mesh, self.linear, self.stepping = mesh, linear, stepping
        drift = Batched(mesh.plain.drift, [linear.basis.shape], time_dependent=True)
        drift.shape, drift.vectorised = linear.basis.shape, mesh.vectorised
        self.terms = (Term(stepping.basis, drift, None, None),) if mesh.has_drift else ()

    @property
    def constant_noise(self) -> bool:
        return self.mesh.additive

    @property
    def covariance(self) -> Operator | None:
        if not self.constant_noise:
            return None
        sigma = self._sigma()
        return Operator(self.linear.basis, sigma @ sigma.T, True)

    def _sigma(self) -> Tensor:
        start = self.mesh.start
        return self.mesh.noise(
            *self._anywhere(), torch.eye(self.mesh.controls, dtype=start.dtype, device=start.device)
        ).T

    def _anywhere(self) -> tuple[Tensor, Tensor]:
        """A time and a state for noise that depends on neither."""
        return self.mesh.start.new_zeros(()), self.mesh.start.detach()

    def forcing(self, t: Tensor, coefficients: Tensor, u: Tensor) -> Tensor:
        basis = self.stepping.basis
        where = self._anywhere() if self.constant_noise else (t, basis.synthesise(coefficients))
        return basis.analyse(self.mesh.noise(*where, u))

    def forcing_transposed(self, coefficients: Tensor) -> Tensor:
        return self.mesh.optimal_control(*self._anywhere(), self.stepping.basis.dual.synthesise(coefficients))

    def mean_forcing(self, dt: Tensor) -> Forcing:
        if not self.constant_noise:
            return super().mean_forcing(dt)
        mean = mean_amplitude((self.linear * dt).symbol, self._sigma())
        return lambda t, coefficients, u: self.stepping.basis.analyse(self.linear.multiply(mean, u))
