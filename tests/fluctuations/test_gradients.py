"""Gradients of prefactors with no matrix, against those of the dense route and against closed forms."""

import pytest
import torch
from torch.distributions import Gamma, Normal

import ldtorch as ld


def leaves(*values):
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


def multiplicative(a, s):
    model = ld.SDE(lambda x: (a * x[1] ** 2 - x[0], -x[1]), lambda x: 1 + s * x.flip(0).tanh())
    return ld.Problem(model, lambda x: x[0], [0.0, 0.1], 0.5), 0.05


def skewed(a, s):
    return ld.Problem(
        ld.RandomParameters(Gamma(10 * a.expand(3), 10.0)), lambda x: (x.sum() + s * x[0] * x[1]) / 3
    ), 1.0


@pytest.mark.parametrize("build", [multiplicative, skewed])
@pytest.mark.long("multiplicative")
def test_the_determinant_route_has_the_gradient_of_the_dense_one(build):
    a, s, z = tensors = leaves(0.3, 0.2, 1.0)
    problem, eps = build(a, s)
    routes = (
        ld.tail_probability(problem, above=z, eps=eps, starts=1, method=m, differentiable=True)
        for m in ("determinant", "riccati")
    )
    own, dense = (torch.stack(torch.autograd.grad(each.log_value, tensors, retain_graph=True)) for each in routes)
    torch.testing.assert_close(own, dense, atol=3e-3, rtol=0)


def test_a_thousand_inputs_have_breitungs_gradient():
    (a,), shares = leaves(0.04), torch.arange(1, 1000, dtype=torch.float64) ** -1.5
    model = ld.RandomParameters(Normal(torch.zeros(1000, dtype=torch.float64), 1.0))
    problem = ld.Problem(model, lambda x: x[0] + a * shares @ x[1:] ** 2)
    found = ld.tail_probability(problem, above=5.0, starts=1, differentiable=True).log_value
    exact = -(1 - 10 * a * shares).log().sum() / 2
    assert torch.autograd.grad(found, a)[0] == pytest.approx(torch.autograd.grad(exact, a)[0].item(), rel=0.01)


def test_a_design_loop_passes_through_an_event_that_is_not_rare():
    (k,) = leaves(1.0)
    found = ld.tail_probability(
        ld.Problem(ld.SDE(lambda x: -k * x), lambda x: x[0], [1.0], 1.0), above=0.1, eps=0.05, starts=1
    )
    exact = torch.special.log_ndtr(((-k).exp() - 0.1) / (0.05 * (1 - (-2 * k).exp()) / (2 * k)).sqrt())
    assert found.log_value.item() == pytest.approx(exact.item(), rel=1e-4)
    assert torch.autograd.grad(found.log_value, k)[0] == pytest.approx(
        torch.autograd.grad(exact, k)[0].item(), rel=1e-4
    )
