"""Exponential steps that stay in coefficient space, with their adjoint written out.

Autograd is asked only about the user's functions. That spares the transforms between steps, the full complex
transforms in the backward pass of a real one, and most of the overhead of a graph.
"""

from collections.abc import Container, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ldtorch.models.stiff import Stiff, Term
from ldtorch.rollout.engines.linearised import Pull, Recording, pointwise_pulls, record, recorded_bytes
from ldtorch.rollout.engines.sweeps import Sweep, WayBack
from ldtorch.rollout.steppers.exponential import Exponential
from ldtorch.rollout.steppers.pieces import control_at
from ldtorch.rollout.steppers.tableaus import Weights, is_uniform
from ldtorch.tuning import tuning

# The bookkeeping of one recorded call, beyond its tensors.
_RECORD_BYTES = 4000


class SpectralSweeper:
    """Makes the sweeps on one grid of `times` `(steps + 1, ...)`, and holds what they share."""

    def __init__(self, stepper: Exponential, times: Tensor) -> None:
        self.stepper, self.times, self.tableau = stepper, times, stepper.tableau
        system = stepper.system
        nodes = times.new_tensor(self.tableau.nodes)
        self.moments = torch.addcmul(times[:-1, ..., None], times.diff(dim=0)[..., None], nodes).movedim(-1, 1)
        self.fractions, which = nodes.unique(return_inverse=True)
        self.stage_fractions: list[int] = which.tolist()
        self.shapes = control_at(torch.eye(2, dtype=times.dtype, device=times.device), nodes)
        """The mean's and the slope's share of the control at each stage, `(2, stages)`."""
        self.uniform = is_uniform(times)
        self.pointwise = (
            4 * system.size <= tuning(times.device).dispatch
        )  # beyond, autograd costs little beside arithmetic
        """Whether the user's functions may act point by point. The first path that shows otherwise clears it."""
        self.keeps_weights = self.uniform
        self._symbol: Tensor | None = None
        self._weights: dict[bool, list[Weights]] = {}
        self._growth = 0.0

    @staticmethod
    def serves(stepper: Any) -> bool:
        """Whether the written adjoint covers all that `stepper` does."""
        return type(stepper) is Exponential and stepper.integrand is None and stepper.stiff.constant_noise

    @torch.no_grad()
    def step_bytes(self) -> float:
        """What the tape holds for one step, at most."""
        start, stiff = self.stepper.system.start.detach(), self.stepper.stiff
        coefficients = stiff.stepping.basis.from_flat(start)
        sizes = [recorded_bytes(term, term.sample(coefficients)) + _RECORD_BYTES for term in stiff.terms_from(start)]
        return len(self.tableau.nodes) * sum(sizes)

    @torch.no_grad()
    def keep_weights_within(self, budget: float, spare: float) -> float:
        """Hold the weights of all steps between sweeps if they fit `budget`, and return what they take of it.

        Functions of matrices cost more than the steps themselves, so those may take `spare` bytes instead.
        """
        linear = self.stepper.stiff.stepping
        needed = (
            2 * self.moments[:, 0].numel() * self.tableau.count * linear.symbol.numel() * linear.basis.dtype.itemsize
        )
        self.keeps_weights = self.uniform or needed <= max(budget, spare * linear.mixes)
        return needed if needed <= budget and not self.uniform else 0

    def __call__(self, start: Tensor, pieces: Tensor, momenta: bool) -> Sweep:
        stiff = self.stepper.stiff
        if self._symbol is None or not torch.equal(self._symbol, stiff.stepping.symbol):
            self._symbol, self._weights = stiff.stepping.symbol.detach().clone(), {}
            if len(stiff.stepping.basis.periodic) > 1:
                self._growth = float(stiff.stepping.eigenvalues().detach().real.max() * self.times.diff(dim=0).max())
        # Short waves that stay empty do not act on the rest, but they do have momenta of their own.
        return _SpectralSweep(self, pieces, stiff, stiff.terms if momenta else stiff.terms_from(start))

    def weights(self, stiff: Stiff, steps: range, adjoint: bool) -> Sequence[Weights]:
        """The weights of `steps`, or their transposes."""
        linear = stiff.stepping.T if adjoint else stiff.stepping
        if not self.keeps_weights:
            return list(self.tableau.weights_along(linear, self.times[steps.start : steps.stop + 1], uniform=False))
        if adjoint not in self._weights:
            self._weights[adjoint] = list(self.tableau.weights_along(linear, self.times, self.uniform))
        return self._weights[adjoint][steps.start : steps.stop]

    def is_cleaned(self, step: int) -> bool:
        """Whether to drop, after this step, the part of the coefficients that belongs to no real field.

        With several periodic axes, rounding leaves such a part. `N` never sees it, so nothing checks its growth by `L`.
        """
        return int((step + 1) * self._growth) > int(step * self._growth)


