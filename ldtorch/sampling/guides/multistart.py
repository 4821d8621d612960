"""The search for the instantons in continuous time that add to a probability: those within a margin of the best."""

import contextlib
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.multistart.starts import Scope
from ldtorch.instantons.result import Instanton
from ldtorch.instantons.solver.edge import find_edge
from ldtorch.instantons.solver.methods import LBFGS
from ldtorch.instantons.solver.solve import Solver
from ldtorch.numerics.muting import muted
from ldtorch.problems.problem import BoundProblem
from ldtorch.rollout.steppers.pieces import resample
from ldtorch.sampling.guides.families import SUGGESTIVE, at_right_angles, is_suggestive
from ldtorch.sampling.guides.guide import NEGLIGIBLE
from ldtorch.sampling.guides.question import Question
from ldtorch.sampling.guides.references import loss_of

# A guide need not be precise. The actions are solved more finely only if the bias that they give calls for it.
_ROUGH, _FINE = 1e-4, 1e-7
# The pairs of random first guesses that look for other routes: at first, and once this many routes are known.
_RIVAL_PAIRS, _MANY_ROUTES = (1, 10), 3
# The iterations that each of those gets, and the number of first guesses for a model with random inputs alone.
_RIVAL_PATIENCE, _INPUT_STARTS = 60, 4
# The iterations after which to give up on an instanton that is wanted only for `step_bias`.
_PATIENCE = 200
# Apart from the solver's own seeds, whose directions have led to the known route already.
_FIRST_SEED = 1000


class InstantonSearch:
    """One search from the user's `guess`, unless there is `trouble`. `tolerance` is the bias allowed in `log P`.

    After `run`, `trouble` tells why it failed, `question` what was aimed at, and `rtol` how precisely.
    """

    def __init__(
        self, bound: BoundProblem, question: Question, guess: Any, trouble: Exception | None, tolerance: float
    ) -> None:
        self.bound, self.question, self.kernel = bound, question, question.kernel
        self.guess, self.trouble, self.tolerance, self.rtol = guess, trouble, tolerance, _ROUGH
        self.solver = Solver(replace(bound, steps=None), self.rtol, scope=Scope(margin=NEGLIGIBLE * self.kernel.eps))

    @property
    def coarsest(self) -> ControlProblem:
        """The problem on the solver's first grid."""
        return self.solver.coarsest[0]

    def run(self, starts: int | None, persists: bool) -> list[Instanton]:
        """The instantons in continuous time that matter, by rising loss. There are none if the search fails."""
        if self.trouble is not None:
            return []
        if not persists:
            self.solver.method = LBFGS(max_iterations=_PATIENCE)
        try:
            # No instanton ends on the edge of the states, as at extinction, so the guide aims half a jump inside.
            edge = find_edge(*self.solver.coarsest, self.question.level) if self.question.is_threshold else None
            if edge is not None and not self.question.meets(self.solver.coarsest[1]):
                self.question = replace(self.question, level=edge.inside(self.kernel.eps / 2))
            has_noise_in_time = bool(self.bound.horizon and self.kernel.system.controls)
            found = self._solve(self.guess, starts or (None if has_noise_in_time else _INPUT_STARTS))
            if starts is None and has_noise_in_time:
                found = self._with_rivals(found)
            if found[0].action_error > self.tolerance * self.kernel.eps / 2 and found[0].path.dtype == torch.float64:
                self.solver.rtol = self.rtol = max(self.tolerance * self.kernel.eps / 2 / float(found[0].action), _FINE)
                found[0] = self._solve(found[0], 1)[0]
        except (ConvergenceError, InputError) as error:
            if isinstance(error, InputError) and self.guess is not None:
                raise
            self.trouble = error
            return []
        return found

    def _with_rivals(self, found: list[Instanton]) -> list[Instanton]:
        """`found` and other routes. The search widens if the first few guesses each lead to a route of their own."""
        method, self.solver.method = self.solver.method, LBFGS(max_iterations=_RIVAL_PATIENCE)
        for seed, pairs in enumerate(_RIVAL_PAIRS):
            guesses = rival_guesses(*self.solver.coarsest, found[0], pairs, seed)
            with contextlib.suppress(ConvergenceError):
                found = self._solve(found + guesses, None) if guesses else found
            if len(found) < _MANY_ROUTES:
                break
        self.solver.method = method
        return found

    def _solve(self, guess: Any, starts: int | None) -> list[Instanton]:
        question = self.question
        guess, tried = (None, guess) if isinstance(guess, (list, tuple)) else (guess, starts)
        with muted(AccuracyWarning):  # they speak of the action, which only guides here
            best = self.solver.solve(question.kind, question.level, guess, tried)
        limit = loss_of(best, question) + NEGLIGIBLE * self.kernel.eps
        return [instanton for instanton in best.minimisers if loss_of(instanton, question) <= limit]


def rival_guesses(
    coarse: ControlProblem, noiseless: Tensor, known: Instanton, pairs: int, seed: int
) -> list[Instanton]:
    """The mirror image of `known` and `pairs` of opposite random controls of its length, if they show any promise.

    A descent from a hopeless guess can take far longer than the first solve. Where the observable is linear in the
    noise, there is no other route, and this returns none.
    """
    x = coarse.join(
        known.inputs, resample(known.pieces, known.grid + (coarse.times[-1] - known.grid[-1]), coarse.times)
    )
    multiplier = known.multiplier.reshape(-1)
    way = multiplier @ (known.value.reshape(-1) - noiseless)
    if not (x.any() and way > 0):
        return []

    def share(control: Tensor) -> float:
        return float(multiplier @ (coarse.evaluate(control)[1] - noiseless) / way)

    found = [-x] if share(-x) > SUGGESTIVE else []
    # Where the velocity itself is convex in the control, as for jumps, every direction would look promising.
    for direction in coarse.random(_FIRST_SEED + seed, pairs) if coarse.system.gaussian else ():
        if is_suggestive(share, across := at_right_angles(direction, x)):
            found += [across, -across]
    blank = replace(known, grid=coarse.times, times=known.times[:1], path=known.path[:1], converged=False)
    return [replace(blank, inputs=inputs, pieces=pieces) for inputs, pieces in map(coarse.split, found)]
