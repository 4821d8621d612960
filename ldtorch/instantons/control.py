"""The control as a module, for the user's own training loop."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from ldtorch.binding.arguments import to_tensor
from ldtorch.errors import InputError
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import find_rest, regridded, uniform_problem
from ldtorch.instantons.horizons.infinite import stationary_rest, subdivided
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.numerics.lockstep import run
from ldtorch.problems.complex_calls import paired_problem
from ldtorch.problems.problem import Problem, require_problem
from ldtorch.rollout.choice import Scheme
from ldtorch.rollout.engines.engine import Warm
from ldtorch.rollout.steppers.pieces import control_at

# No refinement follows, so the default grid is this much finer than the coarsest stable one.
_MARGIN = 4
# A whole path is held with its gradient and their temporaries.
_PATH_COPIES = 16


class Rollout:
    """The observable's `value` on a controlled `path` `(steps + 1, *state)`, and the `cost` of the control.

    It unpacks as `(path, value, cost)`. A path that would strain the memory budget is rolled out only when it is read.
    """

    def __init__(self, path: Callable[[], Tensor], value: Tensor, cost: Tensor) -> None:
        self._path, self.value, self.cost = path, value, cost

    @cached_property
    def path(self) -> Tensor:
        return self._path()

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.path, self.value, self.cost))

    def __repr__(self) -> str:
        return f"Rollout(value={self.value.tolist()}, cost={self.cost.item():.7g})"


class Control(nn.Module):
    """The control `p(t)` of a problem as one Parameter, `scaled`, which starts at zero.

    Calling it rolls the path out and returns a `Rollout`, differentiable in `scaled` and in the model's own
    tensors, which are not among its `parameters()`. `scaled` holds a mean and a slope for each step, times `√dt`, so
    the cost is `½‖scaled‖²` and an optimiser's settings need not change with the grid. The grid is the problem's
    `steps`, or else four times the coarsest stable one. A path that blows up gives an infinite cost with a NaN
    gradient, from which the line search of `torch.optim.LBFGS` backs off.

    `engine`, `order` and `memory` are those of `find_instanton`.
    """

    @plain_torch_modes()
    def __init__(self, problem: Problem, *, engine: str = "auto", order: int = 4, memory: float | None = None) -> None:
        super().__init__()
        self.problem = problem = paired_problem(require_problem(problem))
        self.discretisation = _discretise(problem, Scheme(engine=engine, order=order, memory=memory))
        self.scaled = nn.Parameter(self.discretisation.zeros())
        self._warm: Warm | None = None

    @property
    def times(self) -> Tensor:
        """The grid, `(steps + 1,)`."""
        return self._current().times

    @plain_torch_modes()
    def forward(self) -> Rollout:
        problem = self._current()
        tracked = torch.is_grad_enabled() and problem.tracks_tensors()
        system, scaled = problem.system, self.scaled.clone()  # an optimiser may step before the path is read
        path_bytes = (problem.steps + 1) * system.size * scaled.element_size()
        is_light = _PATH_COPIES * path_bytes <= problem.scheme.budget(system, problem.steps)
        keep = None if is_light else [problem.steps]
        cost, value, states, warm, _ = problem.roll_out(scaled, keep, self._warm, track_model=tracked)
        if torch.isfinite(value).all():
            self._warm = warm and warm.doubted()  # the user may change the model before the next call
        else:
            cost, value = math.inf * (1 + scaled.square().sum()), value.detach().nan_to_num(0, 0, 0)

        def path() -> Tensor:
            whole = states if is_light else problem.roll_out(scaled, None, warm, track_model=tracked).states
            path, pairing = system.space.unpack(whole[:, : system.size]), self.problem.model.pairing
            return path if pairing is None else pairing.join(path)

        return Rollout(path, value.reshape(problem.functional.shape), cost)

    @torch.no_grad()
    def values(self) -> Tensor:
        """The control at `times`, `(steps + 1, *noises)`."""
        problem = self._current()
        if problem.steps == 0:
            raise InputError("This model has no control in time. Its control is `scaled` itself.")
        pieces = problem.split(self.scaled)[1]
        before, after = control_at(pieces, 1.0), control_at(pieces, 0.5 * problem.system.is_discrete)
        u = torch.cat([after[:1], (before[:-1] + after[1:]) / 2, before[-1:]])
        u = torch.cat([after, 0 * after[:1]]) if problem.system.is_discrete else u
        path = problem.roll_out(self.scaled, None, self._warm).states[:, : problem.system.size]
        return problem.system.noise.unpack(problem.times, path, u)

    def _current(self) -> ControlProblem:
        """The discretisation, rebuilt if `.to()` has moved the Parameter."""
        old = self.discretisation
        if (old.times.dtype, old.times.device) != (self.scaled.dtype, self.scaled.device):
            start = self.problem.start
            if not old.system.initial.inputs or isinstance(start, Tensor):  # a random start follows this module instead
                start = to_tensor(old.system.space.unpack(old.system.start), self.scaled)
            bound = replace(self.problem, start=start).bind(modules=[self])
            self.discretisation, self._warm = ControlProblem(bound, old.scheme, old.times.to(self.scaled)), None
        return self.discretisation

    def extra_repr(self) -> str:
        return f"steps={self.discretisation.steps}, engine={self.discretisation.engine.name!r}"


def _discretise(problem: Problem, scheme: Scheme) -> ControlProblem:
    bound = problem.bind()
    if bound.functional.avoid is not None:
        raise InputError("A Control cannot stop at avoid. Observe TimeMaximum(reach), and penalise avoid in your loss.")
    if bound.horizon == math.inf:
        coarsest = stationary_rest(bound, scheme).problem
        return subdivided(coarsest, bound.steps or _MARGIN * coarsest.steps)
    blank = uniform_problem(bound, scheme, 0)
    return regridded(blank, bound.steps or _MARGIN * run(find_rest(blank)).problem.steps) if bound.horizon else blank
