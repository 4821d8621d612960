"""The minimisers of the action, as settings that users pass for `method`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.errors import InputError
from ldtorch.instantons.solver.losses import Iterate, Loss
from ldtorch.numerics.linear.krylov import Operator
from ldtorch.numerics.optimise import descent


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """`max_iterations` bounds the iterations from one start on its first grid, and again on the finer ones."""

    max_iterations: int = 3000

    def __post_init__(self) -> None:
        whole_number(self.max_iterations, "max_iterations")

    @abstractmethod
    def descend(self, loss: Loss, point: Iterate, scaling: Operator) -> Iterator[Iterate]:
        """Ever lower points, from `point` on. A method may use `scaling`, an estimate of the Hessian's inverse root."""


@dataclass(frozen=True, kw_only=True)
class LBFGS(Method):
    """`torch.optim.LBFGS` with a strong Wolfe line search, keeping `history` pairs of vectors."""

    history: int = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.history, "history")

    def descend(self, loss: Loss, point: Iterate, scaling: Operator) -> Iterator[Iterate]:
        return descent.lbfgs(
            loss, point, self.history, reach=float(point.x.norm()) / 2 or float("inf"), scaling=scaling
        )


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

    def descend(self, loss: Loss, point: Iterate, scaling: Operator) -> Iterator[Iterate]:
        return descent.relaxation(loss, point, self.damping)


@dataclass(frozen=True)
class CG(Method):
    """Nonlinear conjugate gradients, which hold only a few vectors."""

    def descend(self, loss: Loss, point: Iterate, scaling: Operator) -> Iterator[Iterate]:
        return descent.nonlinear_cg(loss, point)


@dataclass(frozen=True)
class Newton(Method):
    """Truncated Newton steps from products with the Hessian, which is never formed."""

    def descend(self, loss: Loss, point: Iterate, scaling: Operator) -> Iterator[Iterate]:
        return descent.newton(loss, point)


METHODS: dict[str, type[Method]] = {"lbfgs": LBFGS, "forward_backward": ForwardBackward, "cg": CG, "newton": Newton}
