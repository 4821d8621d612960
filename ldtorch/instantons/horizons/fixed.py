"""How a solve lays out its times. Here, over a fixed horizon."""

from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import uniform_problem
from ldtorch.instantons.solver.descent import Search, Solution
from ldtorch.instantons.solver.goals import Goal


class Horizon:
    """Solves for one goal on grids of any size. Subclasses move the grid too: `coarsest` is only where they begin."""

    def __init__(self, search: Search, goal: Goal, coarsest: ControlProblem) -> None:
        self.search, self.goal, self.coarsest = search, goal, coarsest

    def regrid(self, problem: ControlProblem, steps: int) -> ControlProblem:
        """The same span of time in another number of steps."""
        if steps == problem.steps:
            return problem
        return uniform_problem(problem.bound, problem.scheme, steps, float(problem.times[-1]))

    def for_guess(self, times: Tensor, steps: int) -> tuple[ControlProblem, Tensor]:
        """A grid for a guess that was given on `times`, and those times as they lie on it: with the ends aligned."""
        problem = self.regrid(self.coarsest, steps)
        return problem, times + (problem.times[-1] - times[-1])

    def from_rest(self, steps: int, tolerance: float) -> Solution:
        """The minimum that grows out of the noiseless path."""
        return self.settle(self.goal.from_rest(self.search, self.regrid(self.coarsest, steps), tolerance))

    def whole(self, solution: Solution) -> ControlProblem:
        """A grid for controls that take any route to the goal, as fine as that of `solution`."""
        return solution.problem

    def from_route(self, problem: ControlProblem, x: Tensor, tolerance: float) -> Solution:
        """The minimum near `x`, a control on a `whole` grid."""
        return self.goal.from_route(self.search, problem, x, tolerance)

    def refine(self, solution: Solution, steps: int, tolerance: float) -> Solution:
        """The same minimum on another number of steps."""
        return self.carry(solution, self.regrid(solution.problem, steps), tolerance)

    def carry(self, solution: Solution, problem: ControlProblem, tolerance: float) -> Solution:
        """The same minimum on the grid of `problem`."""
        solution.rewind()
        return self.goal.from_guess(self.search, problem, problem.adopt(solution.problem, solution.point.x), tolerance)

    def settle(self, solution: Solution) -> Solution:
        """Fit the grid to the solution."""
        return solution
