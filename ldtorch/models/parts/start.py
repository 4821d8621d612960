"""The start: one state, or a function of inputs that are drawn once and paid for at the rate function of their law."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, cat

from ldtorch.errors import InputError, warn
from ldtorch.models.laws.law import Law
from ldtorch.models.parts.space import NamedSpace


class Start:
    """Paths begin at the `state`, whose flat form is `point`. Where there are several, `point` is a typical one."""

    inputs: int = 0
    """The number of control coordinates that are paid once, before the path starts."""

    def __init__(self, state: Tensor) -> None:
        self.point = state.reshape(-1)

    def launch(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The first state `(..., size)` and its cost `(...)`, for `inputs` of shape `(..., inputs)`."""
        return self.point.expand(*inputs.shape[:-1], -1), inputs.new_zeros(inputs.shape[:-1])

    def launch_from(self, inputs: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """The same, for a row of a batch that has a `state` of its own. Parameters that ride behind that stay."""
        own, cost = self.launch(inputs)
        return cat([state.expand(*own.shape[:-1], -1), own[..., state.shape[-1] :]], -1), cost

    def pack(self, values: Tensor, name: str) -> Tensor:
        """A user's argument `name`, a guess of what is drawn once, as `inputs`."""
        if values.numel() != self.inputs:
            raise InputError(f"{name} has shape {tuple(values.shape)}, but the model has {self.inputs} random inputs.")
        return values.reshape(-1)

    def describe(self, inputs: Tensor, path: Tensor) -> dict[str, Tensor]:
        """What this kind of start adds to the fields of the instanton with these `inputs` and this flat `path`."""
        return {}


class DrawnStart(Start):
    """Parameters θ are drawn from the `law`, and `place(θ)` is the flat first state. Zero inputs give `state`.

    `reread` gives the law as its tensors now stand, if they are being trained: each call needs its own graph to them.
    With `named`, results give θ as the dict that it makes.
    """

    def __init__(
        self,
        state: Tensor,
        law: Law,
        place: Callable[[Tensor], Tensor] = lambda theta: theta,
        reread: Callable[[], Law] | None = None,
        named: NamedSpace | None = None,
    ) -> None:
        super().__init__(state)
        self.law, self.inputs, self.place, self._reread = law, law.inputs, place, reread
        self.named, self.names = named, named and list(named.shapes)

    def present_law(self) -> Law:
        """The law as its tensors now stand."""
        return self.law if self._reread is None else self._reread()

    def launch(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        law = self.present_law()
        return self.place(law.parameters(inputs)), law.cost(inputs)

    def pack(self, values: Tensor, name: str) -> Tensor:
        if values.numel() != self.law.size:
            raise InputError(
                f"{name} has shape {tuple(values.shape)}, but the parameters have shape {tuple(self.law.shape)}."
            )
        inputs = self.law.inputs_of(values.reshape(-1))
        if not inputs.isfinite().all():
            raise InputError(f"{name} lies outside the support of the distribution, or on its edge. Move it inside.")
        return inputs

    def describe(self, inputs: Tensor, path: Tensor) -> dict[str, Any]:
        if self.law.is_relaxed:
            warn(
                "A discrete law has no design point. This one has ramps between its values, and is only a "
                'guide to the event. Sample that with ld.estimate, or use rate="cramer".'
            )
        shaped = self.named.named if self.named else lambda values: values.reshape(self.law.shape)
        return {
            "parameters": shaped(self.law.parameters(inputs)),
            "contributions": shaped(self.law.contributions(inputs)),
        }
