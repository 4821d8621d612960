"""`scgf`: the scaled cumulant generating function of a long-time average, by cloning."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor, positive_number, whole_number
from ldtorch.binding.batching import takes_time
from ldtorch.errors import AccuracyWarning, InputError
from ldtorch.models.model import Model, require_model
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.parts.jumps import refuse_events
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.problems.observables import TimeIntegral
from ldtorch.problems.problem import BoundProblem, Problem, trail_of
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import together
from ldtorch.runtime.storage import PathLike
from ldtorch.sampling.kernels.choice import choose_kernel
from ldtorch.sampling.kernels.kernel import MarkovKernel
from ldtorch.sampling.kernels.steps import own_steps, resolving_step
from ldtorch.sampling.scgf.growth import Growing
from ldtorch.sampling.scgf.guesses import default_start
from ldtorch.sampling.scgf.pilot import GrowthPilot, Plan
from ldtorch.sampling.scgf.result import SCGF, Growth, flaws, summarise
from ldtorch.sampling.smc.rounds import GROUPS, Batch, Rounds, chunk_size
from ldtorch.sampling.streams import Stream

# A run is a burn-in and two halves that must agree, of so many spans each.
_BURN_IN, _HALF = 8, 12
_SPANS = _BURN_IN + 2 * _HALF
# The step's bias is measured, so it may be this many times as long as one that has to be taken on trust.
_BOLDNESS = 2


def scgf(
    model: Model,
    f: Callable[..., Any] | TimeIntegral,
    multipliers: Any,
    *,
    eps: float = 1.0,
    start: Any = None,
    horizon: float | None = None,
    samples: int = 4096,
    steps: int | None = None,
    seed: int | None = None,
    scheme: str = "auto",
    group: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> SCGF:
    """`Λ(λ) = lim (ε/T) log E exp(λ∫f dt/ε)` at each of `multipliers`, and its Legendre transform.

    `Λ` is the steady rate at which cloned populations grow, once a burn-in has removed the term in `1/T`. A pilot
    run fits a guide for each multiplier, unless the model is a `Simulator` or a `Map`. No gradient is needed.

    Args:
        f: a function of one state that returns one number.
        start: a typical state. By default it is the smallest state of zeros, or else ones, that the model accepts.
        horizon: the length of the run, of which the first quarter is burn-in. By default it is some thirty times the
            time in which `f` is forgotten.
        samples: the particles for each multiplier, in 16 independent groups.
        steps: the number of time steps over the horizon, or without one in a unit of time.
        scheme: "euler" or "second_order". "auto" is the best that the model has.
        seed, group, callback, checkpoint: as for `estimate`.

    Raises:
        ConvergenceError: when `f` has no long-time average that can be seen.
    """
    eps, members = positive_number(eps, "eps"), whole_number(samples, "samples", least=8 * GROUPS) // GROUPS
    with together(group), plain_torch_modes(), torch.no_grad():
        bound = _bind(require_model(model).at_noise(eps), f, start, horizon, steps)
        system, like = bound.system, bound.system.start.detach()
        given = finite_tensor(multipliers, "multipliers", like.double()).detach()
        kernel, flat = choose_kernel(system, eps, bound.functional, scheme, None), given.flatten()

        def identify() -> dict[str, Any]:
            options = {"eps": eps, "samples": members, "scheme": scheme, "horizon": horizon and bound.horizon}
            return {**bound.identity(), "multipliers": flat, **options}

        trail = trail_of(system, bound.functional)
        with Rounds("scgf", progress, callback, checkpoint, identify, trail, seed, group, like, GROUPS) as rounds:
            pilot = GrowthPilot(kernel, flat, *_longest_step(kernel, bound, horizon), rounds.side_stream(0))
            plan = rounds.ranks.first(lambda: pilot.plan(None if horizon is None else bound.horizon / _SPANS))
            run = _Measurement(kernel, flat, plan, members, not (pilot.is_fixed or kernel.exact))
            capacity, sizes = (
                max(1, chunk_size(kernel.footprint, like) // (members * len(flat))),
                [plan.steps, plan.interval],
            )
            found = rounds.collect(run.draw, capacity, lambda found: GROUPS - len(found["fine"]), run.figures, sizes)
        return run.result(found, given, rounds.seed)


def _bind(model: Model, f: Any, start: Any, horizon: float | None, steps: int | None) -> BoundProblem:
    function = f.function if isinstance(f, TimeIntegral) else f
    takes_time(function, "f")
    start = default_start(model, function) if start is None and model.evolves else start
    problem = Problem(model, TimeIntegral(function), start, 1.0 if horizon is None else horizon, steps)
    bound = problem.bind(differentiable=False)
    if bound.functional.size != 1:
        raise InputError(f"f returned shape {tuple(bound.functional.shape)}. Return one number.")
    refuse_events(bound.system.noise, "a long-time average", only_timed=True)
    if bound.system.time_dependent or bound.functional.time_dependent or not bound.system.controls:
        raise InputError(
            "A long-time average needs noise in time, and a model and an f that do not depend on time. Use "
            "ld.estimate on a TimeIntegral, with multiplier=."
        )
    return bound


def _longest_step(kernel: MarkovKernel, bound: BoundProblem, horizon: float | None) -> tuple[float, bool]:
    """The longest time step, and whether it is the user's own."""
    steps = own_steps(kernel.system, math.inf if horizon is None else bound.horizon, bound.steps)
    if steps is not None:
        return bound.horizon / steps, True
    is_fixed = isinstance(kernel.system.flow, BlackBox) or kernel.system.is_discrete
    return resolving_step(kernel) * (1 if is_fixed else _BOLDNESS), is_fixed


