"""The dynamics of `RandomParameters`: all of the control is paid once, and there is none in time."""

from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.binding.batching import Batched
from ldtorch.errors import InputError
from ldtorch.models.laws.law import Law
from ldtorch.models.model import System
from ldtorch.models.operators import Operator
from ldtorch.models.stiff import Stiff


class Driven(System):
    """Dynamics that the parameters of `law` decide. `first` is the state, in the user's shape, for zero inputs."""

    controls = 0
    additive = True
    law: Law
    reread: Callable[[], Law] | None = None
    """The law as its tensors now stand, if they are being trained: each call then needs its own graph to them."""

    def __init__(self, law: Law, first: Tensor, launch: Callable[[Tensor], Tensor]) -> None:
        super().__init__(first)
        self.law, self.inputs, self._launch = law, law.inputs, launch

    def launch_parameters(self, theta: Tensor) -> Tensor:
        return self._launch(theta)

    def launch(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        law = self.law if self.reread is None else self.reread()
        return self.launch_parameters(law.parameters(inputs)), law.cost(inputs)

    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.drift(t, x)

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return x[..., :0]

    def pack_inputs(self, values: Tensor, name: str) -> Tensor:
        return read_guess(self.law, values, name)

    def describe(self, inputs: Tensor, path: Tensor) -> dict[str, Tensor]:
        return describe_draw(self.law, inputs)


def read_guess(law: Law, values: Tensor, name: str) -> Tensor:
    """The inputs for a user's argument `name`, which holds parameters in the user's units."""
    if values.numel() != law.size:
        raise InputError(f"{name} has shape {tuple(values.shape)}, but the parameters have shape {tuple(law.shape)}.")
    inputs = law.inputs_of(values.reshape(-1))
    if not inputs.isfinite().all():
        raise InputError(f"{name} lies outside the support of the distribution, or on its edge. Move it inside.")
    return inputs


def describe_draw(law: Law, inputs: Tensor) -> dict[str, Tensor]:
    """The fields of an instanton that tell what was drawn."""
    return {
        "parameters": law.parameters(inputs).reshape(law.shape),
        "contributions": law.contributions(inputs).reshape(law.shape),
    }


class Static(Driven):
    """No dynamics: the state is the parameters."""

    def __init__(self, law: Law, typical: Tensor) -> None:
        super().__init__(law, typical, lambda theta: theta)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(x)


class Flow(Driven):
    """A user's drift. If it takes parameters, whose `typical` values are then given, they ride behind the state."""

    def __init__(
        self, law: Law, first: Tensor, launch: Callable[[Tensor], Tensor], drift: Batched, typical: Tensor | None
    ) -> None:
        super().__init__(law, first, launch)
        self._drift, self._own, self._carries = drift, self.size, typical is not None
        self.time_dependent, self.vectorised = drift.time_dependent, drift.vectorised
        if typical is not None:
            self.start = torch.cat([self.start, typical.reshape(-1)])
            self.size = len(self.start)

    def launch_parameters(self, theta: Tensor) -> Tensor:
        return torch.cat([self._launch(theta), theta], -1) if self._carries else self._launch(theta)

    def observed(self, x: Tensor) -> Tensor:
        return x[..., : self._own] if self._carries else x

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        if not self._carries:
            return self._drift(t, x).reshape(x.shape)
        own, theta = x.tensor_split([self._own], -1)
        return torch.cat([self._drift(t, own, theta).reshape(own.shape), torch.zeros_like(theta)], -1)


class NoiselessModel(Driven):
    """The drift of another model's dynamics, `inner`, with its exponential steps if it has them."""

    def __init__(self, law: Law, first: Tensor, launch: Callable[[Tensor], Tensor], inner: System) -> None:
        super().__init__(law, first, launch)
        self.inner = inner
        self.time_dependent, self.vectorised, self.volume = inner.time_dependent, inner.vectorised, inner.volume

    @property
    def stiff(self) -> Stiff | None:
        stiff = self.inner.stiff
        return None if stiff is None else _Unforced(stiff)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.inner.drift(t, x)

    def admissible(self, t: Tensor, x: Tensor) -> Tensor:
        return self.inner.admissible(t, x)

    def require_admissible(self, t: Tensor, x: Tensor, theta: Tensor | None = None) -> None:
        self.inner.require_admissible(t, x)

    def describe(self, inputs: Tensor, path: Tensor) -> dict[str, Tensor]:
        return self.inner.describe(inputs[:0], path) | super().describe(inputs, path)


class _Unforced(Stiff):
    """A stiff drift with no noise."""

    def __init__(self, forced: Stiff) -> None:
        self.linear, self.stepping, self.terms = forced.linear, forced.stepping, forced.terms

    @property
    def constant_noise(self) -> bool:
        return True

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
