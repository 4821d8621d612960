"""Incompressible flow in a periodic box, where the pressure is Leray's projection `P = 1 − kkᵀ/|k|²` on each mode."""

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.fields.modes import Modes
from ldtorch.models.operators import Operator
from ldtorch.models.stiff import Term, add_product


class Leray:
    """`P` on coefficients. The first components are the velocity, and any others are scalars that it leaves alone."""

    def __init__(self, modes: Modes) -> None:
        axes, components = len(modes.points), sum(modes.components)
        if components < axes:
            raise InputError(
                f"incompressible=True needs a velocity, with one component for each of the {axes} axes first, but "
                f"start has shape {tuple(modes.state_shape)}. At rest it is torch.zeros({(axes, *modes.points)})."
            )
        slopes = torch.broadcast_tensors(*(modes.slope(axis)[0].imag for axis in modes.axes))
        k = torch.stack([*slopes, *[0 * slopes[0]] * (components - axes)])
        self.modes, self.axis = modes, -axes - 1
        self.normals = (k / k.square().sum(0).sqrt().clamp(min=torch.finfo(k.dtype).tiny)).to(modes.dtype)
        self._rows = self.normals[:axes].unbind()

    def compression(self, coefficients: Tensor) -> Tensor:
        """The amplitude of each mode along its wave vector."""
        total = None
        for normal, component in zip(self._rows, coefficients.unbind(self.axis), strict=False):
            total = add_product(total, normal, component)
        assert total is not None
        return total.unsqueeze(self.axis)

    def __call__(self, coefficients: Tensor) -> Tensor:
        return torch.addcmul(coefficients, self.normals, self.compression(coefficients), value=-1)

    def added(self, coefficients: Tensor, total: Tensor | None) -> Tensor:
        """`total` plus the projection."""
        return add_product(total, None, self(coefficients))

    def operator(self) -> Operator:
        normals = self.normals.real.movedim(0, -1)
        identity = torch.eye(normals.shape[-1], dtype=normals.dtype, device=normals.device)
        return Operator(self.modes, identity - normals[..., None] * normals[..., None, :], True)

    def linear(self, linear: Operator) -> Operator:
        """`L` with the pressure that it raises, as a Coriolis force or buoyancy does."""
        velocity = linear.symbol[: len(self._rows)]
        if not linear.mixes and (
            velocity.stride(0) == 0 or (not velocity.requires_grad and (velocity == velocity[0]).all())
        ):
            return linear
        projection = self.operator()
        # Gradients are no part of the flow. They decay, so that neither rounding nor a stability analysis finds them.
        damping = -linear.blocks().detach().abs().amax((-2, -1), keepdim=True)
        return projection @ linear @ projection + Operator(self.modes, damping * (projection * -1.0 + 1.0).symbol, True)

    def require_free(self, states: Tensor, name: str) -> None:
        """Refuse flat `states` `(n, size)` whose divergence is more than rounding."""
        coefficients = self.modes.from_flat(states.detach())
        part, whole = (each.flatten(1).norm(dim=1).max() for each in (self.compression(coefficients), coefficients))
        if part > 100 * torch.finfo(torch.float32).eps * whole:  # a field that was made in float32 keeps that rounding
            raise InputError(
                f"{name} is not free of divergence, as incompressible=True needs: {float(part / whole):.2g} of its "
                "amplitude is a gradient. Remove that part with grid.project(velocity)."
            )


class Projected(Term):
    """A `term` less the gradient of its pressure."""

    def __init__(self, term: Term, leray: Leray) -> None:
        super().__init__(term.basis, term.function, term.inner, None)
        self.term, self.leray = term, leray
        vars(self).update(sample=term.sample, sample_transposed=term.sample_transposed)

    def deposit(self, values: Tensor, total: Tensor | None) -> Tensor:
        return self.leray.added(self.term.deposit(values, None), total)

    def deposit_transposed(self, coefficients: Tensor) -> Tensor:
        return self.term.deposit_transposed(self.leray(coefficients))
