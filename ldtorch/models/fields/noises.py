"""A field's noise: `g(u) C^½ η` at each point, and the conserved `∇·(g(u) η)`, either or both.

Each white field η is a *channel*, `Σ pᵢeᵢ / √volume` on orthonormal modes `eᵢ`, at the cost `½ Σ pᵢ²`. Noise at the
points has one channel, on the modes where its covariance `C` is not zero, and conserved noise one for each axis.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ldtorch.binding.batching import Batched
from ldtorch.errors import InputError
from ldtorch.models.fields.forcing import Colouring, ForcedModes
from ldtorch.models.fields.modes import Modes
from ldtorch.models.fields.resolution import action_tail
from ldtorch.models.fields.solenoidal import Leray
from ldtorch.models.fields.terms import Outlet, Outlets
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.stiff import NoiseTerm


class FieldNoise(GaussianNoise):
    """Noise at the points on the `forced` modes, if any, times `factor`, and a noisy flux of this `amplitude`, if any.

    Several channels are stacked before the state's axes, with that at the points first.
    """

    colouring: Callable[[], Colouring]
    """The root of `C` as the model's tensors now stand. The flow reads it together with its own symbol."""
    is_exact = False
    """Whether the modes do not interact, so that the grid makes no error in any."""

    def __init__(
        self,
        space: StateSpace,
        forced: ForcedModes,
        factor: Batched | None,
        amplitude: Batched | None,
        leray: Leray | None,
    ) -> None:
        self.space, self.modes, self.forced, self.leray = space, forced.modes, forced, leray
        self.amplitude, modes, given = amplitude, self.modes, [f for f in (factor, amplitude) if f is not None]
        self.additive, self.time_dependent = not given, any(f.time_dependent for f in given)
        self.vectorised = all(f.vectorised for f in given)
        outlets = [Outlet(-1, modes, 0, None, None)] * bool(forced.count)
        self.channels, self.first_flux = [forced] * len(outlets), len(outlets)
        self._factors = [(factor, _factor_shape(factor, "noise", modes, 1))] * len(outlets)
        if amplitude is not None:
            outlets += [_conserving(modes, axis) for axis in modes.axes]
            whole = torch.ones(modes.shape, dtype=torch.bool, device=modes.like.device)
            self.channels += [ForcedModes(outlet.modes, whole) for outlet in outlets[self.first_flux :]]
            self._factors.append((amplitude, _factor_shape(amplitude, "noise_flux", modes, len(modes.axes))))
        self.outlets = Outlets(outlets, len(modes.state_shape), is_stacked=len(outlets) > 1)
        self.counts, self.scale = [channel.count for channel in self.channels], modes.cell_volume**-0.5
        super().__init__(sum(self.counts))
        # A label begins with the component, which further channels go on counting.
        step = torch.eye(1, forced.labels.shape[1], dtype=torch.long, device=modes.like.device) * math.prod(
            modes.components
        )
        self.labels = torch.cat([channel.labels + n * step for n, channel in enumerate(self.channels)])

    def drive(self, colouring: Colouring, u: Tensor) -> Tensor:
        """The channels under the control `u`, before any factor that depends on the state."""
        parts = u.split(self.counts, -1)
        coloured = [self.modes.synthesise(colouring(parts[0]))] if self.first_flux else []
        return self.outlets.join(coloured + self._white(parts, self.first_flux))

    def _white(self, parts: tuple[Tensor, ...], first: int = 0) -> list[Tensor]:
        pairs = zip(self.channels[first:], parts[first:], strict=True)
        return [channel.modes.synthesise(channel.spread(part * self.scale)) for channel, part in pairs]

    def _coordinates(self, fields: tuple[Tensor, ...], first: int = 0) -> list[Tensor]:
        pairs = zip(self.channels[first:], fields[first:], strict=True)
        return [channel.collect(channel.modes.analyse(field)) * self.scale for channel, field in pairs]

    def scaled(self, t: Tensor, x: Tensor, fields: Tensor) -> Tensor:
        """The channels `fields` times their factors at the flat states `x`."""
        outlets, position = self.outlets, self.outlets.position
        parts = fields.tensor_split([1], position) if len(self._factors) > 1 else (fields,)
        scaled = [
            part if factor is None else part * factor(t, x).reshape(x.shape[:-1] + shape[not outlets.is_stacked :])
            for part, (factor, shape) in zip(parts, self._factors, strict=True)
        ]
        if len(scaled) == 1:
            return scaled[0]
        lead = torch.broadcast_shapes(*(part.shape[:position] for part in scaled))
        return torch.cat([part.expand(lead + part.shape[position:]) for part in scaled], position)

    def deposit(self, fields: Tensor, total: Tensor | None) -> Tensor:
        """`total` plus the coefficients of what the scaled channels add to the rate of change."""
        deposit = partial(self.outlets.deposit, fields)
        return deposit(total) if self.leray is None else self.leray.added(deposit(None), total)

    def deposit_transposed(self, coefficients: Tensor) -> Tensor:
        return self.outlets.transposed(coefficients if self.leray is None else self.leray(coefficients))

    def push(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        fields = self.scaled(t, x, self.drive(self.colouring(), u))
        if self._is_direct:
            return fields.flatten(-len(self.modes.state_shape))
        return self.modes.to_flat(self.deposit(fields, None))

    def optimal_control(self, t: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        fields = theta.unflatten(-1, self.modes.state_shape)
        fields = fields if self._is_direct else self.deposit_transposed(self.modes.analyse(fields))
        parts = self.outlets.split(self.scaled(t, x, fields))
        coloured = [self.colouring().transposed(self.modes.analyse(parts[0]))] if self.first_flux else []
        return _joined(coloured + self._coordinates(parts, self.first_flux))

    @property
    def _is_direct(self) -> bool:
        """Whether the one channel is the push itself. Additive noise has any projection in its colouring."""
        return self.amplitude is None and (self.leray is None or self.additive)

    def flux(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The flux `J = −g η` of the conserved noise, `(..., axes, *state)`. It adds `−∇·J` to the rate of change."""
        fields = self.outlets.split(self.scaled(t, x, self.drive(self.colouring(), u)))
        return -self._shaped(torch.stack(fields[self.first_flux :], self.outlets.position))

    def unpack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self._shaped(self.outlets.join(self._white(u.split(self.counts, -1))))

    def pack(self, t: Tensor, x: Tensor, control: Tensor) -> Tensor:
        fields = control.flatten(-len(self.space.shape)).unflatten(-1, self.modes.state_shape)
        return _joined(self._coordinates(self.outlets.split(fields))) * self.modes.cell_volume

    def _shaped(self, fields: Tensor) -> Tensor:
        return fields.reshape(fields.shape[: -len(self.modes.state_shape)] + self.space.shape)

    def adopt(self, u: Tensor, labels: Tensor | None) -> Tensor:
        """Coordinates on another grid's modes as ours. Those that it lacks are zero."""
        assert self.labels is not None
        if labels is None or labels.shape != (u.shape[-1], self.labels.shape[1]):
            return u
        names = torch.cat([labels.to(self.labels), self.labels]).unique(dim=0, return_inverse=True)[1]
        pooled = u.new_zeros(*u.shape[:-1], len(names)).index_copy(-1, names[: len(labels)], u)
        return pooled[..., names[len(labels) :]]

    def describe_control(self, times: Tensor, pieces: Tensor) -> dict[str, Tensor]:
        assert self.labels is not None
        spent = (times.diff() @ pieces.detach().square()).view(2, -1).sum(0)
        return {"action_tail": action_tail(self.modes, self.labels[:, 1:-1], spent, warns=not self.is_exact)}


class FieldNoiseTerm(NoiseTerm):
    """A `noise` that depends on the state, for exponential steps."""

    def __init__(self, noise: FieldNoise, colouring: Colouring) -> None:
        super().__init__(noise.modes, partial(noise.drive, colouring), noise.scaled, noise.vectorised)
        self.noise, stack = noise, (len(noise.channels),) * noise.outlets.is_stacked
        self.function.shape = torch.Size(stack + noise.modes.state_shape)

    def deposit(self, values: Tensor, total: Tensor | None) -> Tensor:
        return self.noise.deposit(values, total)

    def deposit_transposed(self, coefficients: Tensor) -> Tensor:
        return self.noise.deposit_transposed(coefficients)


def _conserving(modes: Modes, axis: int) -> Outlet:
    """`∂/∂x` of a noisy flux along `axis`.

    The wave that alternates from point to point has no slope at the points. It gets the real symbol `|k|` instead,
    so that its noise balances its diffusion like that of any other.
    """
    slope, roll = modes.slope(axis)
    if axis in modes.periodic:
        slope = slope + modes.k[axis].abs() * (slope == 0)
    return Outlet.transposing(axis, modes.opposite(axis), roll, -slope.to(modes.dtype))


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def _factor_shape(factor: Batched | None, name: str, modes: Modes, channels: int) -> tuple[int, ...]:
    """The shape in which a factor broadcasts against so many `channels`, stacked on a first axis."""
    shape, given = modes.state_shape, () if factor is None else tuple(factor.shape)
    if given in (shape, modes.points, (channels, *shape)):
        return (1,) * (1 + len(shape) - len(given)) + given
    if given in ((), modes.components, modes.components + (1,) * len(modes.points)):
        return (1, *given) + (1,) * (len(shape) - len(given))
    raise InputError(
        f"{name} returned shape {given} for a field of shape {tuple(shape)}. Return a number, one for each "
        f"component, or a field{', or one such field for each axis' * (channels > 1)}."
    )
