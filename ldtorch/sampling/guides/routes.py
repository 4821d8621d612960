"""The instantons in continuous time that add to a probability: those within a few ε of the best."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.multistart.search import Scope
from ldtorch.instantons.result import Instanton, RouteSearch
from ldtorch.instantons.solver.descent import Driver
from ldtorch.instantons.solver.methods import LBFGS
from ldtorch.instantons.solver.solve import Item, Solver
from ldtorch.numerics.muting import muted
from ldtorch.problems.problem import BoundProblem
from ldtorch.sampling.guides.guide import NEGLIGIBLE
from ldtorch.sampling.guides.question import Question

# A guide need not be precise. The actions are solved more finely only if the bias that they give calls for it.
_ROUGH, _FINE = 1e-4, 1e-7
# The iterations after which to give up on an instanton that is wanted only for `step_bias`.
_PATIENCE = 200


class InstantonSearch:
    """One search from the user's `guess`, unless there is `trouble`. `tolerance` is the bias allowed in `log P`.

    After `run`, `trouble` tells why it failed, `question` what was aimed at, and `rtol` how precisely. `summary`
    tells how thorough it was, and `caveats` what it doubts.
    """

    def __init__(
        self, bound: BoundProblem, question: Question, guess: Any, trouble: Exception | None, tolerance: float
    ) -> None:
        self.question, self.kernel = question, question.kernel
        self.guess, self.trouble, self.tolerance, self.rtol = guess, trouble, tolerance, _ROUGH
        self.summary: RouteSearch | None = None
        self.caveats: tuple[str, ...] = ()
        scope = Scope(NEGLIGIBLE * self.kernel.eps, doubts_guesses=True, has_pilots=not bound.system.controls)
        self.solver = Solver(replace(bound, steps=None), Driver(self.rtol), scope=scope)

    @property
    def coarsest(self) -> ControlProblem:
        """The problem on the solver's first grid."""
        return self.solver.rest.problem

    def run(self, starts: int | None, persists: bool) -> list[Instanton]:
        """The instantons in continuous time that matter, by rising loss. There are none if the search fails."""
        if self.trouble is not None:
            return []
        if not persists:
            self.solver.driver = Driver(self.rtol, LBFGS(max_iterations=_PATIENCE))
        try:
            # No instanton ends on the edge of the states, as at extinction, so the guide aims half a jump inside.
            edge = self.solver.edge(self.question.level) if self.question.is_threshold else None
            if edge is not None and not self.question.meets(self.solver.coarsest[1]):
                self.question = replace(self.question, level=edge.inside(self.kernel.eps / 2))
            found, self.caveats = self._solve(self.guess, starts)
            self.summary = found[0].search
            is_rough = found[0].action_error > self.tolerance * self.kernel.eps / 2
            if is_rough and found[0].path.dtype == torch.float64 and not found[0].on_jump:
                self.rtol = max(self.tolerance * self.kernel.eps / 2 / float(found[0].action), _FINE)
                self.solver.driver = replace(self.solver.driver, rtol=self.rtol)
                found[0] = self._solve(found[0], 1)[0][0]
        except (ConvergenceError, InputError) as error:
            if isinstance(error, InputError) and self.guess is not None:
                raise
            self.trouble = error
            return []
        return found

    def follow(self, known: Instanton, grid: Tensor, inputs: Tensor, pieces: Tensor) -> Instanton | None:
        """The instanton in continuous time beside a control on the sampler's `grid`, if that converges."""
        guess = replace(known, grid=grid, inputs=inputs, pieces=pieces, times=grid[:1], converged=False)
        try:
            return self._solve(guess, 1)[0][0]
        except ConvergenceError:
            return None

    def _solve(self, guess: Any, starts: int | None) -> tuple[list[Instanton], tuple[str, ...]]:
        given = {} if guess is None else {"guide": guess}
        if isinstance(guess, (list, tuple)):
            given = {f"guide[{n}]": each for n, each in enumerate(guess)}
        with muted(AccuracyWarning):  # those of the action, which only guides here. Doubts of the routes are caveats
            (outcome,) = self.solver.solve_all([Item(self.question.kind, self.question.level, given, starts)])
        if outcome.error is not None:
            raise outcome.error
        assert outcome.instanton is not None
        return list(outcome.instanton.minimisers), tuple(outcome.caveats)