@dataclass(frozen=True)
class _Measurement:
    """The measurement. With `checks_step`, each group has a twin that takes steps twice as long."""

    kernel: MarkovKernel
    multipliers: Tensor
    plan: Plan
    members: int
    checks_step: bool

    def draw(self, groups: int, stream: Stream) -> Batch:
        found = stream.bookmark.keep("fine", dict[str, Tensor]())
        if not found:
            found["fine"], found["failures"] = self._halves(groups, 1, stream)
        return found | ({"coarse": self._halves(groups, 2, stream)[0]} if self.checks_step else {})

    def _halves(self, groups: int, stride: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """The growth in each half of the run, on steps `stride` times as long, and the failures at each multiplier."""
        plan, interval = self.plan, max(self.plan.interval // stride, 1)
        model = Growing(self.kernel, self.multipliers, plan.trial, stride * plan.dt, interval, self.members)
        picks = (stream.uniforms(groups * self.members, dtype=torch.float64) * plan.states.shape[1]).long()
        particles, readings = (
            model.populate(plan.states[:, picks], stream),
            stream.bookmark.keep("readings", list[Tensor]()),
        )
        for spans in (_BURN_IN, _HALF, _HALF)[len(readings) :]:
            particles = model.grow(particles, spans * plan.steps // stride, stream)
            readings.append(model.reading(particles))
        failures = particles.origins.new_zeros(1, len(self.multipliers)) + particles.failures
        return torch.stack(readings, 1).diff(dim=1) / (_HALF * plan.span), failures

    def figures(self, found: Batch) -> dict[str, Any]:
        return {"samples": len(found["fine"]) * self.members, "values": found["fine"][..., 0].mean((0, 1)).tolist()}

    def result(self, found: Batch, given: Tensor, seed: int) -> SCGF:
        """What the groups have `found`, in the shape of the `given` multipliers. It warns of any flaw."""
        kernel, plan = self.kernel, self.plan
        fine, coarse = (
            Growth(found[name], 2 * _HALF * plan.span, kernel.eps) if name in found else None
            for name in ("fine", "coarse")
        )
        assert fine is not None
        fields, doubts = summarise(fine, coarse, kernel, self.multipliers), flaws(fine, plan, found)
        fields["reliable"] = ~torch.stack(list(doubts.values())).any(0)
        for doubt, where in doubts.items():
            if where.any():
                listed = ", ".join(f"{value:g}" for value in self.multipliers[where].tolist())
                warnings.warn(f"At the multipliers {listed}, {doubt}", AccuracyWarning, stacklevel=3)
        return SCGF(
            multipliers=given,
            **{name: value.reshape(given.shape) for name, value in fields.items()},
            start=kernel.system.space.unpack(kernel.system.start.detach()),
            samples=GROUPS * self.members,
            horizon=_SPANS * plan.span,
            dt=plan.dt,
            seed=seed,
        )
