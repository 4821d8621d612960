"""The ways to push particles along an instanton."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.sampling.bookmark import Bookmark
from ldtorch.sampling.recomputed import Replanning
from ldtorch.sampling.sampler import Task
from ldtorch.sampling.steering import Steering
from ldtorch.sampling.swarm import Tilt

TILTS = ("auto", "control", "momentum", "path", "feedback", "recomputed")


def choose_tilt(task: Task, name: str, recomputations: int = 1) -> Tilt | None:
    """The tilt of this `name`, or the user's own. None when the event is too common to need one."""
    guide, system = task.guide, task.chain.system
    if guide.push is not None:
        return UserTilt(task, guide.push)
    guide.require("Importance sampling")
    if not guide.courses:
        return None
    if name in ("path", "feedback", "recomputed") and not isinstance(system.noise, GaussianNoise):
        raise InputError(f'The tilt "{name}" needs Gaussian noise. Use "control", which tilts by the instanton alone.')
    if name == "auto":
        name = "feedback" if isinstance(system.noise, GaussianNoise) and not guide.is_timeless else "control"
    # Where the noise is additive, or the tilt acts on rates, σ(x)ᵀθ does not depend on the state.
    is_fixed = name == "momentum" and (system.noise.additive or not isinstance(system.noise, GaussianNoise))
    if name == "control" or is_fixed or not guide.has_momenta:
        return OpenLoop(task)
    if name == "feedback":
        return ClosedLoop(task, [Steering(task, course) for course in guide.courses], cost=1.0)
    if name == "recomputed":
        laws = [Replanning(task, course, recomputations) for course in guide.courses]
        return ClosedLoop(task, laws, cost=5.0 * recomputations, stored=Replanning.numbers_stored(task))
    return (MomentumTilt if name == "momentum" else PathTilt)(task)


class UserTilt(Tilt):
    """The user's `v(t, x)`."""

    def __init__(self, task: Task, push: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.times, self.push = task.times, push
        self.log_shares = task.times.new_zeros(1, dtype=torch.float64)

    def at(self, step: int, particles: Tensor) -> Tensor:
        return self.push(self.times[step], particles)[None]


class OpenLoop(Tilt):
    """Each course's own control, whatever the state."""

    def __init__(self, task: Task) -> None:
        chain, guide = task.chain, task.guide
        self.task, self.log_shares = task, guide.log_shares(chain.eps)
        if chain.system.initial.inputs:
            self.inputs = torch.stack([chain.input_tilt_of(course.inputs) for course in guide.courses])
        self.states, controls = guide.stacked("path")[..., : chain.size], guide.stacked("controls")
        midway = task.times[:-1, None] + task.dt / 2, (self.states[:-1] + self.states[1:]) / 2
        tilts = chain.tilt_of(*midway, controls) if task.steps else controls
        self.tilts = tilts[:, :, None]

    def at(self, step: int, particles: Tensor) -> Tensor:
        return self.tilts[step]


class ClosedLoop(OpenLoop):
    """For each course, a law that gives the control `(count, m)` from the step and the particles."""

    def __init__(
        self, task: Task, laws: Sequence[Callable[[int, Tensor], Tensor]], cost: float, stored: int = 0
    ) -> None:
        super().__init__(task)
        self.laws, self.cost, self.stored = laws, cost, stored * len(laws)

    def at(self, step: int, particles: Tensor) -> Tensor:
        controls = [law(step, particles) for law in self.laws]
        return controls[0][None] if len(controls) == 1 else torch.stack(controls)

    def keep_in(self, bookmark: Bookmark) -> None:
        for number, law in enumerate(self.laws if self.stored else ()):
            bookmark.keep(f"law {number}", law, "plan")


class MomentumTilt(OpenLoop):
    """`σ(x)ᵀθ(t)`. It is written as a change to the control, so that it is exact on the instanton in any scheme."""

    cost = 0.6

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.momenta = task.guide.stacked("momenta")[1:, :, : task.chain.size]
        on_course = task.chain.system.optimal_control(task.times[:-1, None], self.states[:-1], self.momenta)
        self.tilts = self.tilts - on_course[:, :, None]

    def at(self, step: int, particles: Tensor) -> Tensor:
        chain = self.task.chain
        x, theta = torch.broadcast_tensors(particles[:, : chain.size], self.momenta[step, :, None])
        return self.tilts[step] + chain.system.optimal_control(self.task.times[step], x, theta)


class PathTilt(OpenLoop):
    """`σ(x)⁻¹(φ̇ − b(x))`: particles move as the instanton does, plus noise."""

    cost = 3.0

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        system, t = task.chain.system, task.times[:-1, None]
        self.velocities = system.velocity(t, self.states[:-1], self.tilts[:, :, 0])
        self.ends = task.times.new_tensor([course.end for course in task.guide.courses])[:, None, None]
        self.units = torch.eye(system.controls, dtype=t.dtype, device=t.device)
        middle = task.steps // 2
        sigma = self._sigma(task.times[middle], self.states[middle, :1])[0]
        rank = torch.linalg.matrix_rank((sigma / sigma.norm(dim=1, keepdim=True)).nan_to_num())
        if system.flow.stiff is not None or system.controls != system.size or rank < system.size:
            raise InputError(
                'The tilt "path" needs a square, invertible σ and a drift that is not stiff. Use "feedback".'
            )

    def _sigma(self, t: Tensor, x: Tensor) -> Tensor:
        units = self.units[:, None].expand(-1, len(x), -1)
        return self.task.chain.system.noise.push(t, x.expand(len(units), -1, -1), units).permute(1, 2, 0)

    def at(self, step: int, particles: Tensor) -> Tensor:
        t, x = self.task.times[step], particles[:, : self.task.chain.size]
        lacking = self.velocities[step, :, None] - self.task.chain.system.drift(t, x)
        tilts = torch.linalg.solve_ex(self._sigma(t, x), lacking.permute(1, 2, 0))[0].permute(2, 0, 1)
        return tilts * (step < self.ends)
