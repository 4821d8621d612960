"""Sweeps of exponential steps, block by block. On a GPU a block that comes up again is one replay."""

import math
from collections.abc import Callable, Container, Hashable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ldtorch.models.stiff import NoiseTerm, Stiff
from ldtorch.numerics.repeatable import running_sum
from ldtorch.numerics.replay import Replayer, Signature, Tensors, repays_replay
from ldtorch.rollout.engines.linearised import may_be_pointwise, recorded_bytes
from ldtorch.rollout.engines.spectral_blocks import Block, BlockStepper, Stages, Tape, stacked
from ldtorch.rollout.engines.sweeps import Sweep, WayBack
from ldtorch.rollout.steppers.exponential import Exponential
from ldtorch.rollout.steppers.tableaus import is_uniform
from ldtorch.tuning import tuning

# The bookkeeping of one recorded call, beyond its tensors.
_RECORD_BYTES = 4000


class SpectralSweeper:
    """Makes the sweeps on one grid of `times` `(steps + 1, ...)`, and holds what they share."""

    def __init__(self, stepper: Exponential, times: Tensor) -> None:
        self.stepper, self.times, self.tableau = stepper, times, stepper.tableau
        self.stages, self.dt = Stages(self.tableau.nodes, self.tableau.quadrature, times), times.diff(dim=0)
        self.moments = torch.addcmul(times[:-1, ..., None], self.dt[..., None], self.stages.nodes).movedim(-1, 1)
        self.keeps_weights = self.uniform = is_uniform(times)
        is_small = (
            4 * stepper.system.size <= tuning(times.device).dispatch
        )  # else autograd costs little beside arithmetic
        self.pointwise = is_small and all(map(may_be_pointwise, stepper.stiff.with_noise(stepper.stiff.terms)))
        """Whether the user's functions may act point by point. The first path that shows otherwise clears it."""
        self._symbol: Tensor | None = None
        self._tables: dict[bool, Tensor] = {}
        self._growth = 0.0
        self._replayers: dict[bool, tuple[Signature, Replayer]] = {}

    @torch.no_grad()
    def step_bytes(self) -> float:
        """What the tape holds for one step, at most."""
        system, stiff = self.stepper.system, self.stepper.stiff
        start = system.start.detach()
        coefficients, total = stiff.stepping.basis.from_flat(start), start.nbytes * (self.stepper.integrand is not None)
        for term in stiff.with_noise(stiff.terms_from(start)):
            drive = [term.drive(start.new_zeros(system.controls))] if isinstance(term, NoiseTerm) else []
            total += recorded_bytes(term, term.sample(coefficients), *drive) + _RECORD_BYTES
        return len(self.tableau.nodes) * total

    @torch.no_grad()
    def keep_weights_within(self, budget: float, spare: float) -> float:
        """Hold the weights of all steps between sweeps if they fit `budget`, and return what they take of it.

        Functions of matrices cost more than the steps themselves, so those may take `spare` bytes instead.
        """
        linear = self.stepper.stiff.stepping
        needed = 2 * self.dt.numel() * self.tableau.count * linear.symbol.numel() * linear.basis.dtype.itemsize
        self.keeps_weights = self.uniform or needed <= max(budget, spare * linear.mixes)
        return needed if needed <= budget and not self.uniform else 0

    def __call__(self, start: Tensor, pieces: Tensor, momenta: bool) -> Sweep:
        stiff, system = self.stepper.stiff, self.stepper.system
        symbol, x = stiff.stepping.symbol, start[..., : system.size]
        if self._symbol is None or not torch.equal(self._symbol, symbol):
            self._symbol, self._tables = symbol.detach().clone(), {}
            if len(stiff.stepping.basis.periodic) > 1:
                self._growth = float(stiff.stepping.eigenvalues().detach().real.max() * self.dt.max())
        # Short waves that stay empty do not act on the rest, but they do have momenta of their own.
        terms = stiff.terms if momenta else stiff.terms_from(x)
        blocks = BlockStepper(self.stepper, stiff, terms, self.stages)
        replays = system.vectorised and repays_replay(x.numel(), x.device)
        return _SpectralSweep(self, pieces, blocks, self._replayer(blocks, terms is stiff.terms) if replays else None)

    @torch.no_grad()
    def _replayer(self, blocks: BlockStepper, is_full: bool) -> Replayer:
        """That of earlier sweeps, unless the model has changed since, as it may between the calls of a `Control`."""
        system, stiff, integrand = self.stepper.system, blocks.stiff, self.stepper.integrand
        x = system.start.detach().clone()
        t, u, c = x.new_zeros(()), x.new_zeros(system.controls), stiff.stepping.basis.from_flat(x)
        with Signature(t, x, u, c) as signature:
            stiff.explicit(t, c, stiff.forcing(t, c, u))
            if integrand is not None:
                integrand(t, x, u)
        if is_full not in self._replayers or self._replayers[is_full][0].entries != signature.entries:
            self._replayers[is_full] = signature, Replayer()
        return self._replayers[is_full][1]

    def table(self, stiff: Stiff, steps: range, adjoint: bool) -> Tensor:
        """The weights of `steps`, or their transposes, as a `Block` holds them."""
        if not self.keeps_weights:
            return self.tableau.table(stiff.stepping, self.dt[steps.start : steps.stop], adjoint)
        if adjoint not in self._tables:
            self._tables[adjoint] = torch.cat([*self.tableau.tables(stiff.stepping, self.dt, self.uniform, adjoint)], 1)
        return self._tables[adjoint] if self.uniform else self._tables[adjoint][:, steps.start : steps.stop]

    def cleaned(self, steps: range) -> tuple[int, ...]:
        """After which of `steps`, counted from the first, to drop the part of the coefficients of no real field.

        With several periodic axes, rounding leaves such a part. `N` never sees it, so nothing checks its growth by `L`.
        """
        growth = self._growth
        return tuple(n - steps.start for n in steps if int((n + 1) * growth) > int(n * growth)) if growth > 0 else ()


