"""What a solve aims at on any one grid: a multiplier or a target."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.solver.descent import Attempt, Failure, Point, Solution
from ldtorch.instantons.solver.losses import Loss, Tilted, sample
from ldtorch.numerics.lockstep import batched
from ldtorch.numerics.rows import Array, Row, Rows, on_host, placed
from ldtorch.rollout.engines.engine import Accuracy, Warm

ROUGH = 1e-2
"""The tolerance of a path whose observable is needed only roughly."""
# The gradient at the beginning of a descent needs fewer digits than rounding allows.
_FIRST_TOLERANCE = 1e-8

Start = tuple[Tensor, Row | None]
"""A control from which to descend, with the engine's warm start for it if there is one."""


@dataclass(frozen=True, eq=False)
class Goal(Rows, ABC):
    """`level` is the multiplier or the target, and `noiseless` the observable with no control; both are `(k,)`."""

    level: Array
    noiseless: Array

    @abstractmethod
    def loss(self, problem: ControlProblem, tolerance: float) -> Loss:
        """What a descent on the grid of `problem` lowers."""

    @abstractmethod
    async def from_rest(
        self, attempt: Attempt, problem: ControlProblem, warm: Row | None, tolerance: float
    ) -> Solution:
        """The minimum that grows out of the noiseless path."""

    @abstractmethod
    async def from_guess(self, attempt: Attempt, problem: ControlProblem, start: Start, tolerance: float) -> Solution:
        """The minimum that a descent from `start` finds."""

    async def from_direction(
        self, attempt: Attempt, problem: ControlProblem, start: Start, tolerance: float
    ) -> Solution:
        """Like `from_guess`, for a control whose length means little."""
        return await self.from_guess(attempt, problem, start, tolerance)

    @abstractmethod
    async def begin(self, attempt: Attempt, problem: ControlProblem, start: Start, tolerance: float) -> Solution:
        """A point near any `start` from which a descent can begin at once. Its loss is infinite if there is none."""

    async def shortcuts(self, solution: Solution, mirrored: bool) -> list[Tensor]:
        """Controls that are seen, at little cost, to beat `solution`."""
        return []

    @property
    @abstractmethod
    def direction(self) -> float:
        """For a scalar observable, the sign of the push that the goal gives it."""

    @abstractmethod
    def linear_loss(self, mean: Array, variance: Array) -> Array:
        """The least loss if a scalar observable were linear in the control, with this mean and variance."""


def observe(problem: ControlProblem, x: Tensor, scale: Array, warm: Warm | None) -> tuple[Array, Warm | None]:
    """The observable, roughly, at multiples of the controls `x`. It is not finite where the path blows up."""
    rolled = problem.evaluate(placed(scale[:, None], x) * x, warm, Accuracy(ROUGH))
    return on_host(rolled.value)[0], rolled.warm


async def first_sample(problem: ControlProblem, start: Start) -> Any:
    """The `Row` of `Samples` at which a descent begins."""
    here = await batched(sample, problem, *start, _FIRST_TOLERANCE)
    if here.cost < np.inf:
        return here
    if here.length:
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


async def unpulled(problem: ControlProblem, here: Point) -> Solution:
    """A sample as a solution that nothing pulls on."""
    loss = Tilted(problem, np.zeros_like(here.value), 0.0)
    return Solution(loss, await batched(loss.at, here))


def brief(values: Array) -> str:
    """A level for a message."""
    return f"{values.item():.6g}" if values.size == 1 else f"({', '.join(f'{v:.4g}' for v in values[:6].tolist())})"
