"""The instantons of an event that add to its probability: those whose action is within a few ε of the least."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import torch
from torch import Tensor

from ldtorch.errors import ConvergenceError, InputError, warn
from ldtorch.fluctuations.expansion.routes import Expander
from ldtorch.fluctuations.expansion.translations import translations_of
from ldtorch.fluctuations.reporting import NOTICEABLE, SAMPLE_INSTEAD
from ldtorch.instantons.multistart.search import Scope
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.solve import Item, Solver
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.steppers.pieces import resample

# An instanton whose action is this many ε above the least adds less than 1e-5 of the probability.
NEGLIGIBLE = 12.0
# A greater share of the probability that is counted twice is worth a warning.
_OVERLAP = 0.05
# An event that ends within this many ε of action holds clearly less than the half-space that stands for it.
_DEPTH = 2.0
_NARROW = f"The event is so narrow that the noise passes through it, so the value is too high. {SAMPLE_INSTEAD}"


@dataclass
class Finder:
    """Asks the search for the instantons of the `kind` "above" or "below" that count at noise levels up to `eps`."""

    solver: Solver
    expander: Expander
    kind: str
    eps: float
    starts: int | None = None

    @property
    def bound(self) -> BoundProblem:
        """The solver's problem, with the start of a stationary one polished."""
        return self.solver.rest.problem.bound

    def find(
        self,
        level: Tensor,
        guesses: Sequence[Instanton | Tensor] = (),
        ceiling: tuple[float, Callable[[Tensor], bool]] | None = None,
        allows_jumps: bool = False,
    ) -> list[Instanton]:
        """Those at `level` by rising action, with one for each family of shifts. The `guesses` are from nearby."""
        edge = self.solver.edge(level.detach().reshape(1))
        if edge is not None and edge.flux <= 0:
            raise InputError(
                "The threshold lies on the edge of the network's range or beyond it, as at extinction, where the "
                f"fluctuations are not Gaussian. ld.transition_time gives the mean time to extinction. {SAMPLE_INSTEAD}"
            )
        named = {"guess" + f" {n}" * bool(n): guess for n, guess in enumerate(guesses)}
        solver = self.solver.but(scope=Scope(NEGLIGIBLE * self.eps, doubts_guesses=True, ceiling=ceiling))
        try:
            best = solver.solve(Item(self.kind, level.reshape(1), named, self.starts))
        except ConvergenceError as error:
            raise ConvergenceError(
                f"{error} Without an instanton there is no prefactor. {SAMPLE_INSTEAD}", error.result
            ) from None
        if self.starts != 1 and best.action > 0 and self.bound.horizon < math.inf and self._turns_back(best):
            warn(_NARROW)
        found = [replace(best, alternatives=())]
        for other in best.alternatives:
            enters = (other.multiplier.sum() > 0) == (self.kind == "above")  # and does not leave on the far side
            if enters and not any(self._are_shifts(other, known) for known in found):
                found.append(other)
        # A corner holds less than the half-space that stands for it, so a dear one may be left out.
        found = [
            each for each in found if not each.on_kink or each.action < best.action - math.log(NOTICEABLE) * self.eps
        ]
        if any(each.on_kink and not (each.on_jump and allows_jumps) for each in found):
            raise InputError(
                f"An instanton lies on a kink or a jump, where the fluctuations are not Gaussian. {SAMPLE_INSTEAD}"
            )
        return [replace(found[0], search=best.search and replace(best.search, minimisers=len(found))), *found[1:]]

    @torch.no_grad()
    def _turns_back(self, best: Instanton) -> bool:
        """Whether its control, made a few ε dearer, has left the event again on its far side."""
        template = self.solver.rest.problem
        problem = template.ending_at(best.grid) if template.system.controls else template.on(best.grid)
        x = math.sqrt(1 + _DEPTH * min(self.eps / float(best.action), 1)) * problem.join(best.inputs, best.pieces)
        value = problem.evaluate(x, problem.expect(best.times, best.path.reshape(len(best.times), -1))).value
        return bool(best.multiplier.sum() * (value - best.value.sum()) < 0)

    @torch.no_grad()
    def _are_shifts(self, one: Instanton, known: Instanton) -> bool:
        bound = replace(self.bound, functional=replace(self.bound.functional, extreme=0))
        if bound.system.flow.stiff is None or not (
            shifts := translations_of(bound, self.expander.trajectory(bound, known))
        ):
            return False
        return shifts.are_shifts(
            *(torch.trapezoid(each.momentum.flatten(1), each.times, dim=0) for each in (one, known))
        )


def overlap_doubts(found: Sequence[Instanton], eps: float) -> tuple[str, ...]:
    """The doubt, if any, that instantons by rising action are so alike that their sum counts paths twice.

    Each stands for a half-space of the noise, and Ditlevsen's bound gives the share of one that lies in another.
    """
    depths = [math.sqrt(2 * float(each.action.detach()) / eps) for each in found]
    weights, twice = [math.exp((depths[0] ** 2 - depth**2) / 2) for depth in depths], 0.0
    for (i, first), (j, later) in combinations(enumerate(found), 2):
        cosine = _inner(first, later) / math.sqrt(_inner(first, first) * _inner(later, later))
        apart = (depths[i] - cosine * depths[j]) / math.sqrt(max(1 - cosine**2, 1e-12))
        twice += weights[j] * math.erfc(apart / math.sqrt(2)) / 2
    message = (
        f"The instantons are too alike to be added: at eps = {eps:g} about {twice / sum(weights):.0%} of their sum "
        "is counted twice."
    )
    return (message,) * (twice > _OVERLAP * sum(weights))


@torch.no_grad()
def _inner(one: Instanton, other: Instanton) -> float:
    """The inner product of two controls."""
    product = one.inputs @ other.inputs
    if other.pieces.numel():
        product = product + other.grid.diff() @ (resample(one.pieces, one.grid, other.grid) * other.pieces).sum(1)
    return float(product)
