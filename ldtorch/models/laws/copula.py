"""A Gaussian copula: the normals behind independent marginals are correlated (Nataf's transformation)."""

from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor
from ldtorch.errors import InputError
from ldtorch.models.laws.law import Law
from ldtorch.models.laws.normal import CorrelatedNormals

# Entries may be off by this much, as those of float32 are.
_ROUNDING = 1e-6


class Copula(Law):
    """The `marginals`, each a rising function of its own normal, with the `correlation` matrix of those normals."""

    def __init__(self, marginals: Law, correlation: Any, like: Tensor) -> None:
        super().__init__(marginals.shape)
        self.marginals, self.is_discrete, self.is_relaxed = marginals, marginals.is_discrete, marginals.is_relaxed
        matrix = finite_tensor(correlation, "copula", like)
        self.normal = CorrelatedNormals(like.new_zeros(self.size), _root(matrix, self.size))

    def parameters(self, inputs: Tensor) -> Tensor:
        return self.marginals.parameters(self.normal.parameters(inputs))

    def from_statistic(self, statistic: Tensor) -> Tensor:
        return self.marginals.from_statistic(self.normal.parameters(statistic))

    def contributions(self, inputs: Tensor) -> Tensor:
        return self.normal.contributions(inputs)

    def inputs_of(self, theta: Tensor) -> Tensor:
        return self.normal.inputs_of(self.marginals.inputs_of(theta))

    def log_mass(self, statistic: Tensor) -> Tensor:
        if self.is_discrete and (self.normal.root.requires_grad or self.marginals.log_mass(statistic).requires_grad):
            raise InputError(
                "With discrete laws in a copula, neither their chances nor the copula has a gradient here."
            )
        return super().log_mass(statistic)

    def require_family(self, eps: float) -> None:
        self.marginals.require_family(eps)


def _root(matrix: Tensor, size: int) -> Tensor:
    if matrix.shape != (size, size):
        flaw = f"it has shape {tuple(matrix.shape)}"
    elif (matrix - matrix.T).abs().max() > _ROUNDING:
        flaw = "it is not symmetric"
    elif (matrix.diagonal() - 1).abs().max() > _ROUNDING:
        flaw = "its diagonal is not 1, as if it were a covariance"
    elif not (factor := torch.linalg.cholesky_ex((matrix + matrix.T) / 2)).info:
        return factor.L
    else:
        flaw = f"it is not positive definite: it has the eigenvalue {torch.linalg.eigvalsh(matrix.detach())[0]:.3g}"
    raise InputError(f"copula must be the {size} × {size} correlation matrix of the inputs' normal scores, but {flaw}.")
