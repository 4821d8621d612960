"""Every cell of the table in docs/capabilities.md, on models that relax linearly at the rate `k`."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pytest
import torch
from scipy.stats import norm, poisson
from torch.distributions import Normal

import ldtorch as ld

Z, EPS = 1.5, 0.25


def first(x):
    return x[0]


def variance(k):
    return (1 - (-2 * k).exp()) / (2 * k)


@dataclass
class Gaussian:
    """A problem whose observable is normal, with the variance `ε·spread`."""

    problem: ld.Problem
    spread: Any
    eps: float = 1.0
    score: Any = None

    def action(self, z):
        return z**2 / (2 * self.spread)

    def tail(self, z):
        return norm.sf(z / math.sqrt(self.eps * self.spread.item()))

    def stationary(self):
        return replace(self.problem, horizon=math.inf), Z**2


@dataclass
class Poisson(Gaussian):
    """One whose observable is ε times a Poisson count of mean `spread/ε`."""

    def action(self, z):
        return z * (z / self.spread).log() - z + self.spread

    def tail(self, z):
        return poisson.sf(round(z / self.eps) - 1, self.spread.item() / self.eps)

    def stationary(self):
        return replace(self.problem, start=[1.0], horizon=math.inf), Z * math.log(Z) - Z + 1


class Shifted(Gaussian):
    """One that starts at ±1/2."""

    def tail(self, z):
        return (super().tail(z - 0.5 / math.e) + super().tail(z + 0.5 / math.e)) / 2


def relaxing(model, k, start=(0.0,), observable=first, **options):
    return Gaussian(ld.Problem(model, observable, start, 1.0), variance(k), **options)


def field(k, boundary):
    model = ld.SPDE(ld.Grid(8, 1.0, boundary=boundary), lambda q: -k - q**2 / 100)
    return relaxing(model, k, [0.0] * 8, torch.mean)


def mesh(k):
    exchange = torch.tensor([[-30.0, 30.0], [30.0, -30.0]], dtype=torch.float64)
    return relaxing(ld.SDE(lambda x: -k * x, linear=exchange, weights=[0.5, 0.5]), k, [0.0, 0.0], torch.mean)


def network(k):
    model = ld.ReactionNetwork([[1], [-1]], lambda x: (1.0, k * x[0]))
    return Poisson(ld.Problem(model, first, [0.0], 1.0), (1 - (-k).exp()) / k, eps=EPS)


def exact_step(t, x, dt, rng):
    return x * math.exp(-dt) + math.sqrt((1 - math.exp(-2 * dt)) / 2) * rng.standard_normal(x.shape)


def unit_normal():
    return Normal(torch.zeros(1, dtype=torch.float64), 1.0)


MODELS = {
    "SDE": lambda k: relaxing(ld.SDE(lambda x: -k * x), k),
    "SDE, complex": lambda k: relaxing(ld.SDE(lambda z: (1j - k) * z), k, [0j], lambda z: z[0].real),
    "SDE on a mesh": mesh,
    "SPDE, periodic": lambda k: field(k, "periodic"),
    "SPDE between walls": lambda k: field(k, "neumann"),
    "Map": lambda k: relaxing(ld.Map(lambda x: (-k).exp() * x, variance(k).sqrt()), k),
    "Map.driven": lambda k: relaxing(ld.Map.driven(lambda x, xi: (-k).exp() * x + variance(k).sqrt() * xi, 1), k),
    "ReactionNetwork": network,
    "Hamiltonian": lambda k: relaxing(ld.Hamiltonian(lambda x, theta: (theta**2 / 2 - k * x * theta).sum()), k),
    "RandomParameters": lambda k: Gaussian(ld.Problem(ld.RandomParameters(unit_normal()), lambda p: p[0] / k), k**-2),
    "RandomParameters with a drift": lambda k: Gaussian(
        ld.Problem(ld.RandomParameters(unit_normal(), lambda x, p: p - k * x), first, [0.0], 1.0),
        ((1 - (-k).exp()) / k) ** 2,
    ),
    "Simulator": lambda k: relaxing(ld.Simulator(exact_step, 0.05), k, score=first),
    "any, from a normal start": lambda k: Gaussian(
        ld.Problem(ld.SDE(lambda x: -k * x), first, unit_normal(), 1.0), variance(k) + (-2 * k).exp()
    ),
    "any, from an Ensemble": lambda k: Shifted(
        ld.Problem(ld.SDE(lambda x: -k * x), first, ld.Ensemble([[-0.5], [0.5]]), 1.0), variance(k), score=first
    ),
}


def instanton(case, k, folder):
    assert ld.find_instanton(case.problem, target=Z).action.item() == pytest.approx(case.action(Z).item(), rel=1e-5)


def infinite_horizon(case, k, folder):
    problem, action = case.stationary()
    assert ld.find_instanton(problem, target=Z).action.item() == pytest.approx(action, rel=1e-5)


def transition(case, k, folder):
    problem, action = case.stationary() if case.problem.horizon else (case.problem, None)
    end = [Z] * (len(problem.start) if isinstance(problem.start, list) else 1)
    assert ld.find_transition(problem.model, problem.start, end).action.item() == pytest.approx(action, rel=1e-5)


def prefactor(case, k, folder):
    # The expansion is exact for normal laws, and off by a term of order ε for a count.
    case, rtol = (replace(case, eps=0.005), 0.01) if isinstance(case, Poisson) else (case, 1e-3)
    found = ld.tail_probability(case.problem, above=Z, eps=case.eps)
    assert found.value.item() == pytest.approx(case.tail(Z), rel=rtol, abs=0)


def sampled(method):
    def check(case, k, folder):
        chosen = ld.Cloning(score=case.score) if method == "cloning" else method
        found = ld.estimate(case.problem, above=Z, eps=case.eps, method=chosen, samples=8000, seed=0)
        assert found.method == method and found.relative_error < 0.15
        assert abs(found.value - case.tail(Z)) < 4 * found.std_error + 1e-9

    return check


def gradient(case, k, folder):
    found, exact = ld.find_instanton(case.problem, target=Z).action, case.action(Z)
    torch.testing.assert_close(
        *(torch.autograd.grad(action, k, retain_graph=True) for action in (found, exact)), rtol=1e-5, atol=0
    )


def batch(case, k, folder):
    targets = torch.tensor([1.0, Z, 2.0], dtype=torch.float64)
    found = ld.find_instanton(case.problem, target=targets, batch=True)
    torch.testing.assert_close(found.action, case.action(targets), rtol=1e-5, atol=0)


def resume(case, k, folder):
    """A call that its callback breaks off is finished from its file, with the answer of one that ran through."""

    def interrupt(figures):
        raise KeyboardInterrupt

    def solve(**options):
        return ld.find_instanton(case.problem, multiplier=1.0, **options).action

    def sample(**options):
        return ld.estimate(case.problem, above=Z, eps=case.eps, method="monte_carlo", rtol=0.1, seed=0, **options).value

    calls = [solve] * (case.score is None) + [sample] * (not isinstance(case.problem.model, ld.Hamiltonian))
    for call in calls:
        with pytest.raises(KeyboardInterrupt):
            call(checkpoint=folder / call.__name__, callback=interrupt)
        assert (folder / call.__name__).exists()
        torch.testing.assert_close(call(checkpoint=folder / call.__name__), call(), rtol=1e-6 * (call is solve), atol=0)


QUESTIONS = {
    **{
        check.__name__: check for check in (instanton, infinite_horizon, transition, prefactor, gradient, batch, resume)
    },
    **{method: sampled(method) for method in ("monte_carlo", "importance", "cloning", "splitting")},
}
REASONS = {
    "a": "no law",
    "b": "noise in time|no dynamics|no transitions",
    "c": "gradient",
    "d": "forgets the start|one state",
    "e": "Ensemble",
}


def cells():
    page = (Path(__file__).parent.parent / "docs" / "capabilities.md").read_text("utf-8").replace("`", "")
    header, _, *rows = (re.split(r" *\| *", line)[1:-1] for line in page.split("\n\n")[2].splitlines())
    return [
        (model, question.replace(" ", "_"), mark)
        for model, *marks in rows
        for question, mark in zip(header[1:], marks, strict=True)
    ]


@pytest.mark.parametrize(("model", "question", "mark"), cells())
def test_a_cell_works_or_refuses_for_its_reason(model, question, mark, tmp_path):
    k = torch.tensor(1.0, dtype=torch.float64, requires_grad=question == "gradient")
    if mark == "✓":
        QUESTIONS[question](MODELS[model](k), k, tmp_path)
    else:
        with pytest.raises(ld.InputError, match=REASONS[mark]):
            QUESTIONS[question](MODELS[model](k), k, tmp_path)
