"""The tilts `v` that push particles along an instanton `(φ, θ)` (Grafke and Vanden-Eijnden, 2019)."""

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.numerics.replay import Index, entry
from ldtorch.sampling.guides.feedback import FeedbackLaw
from ldtorch.sampling.guides.recomputed import renewals, replanned
from ldtorch.sampling.guides.task import Task
from ldtorch.sampling.smc.particles import Particles

TILTS = ("auto", "control", "momentum", "path", "feedback", "recomputed")
# What backprop holds for each step, in copies of a particle and its control.
_GRAPH_COPIES = 12


class Tilt:
    """A mixture of `J` ways to push particles. Each particle follows one of them for its whole path."""

    log_shares: Tensor
    """The logarithm of the share of the particles that follow each, `(J,)` in float64."""
    inputs: Tensor | None = None
    """The tilts of the model's random inputs, `(J, inputs)`."""
    cost: float = 0.2
    """What each of the `J` adds to the cost of a step, as a share of a plain one."""
    stored: int = 0
    """How many numbers it holds for each particle."""
    is_static = True
    """Whether every step runs the same operations, with no wait."""

    def at(self, step: Index, rows: Tensor) -> Tensor:
        """The tilts `(J, count or 1, tilts)` over a step. By default there are only those of the `inputs`."""
        return rows.new_zeros(len(self.log_shares), 1, 0)

    def renewed(self, step: Index, particles: Particles) -> tuple[Tensor, dict[str, Tensor]]:
        """The same, and what the particles must carry for the later steps."""
        return self.at(step, particles.rows), {}


def choose_tilt(task: Task, name: str, recomputations: int = 1) -> Tilt | None:
    """The tilt of this `name`, or the user's own. None when the event is too common to need one."""
    guide, system = task.guide, task.kernel.system
    if guide.push is not None:
        return UserTilt(task)
    guide.require("Importance sampling")
    if not guide.references:
        return None
    if name in ("path", "feedback", "recomputed") and not isinstance(system.noise, GaussianNoise):
        raise InputError(f'The tilt "{name}" needs Gaussian noise. Use "control", which tilts by the instanton alone.')
    if name == "auto":
        name = "feedback" if isinstance(system.noise, GaussianNoise) and not guide.is_timeless else "control"
    # Where the noise is additive, or the tilt acts on rates, σ(x)ᵀθ does not depend on the state.
    is_fixed = name == "momentum" and (system.noise.additive or not isinstance(system.noise, GaussianNoise))
    if name == "control" or is_fixed or not guide.has_momenta:
        return OpenLoop(task)
    if name == "recomputed":
        return RecomputedTilt(task, recomputations)
    return {"feedback": FeedbackTilt, "momentum": MomentumTilt, "path": PathTilt}[name](task)


class UserTilt(Tilt):
    """The user's `v(t, x)`."""

    def __init__(self, task: Task) -> None:
        self.task, self.log_shares = task, task.times.new_zeros(1, dtype=torch.float64)

    def at(self, step: Index, rows: Tensor) -> Tensor:
        assert self.task.guide.push is not None
        return self.task.guide.push(entry(self.task.times, step), rows)[None]


class OpenLoop(Tilt):
    """Each reference's own control, whatever the state."""

    def __init__(self, task: Task) -> None:
        kernel, guide = task.kernel, task.guide
        self.task, self.log_shares = task, guide.log_shares(kernel.eps)
        if kernel.system.initial.inputs:
            self.inputs = torch.stack([kernel.input_tilt_of(reference.inputs) for reference in guide.references])
        self.states, controls = guide.stacked("path")[..., : kernel.size], guide.stacked("controls")
        midway = task.times[:-1, None] + task.dt / 2, (self.states[:-1] + self.states[1:]) / 2
        tilts = kernel.tilt_of(*midway, controls) if task.steps else controls
        self.tilts = tilts[:, :, None]

    def at(self, step: Index, rows: Tensor) -> Tensor:
        return entry(self.tilts, step)


class FeedbackTilt(OpenLoop):
    """The feedback law around each reference."""

    cost = 1.0

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.laws = [FeedbackLaw(task, reference) for reference in task.guide.references]

    def at(self, step: Index, rows: Tensor) -> Tensor:
        controls = [law(step, rows) for law in self.laws]
        return controls[0][None] if len(controls) == 1 else torch.stack(controls)


class RecomputedTilt(OpenLoop):
    """Each particle carries `plans` `(steps, J, m)` of its own, which are solved for again so many `times`."""

    is_static = False

    def __init__(self, task: Task, times: int) -> None:
        super().__init__(task)
        self.renewals, self.cost = [renewals(reference, times) for reference in task.guide.references], 5.0 * times
        self.stored = _GRAPH_COPIES * len(self.renewals) * task.steps * (task.kernel.width + self.tilts.shape[-1])

    def renewed(self, step: Index, particles: Particles) -> tuple[Tensor, dict[str, Tensor]]:
        assert isinstance(step, int)
        plans = particles.carried["plans"].movedim(0, 2) if step else self.tilts.repeat(1, 1, len(particles), 1)
        for index, reference in enumerate(self.task.guide.references):
            if step in self.renewals[index]:
                ahead = plans[step : reference.end, index]
                ahead.copy_(replanned(self.task, reference, step, particles.rows, ahead))
        return plans[step], {"plans": plans.movedim(2, 0)}


class MomentumTilt(OpenLoop):
    """`σ(x)ᵀθ(t)`. It is written as a change to the control, so that it is exact on the instanton in any scheme."""

    cost = 0.6

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.momenta = task.guide.stacked("momenta")[1:, :, : task.kernel.size]
        on_path = task.kernel.system.optimal_control(task.times[:-1, None], self.states[:-1], self.momenta)
        self.tilts = self.tilts - on_path[:, :, None]

    def at(self, step: Index, rows: Tensor) -> Tensor:
        kernel = self.task.kernel
        x, theta = torch.broadcast_tensors(rows[:, : kernel.size], entry(self.momenta, step)[:, None])
        return entry(self.tilts, step) + kernel.system.optimal_control(entry(self.task.times, step), x, theta)


class PathTilt(OpenLoop):
    """`σ(x)⁻¹(φ̇ − b(x))`: particles move as the instanton does, plus noise."""

    cost, is_static = 3.0, False  # a batch of linear solves may wait

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        system, t = task.kernel.system, task.times[:-1, None]
        self.velocities = system.velocity(t, self.states[:-1], self.tilts[:, :, 0])
        self.ends = task.times.new_tensor([reference.end for reference in task.guide.references])[:, None, None]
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
        return self.task.kernel.system.noise.push(t, x.expand(len(units), -1, -1), units).permute(1, 2, 0)

    def at(self, step: Index, rows: Tensor) -> Tensor:
        t, x = entry(self.task.times, step), rows[:, : self.task.kernel.size]
        lacking = entry(self.velocities, step)[:, None] - self.task.kernel.system.drift(t, x)
        tilts = torch.linalg.solve_ex(self._sigma(t, x), lacking.permute(1, 2, 0))[0].permute(2, 0, 1)
        return tilts * (step < self.ends)
