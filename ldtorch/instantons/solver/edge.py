"""Targets at the edge of a jump process's range, such as extinction, where the reactions that lead there die out.

Near the edge the tilt grows without bound in a last thin layer of time. So the grid is graded towards the end, the
target is approached by a ladder of levels, and the action on the edge itself is the limit of theirs.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, softplus

from ldtorch.errors import ConvergenceError
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.grids import Rest
from ldtorch.instantons.result import Instanton
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on, linearise, with_gradient_of
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.lockstep import Job, batched
from ldtorch.numerics.rows import Array, dot, on_host, placed
from ldtorch.rollout.choice import Scheme
from ldtorch.rollout.steppers.stepper import Integrand, RungeKutta, Stepper

# A level is near the edge when the flux towards it is below this share of that on the noiseless path.
_NEAR = 0.02
# The ladder begins this share of the way short of the level, and each rung leaves 1/_RUNG_RATIO of the last gap.
_FIRST_GAP, _RUNG_RATIO, _RUNGS = 0.09, 3.0, 12
# The multiplier grows as ln δ once its last two increments agree to the first share, and pass the second of itself.
_SAME_STEP, _LEAST_STEP = 0.25, 0.03
_SPREAD_POINTS, _PROJECTIONS = 6, 8
# Species are supplied in these multiples of the way to the level.
_SUPPLIES = (0.25, 0.5, 0.7, 1.0, 2.0, 4.0)
# An observable counts as linear if its gradient is the same at points this many times the problem's size away.
_FAR = 100.0


@dataclass(frozen=True)
class Edge:
    """How a `level` lies against the edge: `flux` is the share left there, zero on the edge and negative beyond it."""

    level: Tensor
    noiseless: Tensor
    flux: float
    has_deadline: bool

    def short_by(self, gap: float) -> Tensor:
        """The level that leaves this share of the way from the noiseless value."""
        return torch.lerp(self.level.detach(), self.noiseless, gap)

    def inside(self, margin: float) -> Tensor:
        """A level about `margin` short of this one that an even grid can reach, for a guide that need not be exact."""
        if self.flux < 0:
            raise ConvergenceError(self.refusal)
        return self.short_by(min(max(margin / float((self.level - self.noiseless).abs()), _NEAR), 0.5))

    @property
    def refusal(self) -> str:
        """Why a level beyond the edge has no instanton."""
        return (
            f"The value {float(self.level.detach()):g} is out of reach: no reaction leads there, or all that do have "
            "died out before it, as at extinction. Ask for a value that the observable can take."
        )

    def gaps(self) -> Iterator[float]:
        """The rungs of the ladder."""
        gaps = (_FIRST_GAP / _RUNG_RATIO**rung for rung in range(_RUNGS))
        return (gap for gap in gaps if gap > self.flux)


async def find_edge(rest: Rest, level: Tensor) -> Edge | None:
    """The edge, if the reactions that move the observable towards `level` die out all along that level."""
    problem, value = rest.problem, np.array(level.tolist())
    if not isinstance(problem.system.noise, JumpProcess) or problem.functional.rate is not None or len(value) != 1:
        return None
    usual, flux = await batched(_fluxes, problem, rest.state, rest.value, value, 0.0)
    if usual > 0 and not flux < _NEAR * usual:
        return None
    noiseless, rounding = placed(rest.value, level), torch.finfo(level.dtype).eps ** 0.75
    if not usual > 0:
        return _one_way_edge(problem, noiseless, level)
    if (flux := float(flux / usual)) <= rounding:
        is_on_it = flux > -rounding and (await batched(_fluxes, problem, rest.state, rest.value, value, 1e-3))[1] > 0
        flux = 0.0 if is_on_it else -1.0
    return Edge(level, noiseless, flux, problem.bound.horizon < math.inf)


def _fluxes(problem: ControlProblem, rest: Tensor, noiseless: Array, level: Array, gap: Array) -> tuple[Array, ...]:
    """The flux of the reactions that lead towards `level`: at `rest`, and at most a share `gap` short of it.

    Points get there along the push of those reactions. That may use up a species which other reactions could supply,
    so points with more of every species, or of those observed, are tried too. It is NaN if a point does not arrive.
    """
    system, t = problem.system, problem.times.flatten()[-1]
    assert isinstance(system.noise, JumpProcess)
    jumps, way = system.noise.jumps, placed(level - noiseless, rest)
    value = placed(level + gap[:, None] * (noiseless - level), rest)[:, None]

    def observed(x: Tensor) -> tuple[Tensor, Tensor]:
        values, (gradients,) = linearise(lambda x: problem.functional.at(t, x), x.flatten(0, -2), outputs=1)
        return values.reshape(*x.shape[:-1], 1), gradients.reshape(x.shape)

    def on_level(x: Tensor) -> tuple[Tensor, Tensor]:
        for _ in range(_PROJECTIONS):
            values, gradients = observed(x)
            x = x + (value - values) / dot(gradients, push)[..., None] * push
        return x, (problem.functional.at(t, x) - value)[..., 0].abs() <= 1e-5 * way.abs()

    normal, rates = observed(rest)[1], system.noise.rates(t, rest)
    gains = normal @ jumps.T * way.sign()
    push, forward = ((rates * gains) @ jumps)[:, None], gains.clamp(min=0)
    # One point on the level, and a few more around it: a species that merely runs short at one of them is no edge.
    reach = 0.1 * push.norm(dim=2) * way.abs() / dot(rates, gains.square())[:, None] / len(jumps) ** 0.5
    offsets = fixed_normals((_SPREAD_POINTS, len(jumps)), rest) @ jumps
    landed, arrived = on_level(rest[:, None] + reach[..., None] * torch.cat([0 * offsets[:1], offsets, -offsets]))
    directions = torch.stack([normal, torch.ones_like(normal)], 1) @ (torch.linalg.pinv(jumps) @ jumps)  # keeps totals
    moves = (landed[:, :1] - rest[:, None]).norm(dim=2, keepdim=True) * normalize(directions, dim=2)
    supplied, counts = on_level(rest[:, None] + torch.cat([supply * moves for supply in _SUPPLIES], 1))
    counts = torch.cat([arrived, counts & system.flow.admissible(t, supplied)], 1)
    fluxes = dot(system.noise.rates(t, torch.cat([landed, supplied], 1)), forward[:, None]).where(counts, -math.inf)
    return tuple(on_host(dot(rates, forward), fluxes.amax(1).where(arrived.all(1), math.nan)))


def _one_way_edge(problem: ControlProblem, noiseless: Tensor, level: Tensor) -> Edge | None:
    """The edge of a linear observable that no reaction moves towards `level`. It is the value at the start."""
    system, functional, t = problem.system, problem.functional, problem.times[-1]
    assert isinstance(system.noise, JumpProcess)
    start = problem.launch(problem.zeros()[: system.initial.inputs])[0][: system.size].detach()
    way, rounding = level.detach() - noiseless, torch.finfo(level.dtype).eps ** 0.75
    offsets = fixed_normals((_SPREAD_POINTS, system.size), start) * _FAR * (1 + start.abs() + way.abs())
    points = start + torch.cat([torch.zeros_like(offsets[:1]), offsets, -offsets])
    values, (gradients,) = linearise(lambda x: functional.at(t, x), points, outputs=1)
    gains = way.sign() * system.noise.jumps @ gradients[0, 0]
    if not (functional.is_final and way.any() and (gradients == gradients[0]).all() and gradients.any()):
        return None
    room = float(way.sign() * (values[0] - level.detach())) / float(way.abs() + level.detach().abs())
    if room > rounding or (gains > rounding * gradients.abs().max()).any():
        return None
    is_beyond = room < -rounding
    # With no reaction that moves it either way, a level at the start's value is met already.
    return Edge(level, noiseless, -float(is_beyond), True) if is_beyond or gains.any() else None


async def reach_edge(solve: Callable[[Tensor, Instanton | None], Job[Instanton]], edge: Edge, rtol: float) -> Instanton:
    """The instanton at a level near the edge or on it. `solve(level, guess)` raises `ConvergenceError` if it fails."""
    rungs: list[Instanton] = []
    best = None
    for gap in edge.gaps():
        try:
            rungs.append(await solve(edge.short_by(gap), rungs[-1] if rungs else None))
        except ConvergenceError:
            if best is None:
                raise
            break
        if edge.flux == 0 and len(rungs) > 2:
            with autograd_on():
                best = _on_edge(edge, *rungs[-3:])
            if best.action_error <= rtol * best.action:
                return best
    if best is None:
        return await solve(edge.level, rungs[-1])
    raise ConvergenceError(
        "The target lies on the edge of the model's range, where the action is known only to "
        f"{float(best.action_error / best.action.detach()):.1e}, short of rtol = {rtol:g}. Raise rtol, ask for a "
        "target a little inside, or for a long horizon use ld.find_transition.",
        replace(best, converged=False),
    )


def _on_edge(edge: Edge, far: Instanton, middle: Instanton, near: Instanton) -> Instanton:
    """The last of three rungs, with the limit of their actions and of their gradients."""
    limit = _limit(edge, middle, near)
    change = abs(limit - _limit(edge, far, middle))
    # What a rung leaves falls with the cube of its gap, so the change is many times the remaining error.
    error = change / _RUNG_RATIO**2
    first, second = (float(b.multiplier - a.multiplier) for a, b in ((far, middle), (middle, near)))
    is_logarithmic = (
        abs(second - first) < _SAME_STEP * abs(second) and abs(second) > _LEAST_STEP * near.multiplier.abs()
    )
    if edge.has_deadline and not is_logarithmic:
        # The final rush has yet to show in the multiplier. It adds κ/δ to these rungs, and about 2√(κλ) on the edge.
        unseen = max(change, float(near.action_error) / 10)
        error = max(error, 2 * math.sqrt(unseen * abs(limit - float(near.action.detach()))))
    # These weights cancel δ and δ ln δ on a geometric ladder.
    surrogate = (far.action - 2 * _RUNG_RATIO * middle.action + _RUNG_RATIO**2 * near.action) / (_RUNG_RATIO - 1) ** 2
    action = with_gradient_of(surrogate.new_tensor(limit), surrogate)
    return replace(near, action=action, action_error=near.action_error + error, alternatives=())


def _limit(edge: Edge, far: Instanton, near: Instanton) -> float:
    """`I(0)` of the `I(δ) = I(0) + a δ ln δ + b δ + c δ²` with the actions and slopes of two rungs."""
    unit = float(near.value.detach().reshape(-1) - edge.level.detach())
    rows, values = [], []
    for rung in (far, near):
        gap = float(rung.value.detach().reshape(-1) - edge.level.detach()) / unit
        rows += [[1, gap * math.log(gap), gap, gap**2], [0, math.log(gap) + 1, 1, 2 * gap]]
        values += [float(rung.action.detach()), float(rung.multiplier.detach()) * unit]
    matrix, known = (torch.tensor(numbers, dtype=torch.float64, device="cpu") for numbers in (rows, values))
    return float(torch.linalg.solve(matrix, known)[0])


class _GradedRungeKutta(RungeKutta):
    def grid(self, horizon: float, steps: int) -> Tensor:
        """Half the steps are even, and the others shrink geometrically towards the end."""
        start = self.system.start
        folds = -0.4 * math.log(torch.finfo(start.dtype).eps)  # the shortest step stays well above rounding
        remaining = softplus(torch.linspace(folds, -folds, steps + 1, dtype=start.dtype, device=start.device))
        remaining = remaining - remaining[-1]
        return horizon * (1 - remaining / remaining[0])


class _Graded(Scheme):
    def stepper(self, system: System, integrand: Integrand | None = None, integrals: int = 0) -> Stepper:
        return _GradedRungeKutta(system, integrand, integrals)


def graded(scheme: Scheme) -> Scheme:
    """`scheme` on a grid that resolves a thin layer at the final time."""
    return _Graded(**{field.name: getattr(scheme, field.name) for field in fields(Scheme)})
