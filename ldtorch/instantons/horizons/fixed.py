"""How a solve lays out its times. Here, over a fixed horizon."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import Rest, regridded
from ldtorch.instantons.solver.descent import Attempt, Solution
from ldtorch.instantons.solver.goals import Goal
from ldtorch.numerics.lockstep import batched


@dataclass(frozen=True)
class Horizon:
    """Solves for one goal on grids of any size. Subclasses move the grid too: that of `rest` is where they begin."""

    attempt: Attempt
    goal: Goal
    rest: Rest

    def for_start(self, name: str, *, is_warm: bool = False, holds_route: bool = True) -> Self:
        """The same for another start, with an `Attempt` of its own."""
        return replace(self, attempt=replace(self.attempt, name=name, is_warm=is_warm, holds_route=holds_route))

    def regrid(self, problem: ControlProblem, steps: int) -> ControlProblem:
        """The same span of time in another number of steps."""
        return problem if steps == problem.steps else regridded(problem, steps, problem.end)

    def for_guess(self, times: Tensor, steps: int) -> ControlProblem:
        """A grid for a guess that was given on `times`. Their ends will be aligned."""
        return self.regrid(self.rest.problem, steps)

    async def from_rest(self, steps: int, tolerance: float) -> Solution:
        """The minimum that grows out of the noiseless path."""
        problem = self.regrid(self.rest.problem, steps)
        warm = self.rest.warm if problem is self.rest.problem else None
        return await self.settle(await self.goal.from_rest(self.attempt, problem, warm, tolerance))

    def whole(self, solution: Solution) -> ControlProblem:
        """A grid for controls that take any route to the goal, as fine as that of `solution`."""
        return solution.problem

    async def from_route(self, route: Solution, grid: ControlProblem, steps: int, tolerance: float) -> Solution:
        """The minimum near `route`, which lies on a part of the `whole` `grid`."""
        return await self.settle(await self.carry(route, self.regrid(grid, steps), tolerance))

    async def refine(self, solution: Solution, steps: int, tolerance: float) -> Solution:
        """The same minimum on another number of steps."""
        return await self.carry(solution, self.regrid(solution.problem, steps), tolerance)

    async def carry(self, solution: Solution, problem: ControlProblem, tolerance: float) -> Solution:
        """The same minimum on the grid of `problem`."""
        start = solution.control
        if problem.times is not solution.problem.times:
            start = await batched(problem.adopt, solution.problem, *start)
        return await self.goal.from_guess(self.attempt, problem, start, tolerance)

    async def settle(self, solution: Solution) -> Solution:
        """Fit the grid to the solution."""
        return solution
