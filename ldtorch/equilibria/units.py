"""Sizes for coordinates whose units are unlike, so that no tolerance compares metres with pascals."""

import torch
from torch import Tensor

from ldtorch.equilibria.linear import DENSE_SIZE, drift_jacobian, noise_variances
from ldtorch.models.parts.noise import GaussianNoise, Process
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import Start
from ldtorch.models.system import System

# A coordinate this much smaller than another, each in its own noise, says nothing about the size of a state.
_STILL = 1e-3
# No coordinate is measured against more than this many times its own magnitude, unless that is mere rounding.
_MOST_INFLATION, _ROUNDING_POWER = 1e3, 0.75
# A rate this much slower than the fastest belongs to a conserved quantity.
_CONSERVED = 1e-10
# A coordinate's own noise is ignored where the drift passes on this many times as much.
_SWAMPED = 300.0


def _own_spread(system: System, states: Tensor) -> Tensor:
    return noise_variances(system, states).nan_to_num(0, 0, 0).mean(0).clamp(min=0).sqrt()


def _passed_on(system: System, states: Tensor, spread: Tensor) -> Tensor:
    """The `spread` of each coordinate's own noise, or what the drift brings it from others where that swamps it."""
    if system.size > DENSE_SIZE or system.size == 1:
        return spread
    jacobians = drift_jacobian(system, states)[1].nan_to_num(0, 0, 0)
    rates = torch.linalg.eigvals(jacobians).abs()
    slowest = torch.where(rates > _CONSERVED * rates.amax(1, keepdim=True), rates, torch.inf).amin(1).median()
    # A coordinate passes its noise on for as long as it remembers it.
    coupling = jacobians.abs().mean(0)
    coupling = coupling / coupling.diagonal().clamp(min=slowest.nan_to_num(posinf=1.0))
    unset = torch.ones_like(spread, dtype=torch.bool)
    while (reached := unset & (coupling @ spread > _SWAMPED * spread)).any():
        spread, unset = torch.where(reached, coupling @ spread, spread), unset & ~reached
    return spread


def _reaches(system: System, extent: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    """What the noise moves each coordinate by, while it moves the least and the most telling one by its `extent`."""
    own = _own_spread(system, states)
    spread = _passed_on(system, states, own)
    reach = torch.where(spread > 0, extent / spread, 0.0)
    if not reach.any():
        reach = (extent.max() / spread.max()).nan_to_num(0, 0).expand_as(extent)
    # A coordinate that is slaved to others stays put however hard they push it.
    telling = (reach >= _STILL * reach.max()) & (spread == own)
    return torch.where(telling, reach, reach.max()).min() * spread, reach.max() * spread


def path_scales(system: System, extent: Tensor, states: Tensor) -> Tensor:
    """A size for each coordinate of a path among `states`: its `extent`, or else what the noise makes likely."""
    likely = _reaches(system, extent, states)[0]
    scale = torch.maximum(extent, likely)
    return torch.where((likely > 0) | (extent > _STILL * extent.max()), scale, scale.max())


def noise_units(system: System, states: Tensor) -> Tensor:
    """A size for each coordinate, in proportion to the noise that reaches it among `states`."""
    spread = _own_spread(system, states)
    if system.flow.stiff is not None or not spread.any():
        return torch.ones_like(spread)
    spread = _passed_on(system, states, spread)
    return torch.where(spread > 0, spread, spread.max())


@torch.no_grad()
def state_sizes(system: System, states: Tensor) -> Tensor:
    """What an error in each coordinate of `states` `(n, size)` is relative to: the largest, if its units are alike."""
    own = states.abs().amax(0)
    largest = own.max().expand_as(own)
    if system.flow.stiff is not None or system.size > DENSE_SIZE or not own.any():
        return largest
    least, most = _reaches(system, own, states[:: max(1, len(states) // 4)])
    sizes = torch.where(most > 0, largest.clamp(least, most), largest)
    telling = own > torch.finfo(own.dtype).eps ** _ROUNDING_POWER * sizes
    return torch.where(telling, sizes.clamp(max=_MOST_INFLATION * own), sizes).clamp(min=own)


def rescaled(system: System, units: Tensor) -> System:
    """`system` in the coordinates `x / units`, with the same actions and times. It has no stiff part and no lattice."""
    process = (_RescaledGaussian if isinstance(system.noise, GaussianNoise) else _Rescaled)(system, units)
    start = system.space.unpack(system.start / units)
    return System(StateSpace(start), process, process, Start(start))


class _Rescaled(Process):
    def __init__(self, system: System, units: Tensor) -> None:
        super().__init__(system.controls)
        self.system, self.units = system, units
        self.time_dependent, self.vectorised = system.time_dependent, system.vectorised
        self.additive = system.noise.additive

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.system.drift(t, x * self.units) / self.units

    def velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.system.velocity(t, x * self.units, u) / self.units

    def push(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.system.noise.push(t, x * self.units, u) / self.units

    def cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.system.cost(t, x * self.units, u)

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self.system.optimal_control(t, x * self.units, theta / self.units)

    def hamiltonian(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self.system.hamiltonian(t, x * self.units, theta / self.units)

    def admissible(self, t: Tensor, x: Tensor) -> Tensor:
        return self.system.flow.admissible(t, x * self.units)


class _RescaledGaussian(_Rescaled, GaussianNoise):
    pass