class _SpectralSweep(Sweep):
    """It carries coefficients, and behind them any integrals. Its tape lists that of each block."""

    def __init__(self, plan: SpectralSweeper, pieces: Tensor, blocks: BlockStepper, replayer: Replayer | None) -> None:
        super().__init__(plan.stepper, plan.times, pieces)
        self.plan, self.blocks, self.replayer, self.basis = plan, blocks, replayer, blocks.basis
        self.size, self.has_integrals = plan.stepper.system.size, plan.stepper.integrand is not None
        sizes = tuning(pieces.device)
        self.length = min(max(1, sizes.cache // (self.size * pieces.shape[1:-1].numel())), sizes.block_steps)
        """The steps of a block, over which the forcing and the Jacobians are batched, and stay in cache."""

    def enter(self, rows: Tensor, *, dual: bool = False) -> Tensor:
        basis = self.basis.dual if dual else self.basis
        return self._joined(basis.from_flat(rows[..., : self.size]), rows[..., self.size :])

    def leave(self, carried: Tensor, *, dual: bool = False) -> Tensor:
        coefficients, integrals = self._apart(carried)
        x = (self.basis.dual if dual else self.basis).to_flat(coefficients)
        return x if integrals is None else torch.cat([x, integrals], -1)

    def _joined(self, coefficients: Tensor, integrals: Tensor) -> Tensor:
        if not self.has_integrals:
            return coefficients
        return torch.cat([coefficients.flatten(-len(self.basis.shape)), integrals.to(coefficients.dtype)], -1)

    def _apart(self, carried: Tensor) -> tuple[Tensor, Tensor | None]:
        if not self.has_integrals:
            return carried, None
        coefficients, integrals = carried.tensor_split([math.prod(self.basis.shape)], -1)
        return coefficients.unflatten(-1, self.basis.shape), integrals.real

    def _parts(self, steps: range) -> list[range]:
        return [steps[n : n + self.length] for n in range(0, len(steps), self.length)]

    def _block(self, steps: range, adjoint: bool) -> Block:
        part = slice(steps.start, steps.stop)
        return Block(self.pieces[part], self.plan.moments[part], self.plan.table(self.blocks.stiff, steps, adjoint))

    def _run(self, work: Callable[..., Any], options: tuple[Hashable, ...], *tensors: Tensor) -> Any:
        if self.replayer is None:
            return work(*options, *tensors)
        return self.replayer((work.__name__, *options), partial(work, *options), *tensors)

    def advance(self, steps: range, state: Tensor, keep: Container[int], record: bool) -> tuple[dict[int, Tensor], Any]:
        kept: dict[int, Tensor] = {}
        tapes: list[Tape] = []
        for part in self._parts(steps):
            wanted = tuple(n - part.start for n in part if n + 1 in keep or n + 1 == part.stop)
            options, block = (wanted, self.plan.cleaned(part)), self._block(part, False)
            if record and self.replayer is None:
                states, tape = self._forwards(*options, not self.plan.pointwise, state, block)
            else:
                states, *seen = self._run(self._replayable_forwards, (*options, record), state, *block)
                tape = Tape(seen)
            kept |= {part.start + n + 1: x for n, x in zip(wanted, states, strict=True) if part.start + n + 1 in keep}
            state = states[-1]
            tapes += [tape] * record
        return kept | {steps.stop: state}, tapes

    def _replayable_forwards(
        self, wanted: tuple[int, ...], cleaned: tuple[int, ...], record: bool, state: Tensor, *block: Tensor
    ) -> Tensors:
        states, tape = self._forwards(wanted, cleaned, False, state, Block(*block))
        return states, *(map(stacked, tape.seen) if record else ())

    def _forwards(
        self, wanted: tuple[int, ...], cleaned: tuple[int, ...], with_graphs: bool, state: Tensor, block: Block
    ) -> tuple[Tensor, Tape]:
        coefficients, integrals = self._apart(state)
        states, tape = self.blocks.forwards(block, coefficients, cleaned, with_graphs)
        kept = stacked([states[n] for n in wanted])
        if integrals is None:
            return kept, tape
        totals = running_sum(self.blocks.gains(block, tape).double()).to(integrals) + integrals
        return self._joined(kept, stacked([totals[n] for n in wanted])), tape

    def retreat(self, steps: range, tape: Any, momentum: Tensor, way: WayBack) -> dict[int, Tensor]:
        kept: dict[int, Tensor] = {}
        for part in reversed(self._parts(steps)):
            wanted = tuple(n - part.start for n in part if n in way.keep or n == part.start)
            kicked = tuple(n - part.start for n in part if n in way.kicks)
            kicks = stacked([way.kicks[part.start + n] for n in kicked]) if kicked else momentum[None][:0]
            options, tensors = (wanted, kicked, self.plan.cleaned(part)), (momentum, kicks, *self._block(part, True))
            momenta, gradient = self._retreat(options, tensors, tape.pop())
            kept |= {part.start + n: p for n, p in zip(wanted, momenta, strict=True) if part.start + n in way.keep}
            momentum, way.gradient[part.start : part.stop] = momenta[0], gradient
        return kept | {steps.start: momentum}

    def _retreat(self, options: tuple[Any, Any, Any], tensors: Tensors, tape: Tape) -> Tensors:
        if self.replayer is None:
            *found, holds = self._backwards(*options, self.plan.pointwise, tape, *tensors)
        else:
            *found, holds = self._run(self._replayable_backwards, (*options, self.plan.pointwise), *tensors, *tape.seen)
        if not self.plan.pointwise or holds:
            return tuple(found)
        self.plan.pointwise = False
        return self._retreat(options, tensors, tape)

    def _replayable_backwards(
        self, wanted: tuple[int, ...], kicked: tuple[int, ...], cleaned: tuple[int, ...], pointwise: bool, *rest: Tensor
    ) -> Tensors:
        count = 2 + len(Block._fields)
        return self._backwards(wanted, kicked, cleaned, pointwise, Tape(rest[count:]), *rest[:count])

    def _backwards(
        self,
        wanted: tuple[int, ...],
        kicked: tuple[int, ...],
        cleaned: tuple[int, ...],
        pointwise: bool,
        tape: Tape,
        momentum: Tensor,
        kicks: Tensor,
        *block: Tensor,
    ) -> Tensors:
        (momentum, last), (kicks, additions) = self._apart(momentum), self._apart(kicks)
        worths = [] if last is None else [last]  # the momenta of the integrals, from the end of the block to its start
        if additions is not None:
            added = dict(zip(kicked, additions, strict=True))
            for n in reversed(range(len(block[0]))):
                worths.append(worths[-1] + added[n] if n in added else worths[-1])
        worth, pushes = stacked(worths[-2::-1]) if worths else None, dict(zip(kicked, kicks, strict=True))
        momenta, gradient, holds = self.blocks.backwards(
            Block(*block), tape, momentum, pushes, cleaned, worth, pointwise
        )
        kept = stacked([momenta[n] for n in wanted])
        return self._joined(kept, stacked([worths[-1 - n] for n in wanted])) if worths else kept, gradient, holds
