"""The minimisers of the action, as settings that users pass for `method`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.errors import InputError
from ldtorch.instantons.solver.losses import Iterates, Loss
from ldtorch.numerics.optimise import rowwise
from ldtorch.numerics.optimise.rowwise import Descent, Scaling
from ldtorch.numerics.rows import Array


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """`max_iterations` bounds the iterations from one start on its first grid, and again on the finer ones."""

    max_iterations: int = 3000

    def __post_init__(self) -> None:
        whole_number(self.max_iterations, "max_iterations")

    @abstractmethod
    def descend(self, loss: Loss, points: Iterates, scaling: Scaling) -> Descent:
        """Ever lower points, from `points` on. A method may use `scaling`, near the Hessian's inverse root."""


@dataclass(frozen=True, kw_only=True)
class LBFGS(Method):
    """`torch.optim.LBFGS` with a strong Wolfe line search, keeping `history` pairs of vectors.

    Problems that are solved together run on a row-wise twin of it.
    """

    history: int = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.history, "history")

    def descend(self, loss: Loss, points: Iterates, scaling: Scaling) -> Descent:
        return rowwise.lbfgs(loss, points, self.history, _reach(points), scaling)


@dataclass(frozen=True)
class Brisk(LBFGS):
    """L-BFGS that gives up early on rough ground, where one iteration could take hundreds of rollouts."""

    def descend(self, loss: Loss, points: Iterates, scaling: Scaling) -> Descent:
        return rowwise.lbfgs_twin(loss, points, self.history, 2 * _reach(points), scaling, trials=3)


def _reach(points: Iterates) -> Array:
    return np.where(points.sample.length > 0, points.sample.length / 2, np.inf)


@dataclass(frozen=True)
class ForwardBackward(Method):
    """Relax the control towards `p = σᵀθ`, with θ the adjoint of `λF` (Chernykh and Stepanov, 2001).

    Each sweep goes the share `damping` of the way, and less for as long as that would raise the loss.
    """

    damping: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if positive_number(self.damping, "damping") > 1:
            raise InputError(f"damping must lie in (0, 1], not {self.damping}.")

    def descend(self, loss: Loss, points: Iterates, scaling: Scaling) -> Descent:
        return rowwise.relaxation(loss, points, self.damping)


@dataclass(frozen=True)
class CG(Method):
    """Nonlinear conjugate gradients, which hold only a few vectors."""

    def descend(self, loss: Loss, points: Iterates, scaling: Scaling) -> Descent:
        return rowwise.nonlinear_cg(loss, points)


@dataclass(frozen=True)
class Newton(Method):
    """Truncated Newton steps from products with the Hessian, which is never formed."""

    def descend(self, loss: Loss, points: Iterates, scaling: Scaling) -> Descent:
        return rowwise.newton(loss, points)


METHODS: dict[str, type[Method]] = {"lbfgs": LBFGS, "forward_backward": ForwardBackward, "cg": CG, "newton": Newton}
