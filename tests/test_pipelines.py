"""The library inside a training script: layers as they are, torch's transforms, and results that travel."""

import copy
import math
import pickle
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal

import ldtorch as ld


def tensor(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def solve(k):
    return ld.find_instanton(ld.Problem(ld.SDE(lambda x: -k * x), lambda x: x[0], [0.0], 1.0), above=1, starts=1)


def exact(k):
    return k / (1 - (-2 * k).exp())


@pytest.mark.parametrize("kind", ["gru", "lstm", "attention"])
def test_a_float32_layer_that_takes_batches_has_a_prefactor(kind):
    torch.manual_seed(0)
    layer = {
        "gru": lambda: nn.GRU(2, 4, batch_first=True),
        "lstm": lambda: nn.LSTM(2, 4, batch_first=True),
        "attention": lambda: nn.TransformerEncoderLayer(2, 1, 4, 0.0, "gelu", 1.0, batch_first=True),
    }[kind]().eval()

    def score(x):
        return (layer(x) if kind == "attention" else layer(x)[0])[:, -1, 0]

    with torch.no_grad():
        level = score(0.3 * torch.randn(40_000, 3, 2)).quantile(0.99)
    problem = ld.Problem(ld.RandomParameters(Normal(torch.zeros(3, 2), 0.3)), score, batched=True)
    assert ld.tail_probability(problem, above=level, starts=1).value.item() == pytest.approx(0.01, rel=0.2)


def test_the_warning_names_batched():
    layer = nn.GRU(1, 2, batch_first=True)
    with pytest.warns(ld.PerformanceWarning, match="batched=True"):
        ld.Problem(ld.RandomParameters(Normal(torch.zeros(3, 1), 1.0)), lambda x: layer(x)[0][..., -1, 0]).bind()


@pytest.mark.parametrize(
    "drift", [lambda t, x: t[:, None] - x, lambda t, x: t - x, lambda t, x: (t - x[:, 0], -x[:, 1])]
)
def test_a_batched_drift_gets_a_time_for_each_row(drift):
    found = ld.find_instanton(
        ld.Problem(ld.SDE(drift, batched=True), lambda x: x[0], [0.0, 0.0], 1.0), target=1, starts=1
    )
    assert found.action == pytest.approx((1 - math.exp(-1)) ** 2 / (1 - math.exp(-2)), rel=1e-6)


@pytest.mark.parametrize("observable", [lambda x: x[0], lambda x: x.softmax(0)[:, 0], torch.sum])
def test_a_function_that_mixes_its_rows_is_refused(observable):
    with pytest.raises(ld.InputError, match="batched=True"):
        ld.Problem(ld.SDE(torch.neg), observable, [0.0, 1.0], 1.0, batched=True).bind()


def test_a_network_inside_a_lambda_sets_the_dtype():
    layer = nn.Linear(1, 1, bias=False)
    nn.init.constant_(layer.weight, -1.0)
    found = ld.find_instanton(ld.Problem(ld.SDE(lambda x: layer(x)), lambda x: x[0], [0.0], 1.0), target=1, starts=1)
    assert found.action.dtype == torch.float32
    assert found.action.item() == pytest.approx(1 / (1 - math.exp(-2)), rel=1e-4)


def test_second_derivatives_hold_for_tensors_that_are_made_from_each_other():
    def action(a):
        k = a.exp()
        problem = ld.Problem(ld.SDE(lambda x: -(k + a) * x, k), lambda x: x[0], [0.0], 1.0)
        return ld.find_instanton(problem, above=a + 1, starts=1).action

    found, known = (
        torch.autograd.functional.hessian(each, tensor(0.2))
        for each in (action, lambda a: (a + 1) ** 2 / a.exp() ** 2 * exact(a.exp() + a))
    )
    assert found.item() == pytest.approx(known.item(), rel=1e-5)


def test_a_barrier_has_second_derivatives():
    def barrier(a):
        return ld.find_transition(ld.SDE(lambda x: a * x - x**3), -a.sqrt()[None], [0.0]).action

    assert torch.autograd.functional.hessian(barrier, tensor(1.5)).item() == pytest.approx(1, rel=1e-5)


def test_a_second_derivative_refuses_a_model_that_has_changed():
    k, shift = tensor(1.0), [0.0]
    problem = ld.Problem(ld.SDE(lambda x: shift[0] - k * x), lambda x: x[0], [0.0], 1.0, steps=8)
    (slope,) = torch.autograd.grad(ld.find_instanton(problem, above=1, starts=1).action, k, create_graph=True)
    shift[0] = 0.5
    with pytest.raises(RuntimeError, match="has changed"):
        slope.backward()


def test_torch_func_takes_a_first_derivative_and_names_sweep_for_the_rest():
    k = torch.tensor(1.0, dtype=torch.float64)
    for transform in (torch.func.grad, torch.func.jacrev):
        assert transform(lambda k: solve(k).action)(k) == pytest.approx(torch.func.grad(exact)(k).item(), rel=1e-6)
    for transform, value in ((torch.vmap, k.expand(2)), (lambda f: torch.func.grad(torch.func.grad(f)), k)):
        with pytest.raises(ld.InputError, match="sweep="):
            transform(lambda k: solve(k).action)(value)


def test_a_result_with_a_graph_travels():
    found = solve(tensor(1.0))
    assert copy.copy(found).action.requires_grad
    for other in (found.detach(), copy.deepcopy(found), pickle.loads(ForkingPickler.dumps(found))):
        assert not other.action.requires_grad
        assert torch.equal(other.path, found.path)
    row = found.to_dict()
    assert row["action"] == pytest.approx(1 / (1 - math.exp(-2)))
    assert all(isinstance(value, (float, int, str, np.ndarray, type(None))) for value in row.values())
    assert row["search.starts"] == 1
