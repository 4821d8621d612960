"""What a solve aims at on any one grid: a multiplier or a target."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.descent import Failure, Search, Solution
from ldtorch.instantons.solver.losses import Sample, Tilted, sample

# The gradient at the beginning of a descent needs fewer digits than rounding allows.
_FIRST_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Goal(ABC):
    """`level` is the multiplier or the target, and `noiseless` the observable with no control; both are `(k,)`."""

    level: Tensor
    noiseless: Tensor

    @abstractmethod
    def from_rest(self, search: Search, problem: ControlProblem, tolerance: float) -> Solution:
        """The minimum that grows out of the noiseless path."""

    @abstractmethod
    def from_guess(self, search: Search, problem: ControlProblem, x: Tensor, tolerance: float) -> Solution:
        """The minimum that a descent from the control `x` finds."""

    def from_direction(self, search: Search, problem: ControlProblem, x: Tensor, tolerance: float) -> Solution:
        """Like `from_guess`, for a control whose length means little."""
        return self.from_guess(search, problem, x, tolerance)

    def from_route(self, search: Search, problem: ControlProblem, x: Tensor, tolerance: float) -> Solution:
        """Like `from_guess`, for a scout's control, which may be too long but not much too short."""
        return self.from_guess(search, problem, x, tolerance)

    def shortcuts(self, solution: Solution, mirrored: bool) -> list[Tensor]:
        """Controls that are seen, at little cost, to beat `solution`."""
        return []

    @abstractmethod
    def is_far_from_linear(self, solution: Solution) -> bool:
        """Whether `solution` itself suggests lower minima where following it from rest would not lead."""

    def is_surprised(self, known: Tensor, controls: Tensor, values: Tensor) -> bool:
        """Whether any of `controls` gets much further, by its scalar observable, than its likeness to `known` says."""
        return False

    def reach(self, known: Tensor) -> float:
        """The length of control around which to look for a rival of the minimiser `known`."""
        return float(known.norm())

    @abstractmethod
    def scores(self, best: Solution | None, lengths: Tensor, values: Tensor) -> Tensor:
        """Ranks controls of these lengths and scalar observables as rivals of `best`, the strongest lowest."""

    def promising(self, best: Solution | None) -> float:
        """The score below which a control is worth a descent."""
        return -math.inf if best is None else best.point.loss

    @property
    @abstractmethod
    def direction(self) -> float:
        """For a scalar observable, the sign of the push that the goal gives it."""

    @abstractmethod
    def linear_loss(self, mean: Tensor, variance: Tensor) -> Tensor:
        """The least loss if a scalar observable were linear in the control, with this mean and variance."""


def first_sample(problem: ControlProblem, x: Tensor) -> Sample:
    """The sample at which a descent begins."""
    if (here := sample(problem, x, tolerance=_FIRST_TOLERANCE)) is not None:
        return here
    if x.any():
        raise Failure(
            f"The path blows up, or leaves the domain of the model's functions, on a grid of {problem.steps} steps. "
            "Use more steps, a smaller guess or a nearer target.",
            None,
        )
    raise Failure(
        "The observable has no finite value or gradient on the noiseless path. Look for a root, a norm or a "
        "logarithm taken at zero, and observe a smooth function instead, such as the squared norm. If the drift is "
        "stiff, use more steps.",
        None,
    )


def at_rest(problem: ControlProblem, here: Sample) -> Solution:
    """A sample as a solution that nothing pulls on."""
    loss = Tilted(problem, 0 * here.value, 0.0)
    return Solution(loss, loss.at(here))


def brief(values: Tensor) -> str:
    """A level for a message."""
    return f"{values.item():.6g}" if values.numel() == 1 else f"({', '.join(f'{v:.4g}' for v in values[:6].tolist())})"
