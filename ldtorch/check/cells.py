"""The cells of the check: a call on a model, and the value that it must give."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ldtorch.check.cases import CASES, Case
from ldtorch.fluctuations.tails.tail import tail_probability
from ldtorch.instantons.find import find_instanton
from ldtorch.models.maps import Map
from ldtorch.models.network import ReactionNetwork
from ldtorch.models.parameters import RandomParameters
from ldtorch.sampling.estimators.cloning import Cloning
from ldtorch.sampling.estimators.estimate import estimate
from ldtorch.transitions.find import find_transition

# A sampled value may be off by this many of its standard errors, but never by more than this share.
_STANDARD_ERRORS, _MOST_SAMPLED_ERROR = 4.5, 0.5
# An action may be off by this many times the default `rtol`.
_TOLERANCES = 3
_SAMPLES, _STEPS = 4000, 16


@dataclass(frozen=True)
class Run:
    """Where a cell runs: on the dtype and device of `like`, with the ranks of `group`."""

    like: Tensor
    group: Any
    seed: int

    @property
    def rtol(self) -> float:
        return _TOLERANCES * (1e-6 if self.like.dtype == torch.float64 else 1e-4)

    @property
    def sampling(self) -> dict[str, Any]:
        return {"seed": self.seed, "group": self.group}


class Answer(NamedTuple):
    """What was `found`, the `exact` value, and the relative error that is `allowed`."""

    found: Tensor
    exact: float
    allowed: float


Question = Callable[[Case, Run], Answer]


class Cell(NamedTuple):
    model: str
    call: str
    answer: Callable[[Run], Answer]


def sampled(found: Tensor, error: Tensor | float, exact: float) -> Answer:
    """The answer of a sampler, with its standard `error`."""
    return Answer(found, exact, min(_STANDARD_ERRORS * float(error) / exact, _MOST_SAMPLED_ERROR))


def instanton(case: Case, run: Run) -> Answer:
    """The action at the case's level."""
    assert case.action is not None
    return Answer(find_instanton(case.problem, target=case.level).action, case.action(case.level), run.rtol)


def _infinite_horizon(case: Case, run: Run) -> Answer:
    assert case.stationary is not None
    found = find_instanton(
        replace(case.problem, start=case.rest, horizon=math.inf, steps=None), target=case.level, starts=1
    )
    return Answer(found.action, case.stationary(case.level), run.rtol)


def _transition(case: Case, run: Run) -> Answer:
    assert case.climb is not None
    return Answer(
        find_transition(case.problem.model, case.rest, case.climb[0], starts=1).action, case.climb[1], run.rtol
    )


def _gradient(case: Case, run: Run) -> Answer:
    """In a factor on the observable, which divides the target."""
    assert case.action is not None
    factor, observable, z, step = run.like.new_ones(()).requires_grad_(), case.problem.observable, case.level, 1e-5
    assert callable(observable)
    found = find_instanton(replace(case.problem, observable=lambda x: factor * observable(x)), target=z, starts=1)
    slope = (case.action(z / (1 + step)) - case.action(z / (1 - step))) / (2 * step)
    return Answer(torch.autograd.grad(found.action, factor)[0], slope, 10 * run.rtol)


def _batch(case: Case, run: Run) -> Answer:
    assert case.action is not None
    targets = [case.level * share for share in (0.8, 0.9, 1.0, 1.1)]
    found = find_instanton(case.problem, target=targets, batch="level", starts=1, group=run.group)
    return Answer(found.action.sum(), sum(map(case.action, targets)), run.rtol)


def _prefactor(case: Case, run: Run) -> Answer:
    """The expansion is off by a term of order ε, so the noise is small."""
    assert case.tail is not None
    eps = case.eps / 50
    found = tail_probability(case.problem, above=case.level, eps=eps, starts=1)
    return Answer((found.log_value.double() - math.log(case.tail(case.level, eps))).exp(), 1.0, 0.01)


def _estimate(method: str, case: Case, run: Run) -> Answer:
    assert case.tail is not None
    chosen: Any = Cloning(lambda x: x[0]) if method == "cloning" and case.action is None else method
    options = {"above": case.level, "eps": case.eps, "samples": _SAMPLES, "starts": 1, **run.sampling}
    is_stepped = case.problem.horizon and not isinstance(case.problem.model, (Map, ReactionNetwork))
    problem = replace(case.problem, steps=_STEPS) if is_stepped else case.problem
    found = estimate(problem, method=chosen, scheme="second_order", **options)
    return sampled(found.value, found.std_error, case.tail(case.level, case.eps))


class _Interruption(Exception):
    pass


def _resume(case: Case, run: Run) -> Answer:
    """A run that was broken off ends, bit for bit, as one with the same seed does."""

    def interrupt(figures: dict[str, Any]) -> None:
        raise _Interruption

    options: dict[str, Any] = {
        "above": case.level,
        "eps": case.eps,
        "method": "monte_carlo",
        "guide": False,
        "rtol": 0.12,
    }
    sample = partial(
        estimate,
        replace(case.problem, steps=case.problem.steps or _STEPS) if case.problem.horizon else case.problem,
        **options,
        **run.sampling,
    )
    with tempfile.TemporaryDirectory() as folder:
        with suppress(_Interruption):
            sample(checkpoint=Path(folder, "run"), callback=interrupt)
        return Answer(sample(checkpoint=Path(folder, "run")).value, float(sample().value), 0.0)


def _questions(case: Case) -> dict[str, Question]:
    """Those that the model can be asked."""
    has_action, has_law = case.action is not None, case.tail is not None
    has_noise_in_time = not isinstance(case.problem.model, RandomParameters)
    table: dict[str, tuple[Question, bool]] = {
        "instanton": (instanton, has_action),
        "infinite horizon": (_infinite_horizon, case.stationary is not None),
        "transition": (_transition, case.climb is not None),
        "gradient": (_gradient, has_action),
        "batch": (_batch, has_action),
        "prefactor": (_prefactor, has_action and has_law),
        "monte_carlo": (partial(_estimate, "monte_carlo"), has_law),
        "importance": (partial(_estimate, "importance"), has_action and has_law),
        "cloning": (partial(_estimate, "cloning"), has_law and has_noise_in_time),
        "splitting": (partial(_estimate, "splitting"), has_law),
        "resume": (_resume, has_law),
    }
    return {call: question for call, (question, applies) in table.items() if applies}


def model_cells(quick: bool) -> Iterator[Cell]:
    """Every model in every call. If `quick`, each model is in the one call that has been made least often."""
    made: list[str] = []
    for model, build in CASES.items():
        questions = _questions(build(torch.empty(0, dtype=torch.float64, device="cpu")))
        for call in [min(questions, key=made.count)] if quick else questions:
            made.append(call)
            yield Cell(model, call, partial(_ask, build, questions[call]))


def _ask(build: Callable[[Tensor], Case], question: Question, run: Run) -> Answer:
    return question(build(run.like), run)
