"""Normal laws, `θ = m + Rv` with `RRᵀ = C`. Their rate, `½‖v‖²`, is both Cramér's and that of the map to normals."""

import torch
from torch import Tensor

from ldtorch.models.laws.law import Law


class Normals(Law):
    """Independent normals. `loc` and `scale` have the law's shape."""

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        super().__init__(loc.shape)
        self.loc, self.scale = loc, scale

    def parameters(self, inputs: Tensor) -> Tensor:
        return torch.addcmul(self.loc.reshape(-1), self.scale.reshape(-1), inputs)

    def inputs_of(self, theta: Tensor) -> Tensor:
        return (theta - self.loc.reshape(-1)) / self.scale.reshape(-1)


class CorrelatedNormals(Law):
    """Independent normal vectors with means `loc` `(*batch, d)` and lower Cholesky factors `root` `(*batch, d, d)`."""

    def __init__(self, loc: Tensor, root: Tensor) -> None:
        super().__init__(loc.shape)
        self.loc, self.root = loc, root

    def _vectors(self, flat: Tensor) -> Tensor:
        return flat.reshape(flat.shape[:-1] + self.shape)

    def _offset(self, inputs: Tensor) -> Tensor:
        return torch.einsum("...ij,...j->...i", self.root, self._vectors(inputs))

    def parameters(self, inputs: Tensor) -> Tensor:
        return (self.loc + self._offset(inputs)).reshape(inputs.shape)

    def contributions(self, inputs: Tensor) -> Tensor:
        """`½ (θ − m)ᵢ (C⁻¹(θ − m))ᵢ`, which does not depend on the order of the coordinates."""
        pull = torch.linalg.solve_triangular(self.root.mT, self._vectors(inputs)[..., None], upper=True)[..., 0]
        return (self._offset(inputs) * pull / 2).reshape(inputs.shape)

    def inputs_of(self, theta: Tensor) -> Tensor:
        offset = (self._vectors(theta) - self.loc)[..., None]
        return torch.linalg.solve_triangular(self.root, offset, upper=False).reshape(theta.shape)
