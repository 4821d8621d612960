import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Exponential, Normal
from torch.special import log_ndtr, ndtr

import ldtorch as ld

PLANE = ld.RandomParameters(Normal(torch.zeros(2, dtype=torch.float64), 1.0))


def first(x):
    return x[0]


def relaxing(k, s, start, z):
    exact = log_ndtr((start * (-k).exp() - z) / (0.05 * s**2 * (1 - (-2 * k).exp()) / (2 * k)).sqrt())
    return ld.Problem(ld.SDE(lambda x: -k * x, s), first, start[None], 1.0), {"above": z, "eps": 0.05}, exact


def maximum(s, z):
    return (
        ld.Problem(ld.SDE(torch.zeros_like, s), ld.FirstPassage(first), [0.0], 1.0, 8),
        {"above": z},
        log_ndtr(-z / s),
    )


def geometric(s, z):
    problem = ld.Problem(ld.SDE(torch.zeros_like, lambda x: s * x), first, [1.0], 1.0)
    return problem, {"above": z}, log_ndtr(-(z.log() + s**2 / 2) / s)


def undriven(a):
    """The noise cannot make up for a change of the first step, so there is no likelihood ratio."""
    model = ld.Map.driven(lambda x, xi: torch.stack([x[0] + a * x[1], xi[0]]), 1)
    return ld.Problem(model, first, [0.0, 1.0], 2), {"above": 5.0}, log_ndtr(1 - 5 / a)


def births(b, power):
    rates, counts = b * torch.arange(1, 11).double() ** power, torch.arange(10)
    generator = torch.zeros(11, 11, dtype=torch.float64).index_put((counts, counts + 1), rates)
    exact = torch.linalg.matrix_exp(generator - generator.sum(1).diag())[0, -1].log()
    return (
        ld.Problem(ld.ReactionNetwork([[1]], lambda x: b * (1 + x) ** power), first, [0.0], 1.0),
        {"above": 10},
        exact,
    )


def exponentials(rate):
    return (
        ld.Problem(ld.RandomParameters(Exponential(rate.expand(2))), torch.sum),
        {"above": 15},
        (1 + 15 * rate).log() - 15 * rate,
    )


def two_routes(a, b):
    problem = ld.Problem(PLANE, lambda x: torch.maximum(a * x[0], b * x[1]))
    return problem, {"above": 4, "starts": None, "samples": 20_000}, (ndtr(-4 / a) + ndtr(-4 / b)).log()


def shock(p, s):
    model = ld.RandomParameters([Normal(0 * s, s), Bernoulli(p)], rate="normal")
    exact = (p * ndtr(-2 / s) + (1 - p) * ndtr(-4 / s)).log()
    return ld.Problem(model, lambda x: x[0] + 2 * x[1]), {"above": 4, "starts": None, "samples": 20_000}, exact


@pytest.mark.parametrize(
    ("build", "values", "method"),
    [
        (relaxing, (1.0, 1.0, 0.0, 1.0), "importance"),
        (relaxing, (1.0, 1.0, 0.0, 1.0), "cloning"),
        (relaxing, (1.0, 1.0, 0.5, -0.1), "auto"),
        (maximum, (1.0, 4.0), "importance"),
        (geometric, (0.5, 8.0), "importance"),
        (undriven, (1.0,), "auto"),
        (relaxing, (1.0, 1.0, 0.0, 0.4), "splitting"),
        (births, (1.0, 0.5), "importance"),
        (exponentials, (1.0,), "auto"),
        (two_routes, (1.0, 0.99), "auto"),
        (shock, (0.01, 1.0), "auto"),
    ],
)
def test_the_gradient_is_that_of_the_closed_form(build, values, method):
    tensors = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    problem, question, exact = build(*tensors)
    found = ld.estimate(
        problem, **{"samples": 4000, "starts": 1} | question, method=method, differentiable=True, seed=0
    )
    own, known = (
        torch.stack(torch.autograd.grad(each, tensors, retain_graph=True)) for each in (found.log_value, exact)
    )
    assert (own - known).norm() < 0.04 * known.norm()


def test_the_gradient_of_the_value_is_unbiased_even_from_a_few_particles():
    z = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    options = {"above": z, "samples": 64, "method": "monte_carlo", "guide": False, "differentiable": True}
    runs = [ld.estimate(ld.Problem(PLANE, lambda x: x @ x / 2), seed=seed, **options).value for seed in range(60)]
    slopes = torch.stack([torch.autograd.grad(value, z)[0] for value in runs])
    assert abs(slopes.mean() + stats.expon.pdf(1)) < 3 * slopes.std() / 60**0.5


def test_a_jump_that_the_gradient_cannot_see_is_warned_of():
    edge = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    problem = ld.Problem(PLANE, lambda x: x[0] + 5 * (x[0] > edge))
    with pytest.warns(ld.AccuracyWarning, match="jumps on the event's boundary"):
        ld.estimate(problem, above=3, method="monte_carlo", guide=False, samples=200, differentiable=True, seed=0)


@pytest.mark.parametrize("beside", [Normal(0.0, 1.0), Bernoulli(0.5)])
def test_a_jump_across_the_direction_of_every_gradient_is_warned_of(beside):
    mean = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    model = ld.RandomParameters([Normal(0.0, 1.0), Normal(mean, 1.0), beside], rate="normal")
    problem = ld.Problem(model, lambda x: torch.where(x[1] > 1, x[0], 0.0))
    with pytest.warns(ld.AccuracyWarning, match="jumps on the event's boundary"):
        ld.estimate(problem, above=1, method="monte_carlo", guide=False, samples=2000, differentiable=True, seed=0)
