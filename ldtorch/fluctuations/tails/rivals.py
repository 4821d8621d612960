"""A cheap look for other instantons: the observable is climbed over the controls that cost as much as a known one."""

from collections.abc import Iterator
from itertools import count, product

import torch
from torch import Tensor

from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.instantons.horizons.thinning import ROUGH
from ldtorch.numerics.derivatives import autograd_on, pull_back

# Two instantons are the same when their controls differ by less than this share.
SAME = 0.1
_EVALUATIONS = 16
# A climb is over when its gradient points along the control to within this angle.
_ALIGNED = 0.03
# A random start is the best of so many, if they fit in so many numbers.
_CANDIDATES, _MOST_NUMBERS = 64, 2**20
# One input rules a control if it holds this share of its square. It is then exchanged with at most so many others.
_RULING, _MOST_EXCHANGES = 0.3, 1024


class Sphere:
    """The controls as long as `known`, which moves the observable from its `noiseless` value to `level`."""

    def __init__(self, problem: ControlProblem, known: Tensor, noiseless: Tensor, level: Tensor) -> None:
        self.problem, self.known, self.noiseless, self.move = problem, known, noiseless, level - noiseless
        self.radius, self.summits = known.norm(), [known]

    def starts(self) -> Iterator[Tensor]:
        """The mirror image, the reflection that undoes a broken symmetry, and random controls in opposite pairs."""
        yield -self.known
        self.problem.engine.trace = None
        response = self._progress(self.problem.zeros())[1]
        if response.isfinite().all() and response.any():
            yield 2 * (self.known @ response) / (response @ response) * response - self.known
        for seed in count(200):
            direction = self.radius * self._unlike_summits(seed)
            yield direction
            yield -direction

    def exchanges(self, stretch: float) -> Iterator[Tensor]:
        """The known control with its ruling input swapped for each other, if that passes the level within `stretch`.

        Under heavy tails one input makes the event alone, and any of them may be the one.
        """
        inputs = self.known[: self.problem.system.inputs]
        if len(inputs) < 2 or inputs.square().max() < _RULING * self.radius**2:
            return
        ruler = int(inputs.abs().argmax())
        for other, sign in product(range(min(len(inputs), _MOST_EXCHANGES)), (1, -1)):
            x = self.known.clone()
            x[other], x[ruler] = sign * inputs[ruler], inputs[other]
            if other != ruler and not self._is_known(x) and self.passes(stretch * x):
                self.summits.append(x)
                yield x

    @torch.no_grad()
    def turns_back(self, stretch: float) -> bool:
        """Whether the known control, made longer by `stretch`, has left the event again on its far side."""
        self.problem.engine.trace = None
        return bool(self._share(self.known) > self._share(stretch * self.known))

    @torch.no_grad()
    def passes(self, x: Tensor) -> bool:
        """Whether the control `x` takes the observable to the level, or beyond."""
        self.problem.engine.trace = None
        with self.problem.engine.relaxed(ROUGH):
            return bool(self._share(x) >= 1)

    def _unlike_summits(self, seed: int) -> Tensor:
        """Of some random unit controls, the one furthest from every summit so far."""
        problem = self.problem
        candidates = problem.random(seed, _CANDIDATES if problem.size * _CANDIDATES <= _MOST_NUMBERS else 1)
        return candidates[(candidates @ torch.stack(self.summits).T).amax(1).argmin()]

    def climb(self, x: Tensor) -> tuple[Tensor, float] | None:
        """A summit that has not been seen, if there is one, and the share of the way to the level that it goes."""
        if self._is_known(x):
            return None
        self.problem.engine.trace = None
        (share, slope), stride = self._progress(x), 1.0
        for _ in range(_EVALUATIONS):
            aim = self.radius * slope / slope.norm()
            if not aim.isfinite().all():
                return None
            if (aim - x).norm() <= _ALIGNED * self.radius:
                break
            trial = torch.lerp(x, aim, stride)
            trial = self.radius * trial / trial.norm()
            if self._is_known(trial):
                return None
            reached, there = self._progress(trial)
            if reached > share:
                # Where the aim swings back, the last stride was too long.
                swings = (aim - x) @ (self.radius * there / there.norm() - trial) < 0
                x, share, slope, stride = trial, reached, there, stride * 0.6 if swings else min(1.0, 1.5 * stride)
            else:
                stride /= 3
        self.summits.append(x)
        return x, share

    def _is_known(self, x: Tensor) -> bool:
        return any((x - summit).norm() <= SAME * self.radius for summit in self.summits)

    def _share(self, x: Tensor) -> Tensor:
        return ((self.problem.evaluate(x)[1] - self.noiseless) / self.move).sum()

    def _progress(self, x: Tensor) -> tuple[float, Tensor]:
        with autograd_on(), self.problem.engine.relaxed(ROUGH):
            leaf = x.detach().requires_grad_()
            share = self._share(leaf)
            return float(share.detach()), pull_back(share, [leaf])[0]
