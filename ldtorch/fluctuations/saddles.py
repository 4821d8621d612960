"""A saddle as Kramers' problem sees it: one coordinate that grows, with its own noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.equilibria.linear import diffusion_matrix, drift_jacobian
from ldtorch.equilibria.stability import spectrum
from ldtorch.models.model import Dynamics
from ldtorch.runtime.memory import require_memory

# A dense eigenproblem holds about this many matrices.
_MATRICES = 40


@dataclass(frozen=True)
class Saddle:
    """Near `state`, `y = normal·(x − state)` obeys `dy = rate·y dt + √(ε·noise) dW`, and the climb comes from `y < 0`."""

    state: Tensor
    rate: float
    normal: Tensor
    unstable: Tensor
    """The direction in which the flow leaves, with `normal·unstable = 1`."""
    covariance: Tensor
    """`a` at the saddle."""
    slowest: float
    """The least decay rate of the other directions, or infinity if there are none."""

    @property
    def noise(self) -> float:
        return float(self.normal @ self.covariance @ self.normal)


def saddle_at(dynamics: Dynamics, state: Tensor, approach: Tensor) -> Saddle:
    """The fixed point `state`, of index 1, which is approached with the momentum `approach`."""
    needed = _MATRICES * state.nbytes * len(state)
    require_memory(needed, state.device, "The spectrum of the saddle", "Use fewer points.")
    jacobian = drift_jacobian(dynamics, state[None])[1][0]
    rate, unstable = _leading(jacobian)
    normal = _leading(jacobian.T)[1]
    normal = normal if normal @ approach >= 0 else -normal
    modes = spectrum(dynamics, state)
    decays = -modes.eigenvalues.real[modes.eigenvalues.real < -modes.margin]
    slowest = float(decays.min()) if len(decays) else torch.inf
    covariance = diffusion_matrix(dynamics, state[None])[0]
    return Saddle(state, rate, normal, unstable / (normal @ unstable), covariance, slowest)


def _leading(matrix: Tensor) -> tuple[float, Tensor]:
    values, vectors = torch.linalg.eig(matrix)
    top = values.real.argmax()
    return float(values[top].real), vectors[:, top].real
