"""A few exponential steps that stay in coefficient space, forwards and back, with their adjoint written out.

Autograd is asked only about the user's functions. That spares the transforms between steps, the full complex
transforms in the backward pass of a real one, and most of the overhead of a graph. Nothing here waits for the device.
"""

from collections.abc import Container, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ldtorch.binding.batching import Batched
from ldtorch.models.stiff import NoiseTerm, Stiff, Term
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.rows import placed, stack
from ldtorch.rollout.engines.linearised import Pull, ordinary, pointwise_pulls, record
from ldtorch.rollout.steppers.exponential import Exponential
from ldtorch.rollout.steppers.pieces import control_at
from ldtorch.rollout.steppers.tableaus import Weights


class Block(NamedTuple):
    """What differs from one block of steps to the next. Time is the first axis, and rows may follow it."""

    pieces: Tensor
    moments: Tensor
    """The times of the stages, `(steps, stages, ...)`."""
    table: Tensor
    """The weights, with the steps on their second axis. It has length one if they are equal."""


class Tape(NamedTuple):
    """For each group of terms the states that it has `seen` at all stages, and maybe each term's `recordings`."""

    seen: Sequence[Any]
    recordings: list[list[Pull]] | None = None


class BlockStepper:
    """The steps of `stepper` with these `terms`. Those that see the same state form a group, which samples it once."""

    def __init__(self, stepper: Exponential, stiff: Stiff, terms: tuple[Term, ...], stages: "Stages") -> None:
        self.stepper, self.tableau, self.stiff, self.stages = stepper, stepper.tableau, stiff, stages
        self.linear, self.basis, self.noise = stiff.stepping, stiff.stepping.basis, stiff.noise_term
        plain = [term for term in stiff.with_noise(terms) if term.is_plain]
        self.groups: list[tuple[Term, list[Term]]] = [(term, [term]) for term in terms if not term.is_plain]
        """Each has the term that takes its sample. The first sees the state itself, if noise or an integrand does."""
        if plain or stepper.integrand is not None:
            self.groups.insert(
                0, (Term(self.basis, Batched(torch.clone, [self.basis.state_shape], False), None, None), plain)
            )
        self.terms = [term for _, group in self.groups for term in group]

    def forwards(
        self, block: Block, state: Tensor, cleaned: Container[int], with_graphs: bool
    ) -> tuple[list[Tensor], Tape]:
        """The coefficients after each step. After the `cleaned` ones, what belongs to no real field is dropped."""
        tape, states = Tape([[] for _ in self.groups], [[] for _ in self.terms] if with_graphs else None), []
        recordings = dict(zip(self.terms, tape.recordings or (), strict=False))
        groups, noise = [(*group, seen) for group, seen in zip(self.groups, tape.seen, strict=True)], self.noise

        def slope(j: int, stage: Tensor) -> Tensor:
            t, forcing = next(inputs)
            total = forcing if noise is None else None
            for sampler, terms, seen in groups:
                seen.append(x := sampler.sample(stage))
                for term in terms:
                    arguments = (t, x, forcing) if term is noise else (t, x)
                    if with_graphs:
                        values, recording = record(term, *arguments)
                        recordings[term].append(recording)
                    total = term.deposit(values if with_graphs else term.evaluate(*arguments), total)
            assert total is not None
            return total

        with _leanest_mode(with_graphs or not self.stepper.system.vectorised):
            inputs = zip(self._times(block), self._forcings(block, state), strict=True)
            for n, weights in enumerate(self._weights(block, state, False)):
                state = self.tableau.step(self.linear, weights, state, slope)
                states.append(state := self.basis.real_part(state) if n in cleaned else state)
        return states, tape

    def gains(self, block: Block, tape: Tape) -> Tensor:
        """What each step adds to the integrals, `(steps, ..., integrals)`."""
        return self._gains(block, stacked(tape.seen[0]), self._controls(block))

    def backwards(
        self,
        block: Block,
        tape: Tape,
        momentum: Tensor,
        kicks: dict[int, Tensor],
        cleaned: Container[int],
        worth: Tensor | None,
        pointwise: bool,
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """The momenta before each step, the gradient in the pieces, and whether taking all as `pointwise` was right.

        `kicks` add to those momenta, and `worth` is the cotangent of the `gains`.
        """
        pulls, holds = self._pulls(block, tape, pointwise)
        by_gains = None if worth is None else self._pull_of_gains(block, tape, worth)
        sources, momenta, cotangents, nothing = (
            list(by_gains[0]) if by_gains else [],
            [],
            [],
            torch.zeros_like(momentum),
        )
        remaining = dict(zip(self.terms, pulls, strict=True))

        def pull(cotangent: Tensor, total: Tensor | None) -> Tensor:
            cotangents.append(cotangent)
            part = sources.pop() if sources else None
            for sampler, terms in self.groups:
                for term in terms:
                    part = remaining[term].pop()(term.deposit_transposed(cotangent), part)
                assert part is not None
                total, part = sampler.sample_transposed(part, total), None
            return nothing if total is None else total

        with _leanest_mode(not pointwise):
            for n, adjoints in reversed(list(enumerate(self._weights(block, momentum, True)))):
                momentum = self.tableau.step_back(self.linear, adjoints, momentum, pull)
                momentum = self.basis.dual.real_part(momentum) if n in cleaned else momentum
                momenta.append(momentum := momentum + kicks[n] if n in kicks else momentum)
        by_stage = self._forcing_transposed(block, tape, torch.stack(cotangents[::-1]))
        by_stage = (by_stage + by_gains[1] if by_gains else by_stage).unflatten(0, block.moments.shape[:2])
        return momenta[::-1], (self.stages.shapes @ by_stage.movedim(1, -2)).flatten(-2), holds

    def _weights(self, block: Block, c: Tensor, adjoint: bool) -> list[Weights]:
        each = [self.tableau.weights(self.linear, table, c, adjoint) for table in block.table.unbind(1)]
        return each * (len(block.pieces) // len(each))

    def _times(self, block: Block) -> Sequence[Tensor]:
        moments = block.moments.flatten(0, 1)
        return moments.unbind() if self.stepper.system.time_dependent else [moments[0]] * len(moments)

    def _batched_times(self, block: Block) -> Tensor:
        moments = block.moments.flatten(0, 1)
        return moments[:, None] if moments.ndim < block.pieces.ndim - 1 else moments

    def _controls(self, block: Block, fractions: Tensor | None = None) -> Tensor:
        """At these `fractions` of each step, by default at its stages: `(steps · fractions, ..., m)`."""
        fractions = self.stages.nodes if fractions is None else fractions
        return control_at(block.pieces[:, None], fractions.view(-1, *[1] * (block.pieces.ndim - 1))).flatten(0, 1)

    def _forcings(self, block: Block, state: Tensor) -> list[Tensor]:
        """At each stage, the coefficients of constant noise, or else the drive of its term."""
        u, count = self._controls(block, self.stages.fractions), len(self.stages.fractions)
        distinct = (self.stiff.forcing(block.moments, state, u) if self.noise is None else self.noise.drive(u)).unbind()
        return [distinct[first + which] for first in range(0, len(distinct), count) for which in self.stages.which]

    def _forcing_transposed(self, block: Block, tape: Tape, cotangents: Tensor) -> Tensor:
        if self.noise is None:
            return self.stiff.forcing_transposed(cotangents)
        x = stacked(tape.seen[0]).flatten(-len(self.basis.state_shape))
        return self.stepper.system.optimal_control(self._batched_times(block), x, self.basis.dual.to_flat(cotangents))

    def _gains(self, block: Block, states: Tensor, controls: Tensor) -> Tensor:
        assert self.stepper.integrand is not None
        x = states.flatten(-len(self.basis.state_shape))
        rates = self.stepper.integrand(self._batched_times(block), x, controls).unflatten(0, block.moments.shape[:2])
        dt = block.moments[:, -1] - block.moments[:, 0]
        return dt.view(*dt.shape, *[1] * (rates.ndim - 1 - dt.ndim)) * (rates.movedim(1, -1) @ self.stages.quadrature)

    def _pull_of_gains(self, block: Block, tape: Tape, worth: Tensor) -> list[Tensor]:
        with autograd_on():
            leaves = [ordinary(each).requires_grad_() for each in (stacked(tape.seen[0]), self._controls(block))]
            return pull_back(self._gains(block, *leaves), leaves, worth)

    def _pulls(self, block: Block, tape: Tape, pointwise: bool) -> tuple[list[list[Pull]], Tensor]:
        """For each term, the transposed Jacobian of its function at each stage."""
        holds, pulls = block.pieces.new_ones((), dtype=torch.bool), []
        if tape.recordings is not None:
            return tape.recordings, holds
        for (_, terms), seen in zip(self.groups, tape.seen, strict=True):
            for term in terms:
                drives = [term.drive(self._controls(block))] if isinstance(term, NoiseTerm) else []
                if pointwise:
                    found, is_right = pointwise_pulls(term, self._batched_times(block), stacked(seen), *drives)
                    holds = holds & is_right
                else:
                    found = [record(term, *each)[1] for each in zip(self._times(block), seen, *drives, strict=True)]
                pulls.append(found)
        return pulls, holds


class Stages:
    """A tableau's numbers as tensors like `like`."""

    def __init__(self, nodes: tuple[float, ...], quadrature: tuple[float, ...], like: Tensor) -> None:
        fractions = sorted(set(nodes))
        self.nodes, self.quadrature, self.fractions = (placed(each, like) for each in (nodes, quadrature, fractions))
        self.which = [fractions.index(node) for node in nodes]
        self.shapes = control_at(torch.eye(2, dtype=like.dtype, device=like.device), self.nodes)
        """The mean's and the slope's share of the control at each stage, `(2, stages)`."""


def stacked(tensors: Tensor | Sequence[Tensor]) -> Tensor:
    """`tensors` along a first axis, with no copy if that can be helped."""
    return tensors if isinstance(tensors, Tensor) else stack(tensors)


def _leanest_mode(needs_autograd: bool) -> AbstractContextManager[Any]:
    """Inference mode where it is possible: it takes a fifth off the cost of an operation on a small tensor."""
    return nullcontext() if needs_autograd else torch.inference_mode()
