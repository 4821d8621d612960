"""All the instantons of an event that add to its probability."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import torch
from torch import Tensor

from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.fluctuations.expansion.hamilton import SAMPLE_INSTEAD
from ldtorch.fluctuations.expansion.routes import Expander
from ldtorch.fluctuations.expansion.translations import Translations, translations_of
from ldtorch.fluctuations.tails.rivals import SAME, Sphere
from ldtorch.instantons.horizons.thinning import thinned
from ldtorch.instantons.multistart.starts import Scope
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.edge import find_edge
from ldtorch.instantons.solver.solve import Solver
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.steppers.pieces import resample

# An instanton whose action is this many ε above the least adds less than 1e-5 of the probability.
NEGLIGIBLE = 12.0
# The search for others goes on until there were this many starts for each instanton.
_STARTS_EACH, _MOST_STARTS = 5, 128
# On the parallel engine a hundred steps cost no more than ten.
_CHEAP_STEPS = 64
# The action of a rival is guessed as if the observable were quadratic in the control, and may be this much lower.
_OPTIMISM = 0.9
# A greater share of the probability that is counted twice is worth a warning.
_OVERLAP = 0.05
# An event that ends within this many ε of action holds clearly less than the half-space that stands for it.
_DEPTH = 2.0
_NARROW = f"The event is so narrow that the noise passes through it, so the value is too high. {SAMPLE_INSTEAD}"
_TOO_MANY = (
    "The search ended with {} instantons found and more likely, so the probability may be too low. Raise starts. "
    + SAMPLE_INSTEAD
)


@dataclass
class Finder:
    """Looks for the instantons of the `kind` "above" or "below" that count at noise levels up to `eps`."""

    solver: Solver
    expander: Expander
    kind: str
    eps: float
    starts: int | None = None

    @property
    def bound(self) -> BoundProblem:
        """The solver's setting, with the start of a stationary problem polished."""
        return self.solver.coarsest[0].bound

    def find(self, level: Tensor, guesses: Sequence[Instanton] = ()) -> list[Instanton]:
        """Those at `level` by rising action, with one for each family of shifts. The `guesses` are from nearby."""
        edge = find_edge(*self.solver.coarsest, level.detach().reshape(1))
        if edge is not None and edge.flux <= 0:
            raise InputError(
                "The threshold lies on the edge of the network's range or beyond it, as at extinction, where the "
                f"fluctuations are not Gaussian. ld.transition_time gives the mean time to extinction. {SAMPLE_INSTEAD}"
            )
        found = [self._solve(level, guesses[0] if guesses else None)]
        if not found[0].action > 0:
            return found
        self.add(found, [*found[0].alternatives, *guesses[1:]], level)
        if self.starts != 1:
            for rival in self._rivals(found, level):
                self.add(found, [rival], level)
        return [replace(instanton, alternatives=()) for instanton in found if self._counts(instanton, found[0])]

    def _solve(self, level: Tensor, guess: Instanton | None) -> Instanton:
        try:
            return self.solver.scoped(Scope(margin=NEGLIGIBLE * self.eps)).solve(self.kind, level.reshape(1), guess)
        except ConvergenceError as error:
            if guess is not None:
                return self._solve(level, None)
            raise ConvergenceError(
                f"{error} Without an instanton there is no prefactor. {SAMPLE_INSTEAD}", error.result
            ) from None

    def _rivals(self, found: list[Instanton], level: Tensor) -> Iterator[Instanton]:
        """Guesses of other instantons that may count. The search lengthens as `found` grows."""
        best = found[0]
        sphere = self._sphere(best, level.detach())
        problem, action = sphere.problem, float(best.action.detach())
        # A control that is longer by these factors costs so many ε more: too dear to count, and well inside the event.
        stretch, inside = (math.sqrt(1 + more * min(self.eps / action, 1)) for more in (NEGLIGIBLE, _DEPTH))

        def guess(x: Tensor) -> Instanton:
            inputs, pieces = problem.split(x)
            return replace(best, grid=problem.times, inputs=inputs, pieces=pieces, converged=False)

        if problem.bound.horizon < math.inf and sphere.turns_back(inside):
            warnings.warn(_NARROW, AccuracyWarning, stacklevel=2)
        for number, x in enumerate(sphere.exchanges(stretch), 1):
            if number >= max(self.starts or 0, _MOST_STARTS):
                warnings.warn(_TOO_MANY.format(len(found)), AccuracyWarning, stacklevel=2)
                return
            yield guess(x)
        for number, start in enumerate(sphere.starts(), 1):
            if number >= (self.starts or min(_STARTS_EACH * len(found), _MOST_STARTS)):
                if self.starts is None and _STARTS_EACH * len(found) > 2 * _MOST_STARTS:
                    warnings.warn(_TOO_MANY.format(len(found)), AccuracyWarning, stacklevel=2)
                return
            summit = sphere.climb(start)
            if summit is not None and (summit[1] * stretch**2 >= _OPTIMISM or sphere.passes(stretch * summit[0])):
                yield guess(summit[0])

    @torch.no_grad()
    def _sphere(self, best: Instanton, level: Tensor) -> Sphere:
        template, noiseless = self.solver.coarsest
        problem = template.ending_at(best.grid) if template.system.controls else template.on(best.grid)
        known = problem.join(best.inputs, best.pieces)
        grid = thinned(problem, known, level, float(level - noiseless), _CHEAP_STEPS)
        return Sphere(grid, grid.transfer(problem, known), noiseless, level)

    def _counts(self, instanton: Instanton, best: Instanton) -> bool:
        """Whether it is likely enough, and enters the event rather than leaves it on the far side."""
        enters = (instanton.multiplier.sum() > 0) == (self.kind == "above")
        return instanton is best or bool(enters and instanton.action <= best.action + NEGLIGIBLE * self.eps)

    def add(self, found: list[Instanton], candidates: Sequence[Instanton], level: Tensor) -> None:
        """Solve from each of the `candidates`, and sort what is new into `found`."""
        solver = self.solver.scoped(Scope(is_further=True))
        for candidate in candidates:
            if not any(self._is_same(candidate, known) for known in found):
                try:
                    solved = solver.solve(self.kind, level.reshape(1), candidate)
                except ConvergenceError as error:
                    if found:
                        self._warn_if_close(error.result, found[0], level)
                    continue
                if not any(self._is_same(solved, known) for known in found):
                    found.append(solved)
                    found.sort(key=lambda instanton: float(instanton.action.detach()))

    def _warn_if_close(self, partial: Instanton | None, best: Instanton, level: Tensor) -> None:
        if partial is None or not self._counts(partial, best) or self._is_same(partial, best):
            return
        if (partial.value - level).abs() <= SAME * (level - self.solver.coarsest[1]).abs():
            warnings.warn(
                f"Another route to the event, with an action of about {float(partial.action):.3g}, did not converge "
                f"and is left out, so the probability may be too low. {SAMPLE_INSTEAD}",
                AccuracyWarning,
                stacklevel=2,
            )

    @torch.no_grad()
    def _is_same(self, one: Instanton, known: Instanton) -> bool:
        size = _inner(known, known)
        if _inner(one, one) - 2 * _inner(one, known) + size <= SAME**2 * size:
            return True
        translations = self._translations(known)
        totals = (
            torch.trapezoid(each.momentum.reshape(len(each.times), -1), each.times, dim=0) for each in (one, known)
        )
        return translations is not None and translations.are_shifts(*totals)

    def _translations(self, instanton: Instanton) -> Translations | None:
        bound = replace(self.bound, functional=replace(self.bound.functional, extreme=0))
        if bound.system.stiff is None:
            return None
        return translations_of(bound, self.expander.trajectory(bound, instanton))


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
