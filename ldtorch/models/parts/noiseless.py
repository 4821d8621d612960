"""A flow with no noise in time, `dx/dt = b(t, x)`: all of the control is then paid at the start."""

from torch import Tensor

from ldtorch.models.operators import Operator
from ldtorch.models.parts.flow import Flow
from ldtorch.models.parts.noise import GaussianNoise, Process
from ldtorch.models.stiff import Stiff


class Noiseless(Process, GaussianNoise):
    """The `flow`, with its exponential steps if it has them, under a Gaussian noise of no coordinates."""

    additive = True

    def __init__(self, flow: Flow) -> None:
        super().__init__(0)
        self.flow, self.time_dependent, self.vectorised = flow, flow.time_dependent, flow.vectorised

    @property
    def stiff(self) -> Stiff | None:
        stiff = self.flow.stiff
        return None if stiff is None else _Unforced(stiff)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.flow.drift(t, x)

    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.flow.drift(t, x)

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return x[..., :0]

    def admissible(self, t: Tensor, x: Tensor) -> Tensor:
        return self.flow.admissible(t, x)

    def require_admissible(self, t: Tensor, x: Tensor, theta: Tensor | None = None) -> None:
        self.flow.require_admissible(t, x)

    def describe(self, path: Tensor) -> dict[str, Tensor]:
        return self.flow.describe(path)


class _Unforced(Stiff):
    """A stiff drift with no noise."""

    def __init__(self, forced: Stiff) -> None:
        self.linear, self.stepping, self.terms = forced.linear, forced.stepping, forced.terms

    @property
    def covariance(self) -> Operator:
        return self.linear * 0.0

    def forcing(self, t: Tensor, coefficients: Tensor, u: Tensor) -> Tensor:
        basis = self.stepping.basis
        return u.new_zeros((*u.shape[:-1], *basis.shape), dtype=basis.dtype)

    def forcing_transposed(self, coefficients: Tensor) -> Tensor:
        batch = coefficients.shape[: coefficients.ndim - len(self.stepping.basis.shape)]
        return coefficients.real.new_zeros(*batch, 0)

    def forced_rate(self) -> float:
        return 0.0