class _SpectralSweep(Sweep):
    """Its tape lists, by step, stage and term, the state that the function saw or a recording of its call."""

    def __init__(self, plan: SpectralSweeper, pieces: Tensor, stiff: Stiff, terms: tuple[Term, ...]) -> None:
        super().__init__(plan.stepper, plan.times, pieces)
        self.plan, self.stiff, self.terms = plan, stiff, terms
        self.linear, self.rows = stiff.stepping, pieces.shape[1:-1]
        self.chunk = max(1, tuning(pieces.device).cache // (plan.stepper.system.size * self.rows.numel()))

    def _chunks(self, steps: range) -> list[range]:
        """`steps` in parts over which the forcing and the Jacobians are batched, and stay in cache."""
        return [steps[n : n + self.chunk] for n in range(0, len(steps), self.chunk)]

    def enter(self, rows: Tensor, *, dual: bool = False) -> Tensor:
        return (self.linear.basis.dual if dual else self.linear.basis).from_flat(rows)

    def leave(self, carried: Tensor, *, dual: bool = False) -> Tensor:
        return (self.linear.basis.dual if dual else self.linear.basis).to_flat(carried)

    def advance(self, steps: range, state: Tensor, keep: Container[int], record: bool) -> tuple[dict[int, Tensor], Any]:
        kept: dict[int, Tensor] = {}
        tapes: list[list[Any]] = []
        for chunk in self._chunks(steps):
            tape: list[Any] = []
            with_graphs = record and not self.plan.pointwise
            with _leanest_mode(with_graphs or not self.stepper.system.vectorised):
                states = self._forwards(chunk, state, tape, with_graphs)
            kept |= {n + 1: states[n - chunk.start] for n in chunk if n + 1 in keep}
            state = states[-1]
            tapes += [tape] * record
        return kept | {steps.stop: state}, tapes

    def _forwards(self, chunk: range, state: Tensor, tape: list[Any], with_graphs: bool) -> list[Tensor]:
        plan, terms, which, stages = self.plan, self.terms, self.plan.stage_fractions, len(self.plan.stage_fractions)
        moments = plan.moments[chunk.start : chunk.stop].flatten(0, 1)
        times = moments.unbind() if self.stepper.system.time_dependent else [moments[0]] * len(moments)
        controls = control_at(
            self.pieces[chunk.start : chunk.stop, None], plan.fractions.view(-1, *[1] * len(self.rows), 1)
        )
        forcings = self.stiff.forcing(moments, state, controls.flatten(0, 1)).unbind()
        states: list[Tensor] = []
        fractions = len(plan.fractions)

        def slope(j: int, stage: Tensor) -> Tensor:
            done = len(states)
            t, total = times[done * stages + j], forcings[done * fractions + which[j]]
            for term in terms:
                seen = term.sample(stage)
                values, entry = record(term, t, seen) if with_graphs else (term.evaluate(t, seen), seen)
                tape.append(entry)
                total = term.deposit(values, total)
            return total

        for n, weights in zip(chunk, plan.weights(self.stiff, chunk, False), strict=True):
            state = plan.tableau.step(self.linear, weights, state, slope)
            state = self.linear.basis.real_part(state) if plan.is_cleaned(n) else state
            states.append(state)
        return states

    def retreat(self, steps: range, tape: Any, momentum: Tensor, way: WayBack) -> dict[int, Tensor]:
        plan = self.plan
        kept: dict[int, Tensor] = {}
        for chunk in reversed(self._chunks(steps)):
            pulls = self._pulls(chunk, tape.pop())
            with _leanest_mode(not plan.pointwise):
                momenta, cotangents = self._backwards(chunk, pulls, momentum, way.kicks)
            kept |= {n: momenta[chunk.stop - 1 - n] for n in chunk if n in way.keep}
            momentum = momenta[-1]
            by_stage = self.stiff.forcing_transposed(torch.stack(cotangents[::-1])).unflatten(0, (len(chunk), -1))
            way.gradient[chunk.start : chunk.stop] = (plan.shapes @ by_stage.movedim(1, -2)).flatten(-2)
        return kept | {steps.start: momentum}

    def _backwards(
        self, chunk: range, pulls: list[list[Pull]], momentum: Tensor, kicks: dict[int, Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The momenta before each step and the cotangents of the forcing at each stage, both from the last."""
        terms = list(zip(self.terms, pulls, strict=True))
        momenta: list[Tensor] = []
        cotangents: list[Tensor] = []
        nothing = torch.zeros_like(momentum)

        def pull(cotangent: Tensor) -> Tensor:
            cotangents.append(cotangent)
            total = nothing
            for term, remaining in terms:
                part = term.sample_transposed(remaining.pop()(term.deposit_transposed(cotangent)))
                total = part if total is nothing else total + part
            return total

        for n, adjoints in zip(reversed(chunk), reversed(self.plan.weights(self.stiff, chunk, True)), strict=True):
            momentum = self.plan.tableau.step_back(self.linear, adjoints, momentum, pull)
            momentum = self.linear.basis.dual.real_part(momentum) if self.plan.is_cleaned(n) else momentum
            momentum = momentum + kicks[n] if n in kicks else momentum
            momenta.append(momentum)
        return momenta, cotangents

    def _pulls(self, chunk: range, tape: list[Any]) -> list[list[Pull]]:
        """For each term, the transposed Jacobian of its function at each stage."""
        moments, pulls = self.plan.moments[chunk.start : chunk.stop].flatten(0, 1), []
        for n, term in enumerate(self.terms):
            entries = tape[n :: len(self.terms)]
            if not isinstance(entries[0], Recording):
                found = pointwise_pulls(term, moments, entries) if self.plan.pointwise else None
                self.plan.pointwise = found is not None
                entries = found or [record(term, t, seen)[1] for t, seen in zip(moments, entries, strict=True)]
            pulls.append(entries)
        return pulls


def _leanest_mode(needs_autograd: bool) -> AbstractContextManager[Any]:
    """Inference mode where it is possible: it takes a fifth off the cost of an operation on a small tensor."""
    return nullcontext() if needs_autograd else torch.inference_mode()
