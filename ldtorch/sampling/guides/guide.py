"""What is known about how an event happens: controlled reference paths `(φ, θ, u)` on the sampler's own grid."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError, InputError
from ldtorch.instantons.result import RouteSearch
from ldtorch.sampling.kernels.kernel import StateFunction

# A route that is less likely than the best by e to this power cannot show in any error bar.
NEGLIGIBLE = 12.0
EXPLAINED = 3.0
"""A route explains the hits to which its tilt gives at most e to this power times the weight of its own."""
# A part of the event that is less likely than the best route by e to this power shifts no estimate.
_SLIGHT = 7.0
# The part of the particles that is spread evenly over the references, in case the prefactors upset the actions' order.
_EVEN_SHARE = 0.2
_CROWD = 8


class SearchDeclined(InputError):
    """The trouble of a guide that the user did not want."""


@dataclass(frozen=True)
class ReferencePath:
    """A controlled path to the event. Its states are a particle's, less the record of an extreme."""

    inputs: Tensor
    controls: Tensor
    """`(steps, m)`, constant on each step and zero from `end` on."""
    path: Tensor
    """`(steps + 1, width)`."""
    momenta: Tensor
    """The gradient of `λF` in the state, `(steps + 1, width)`, and zero after `end`."""
    spent: Tensor
    """The action so far, `(steps + 1,)`."""
    multiplier: Tensor
    end: int
    """The grid point at which the push ends: the last one, unless the event can come sooner."""
    loss: float
    """The action, less `λF` for a multiplier. The reference adds about `exp(−loss/ε)` to the answer."""
    shifted: bool = False
    """Whether it is no minimum: a copy of an instanton at another time or further along a ridge, or a mean of hits."""


@dataclass(frozen=True)
class Guide:
    """Reference paths to an event by rising loss, or the user's `push`. With neither, it is common or unknown."""

    references: tuple[ReferencePath, ...] = ()
    rest: Tensor | None = None
    """The noiseless path, like a reference's."""
    push: StateFunction | None = None
    """The user's tilt, as a function of `(t, rows)`."""
    given: bool = False
    """Whether the user asked for a guide, by passing one."""
    step_bias: float = math.nan
    wall_bias: float = 0.0
    """The size of what the shape of a boundary adds to that."""
    trouble: Exception | None = None
    """Why no instanton was found."""
    search: RouteSearch | None = None
    caveats: tuple[str, ...] = ()
    """The search's own doubts of its routes."""
    is_audited: bool = False
    """Whether draws that need no gradient have looked for hits that the references do not explain."""
    is_partial: bool = False
    """Whether a part of the event is known to lie far from all references, as with a sphere of routes."""

    @property
    def is_timeless(self) -> bool:
        """Whether the event can begin at many times, or in many directions, for nearly the same action."""
        return any(reference.shifted for reference in self.references)

    @property
    def is_crowded(self) -> bool:
        """Whether the search found so many routes that there are likely more, as with a continuous symmetry."""
        return self.is_partial or sum(not reference.shifted for reference in self.references) >= _CROWD

    @property
    def has_momenta(self) -> bool:
        """Whether the references tell what a deviation is worth. Not if they only avoid a bound, or have no noise."""
        return (
            bool(self.references)
            and self.references[0].controls.numel() > 0
            and bool(self.references[0].momenta.any() or not self.references[0].controls.any())
        )

    @property
    def is_out_of_reach(self) -> bool:
        """Whether the search for an instanton ran, and failed."""
        return isinstance(self.trouble, ConvergenceError)

    def log_shares(self, eps: float) -> Tensor:
        """The logarithm of the share of the particles that follows each reference."""
        losses = self.references[0].path.new_tensor(
            [reference.loss for reference in self.references], dtype=torch.float64
        )
        return mixture_shares(losses, eps)

    def stacked(self, field: str) -> Tensor:
        """A field of all the references, with the time first and the reference second."""
        return torch.stack([getattr(reference, field) for reference in self.references], 1)

    def require(self, method: str) -> None:
        """Refuse a `method` that needs a guide, if the search for one has failed."""
        if self.trouble is not None and self.push is None:
            raise (ConvergenceError if self.is_out_of_reach else InputError)(
                f"{method} needs an instanton, and none was found. {self.trouble} If the event can happen, pass a "
                'guide or a score of your own, or use method="splitting" or "monte_carlo", which need no gradient.'
            ) from self.trouble


def is_uncovered(deficit: float, excess: float, eps: float) -> bool:
    """Whether a control `x` in the event needs a tilt of its own. It costs `excess` more than the best route.

    Its `deficit` is the least `‖c‖² − x·c` of the routes `c`, and adds `exp((deficit − excess)/ε)` to the variance.
    """
    return excess < _SLIGHT * eps and deficit - max(excess, 0) > EXPLAINED * eps


def mixture_shares(losses: Tensor, eps: float) -> Tensor:
    """The logarithm of the share of the particles that follows each route, from their `losses` in float64."""
    return ((1 - _EVEN_SHARE) * (-losses / eps).softmax(0) + _EVEN_SHARE / len(losses)).log()
