import math

import numpy as np
import pytest
import torch

import ldtorch as ld


def solve(drift=lambda x: -x, noise=1.0, observable=lambda x: x[0], start=(0.5, 0.2), horizon=1.0, **options):
    return ld.find_instanton(ld.Problem(ld.SDE(drift, noise, **options), observable, start, horizon), target=2)


def in_place(x):
    x *= -1
    return x


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"drift": lambda x: torch.cat([x, x[:1]])}, r"drift returned shape \(3,\)"),
        ({"drift": lambda x: x.sum()}, r"drift returned shape \(\)"),
        ({"drift": lambda x: torch.log(-x)}, "drift returned NaN"),
        ({"drift": lambda x: x[5]}, "drift failed"),
        ({"drift": lambda x: None}, "drift failed"),
        ({"drift": lambda x: torch.eye(2) @ x}, "dtype"),
        ({"drift": lambda x: torch.tensor([x[1], -x[0]])}, "drift cuts the gradient"),
        ({"drift": lambda x: torch.tensor([x[1], -x[0]]), "start": [0, 0]}, "drift cuts the gradient"),
        ({"drift": lambda x: (-x[0], math.sin(x[0]) - x[1])}, "drift cuts the gradient"),
        ({"drift": lambda x: np.sin(x.numpy())}, "drift cuts the gradient"),
        ({"drift": lambda x: -x.detach()}, "drift cuts the gradient"),
        ({"drift": lambda x: -x + torch.randn_like(x)}, "random"),
        ({"drift": lambda x, a, b: -x}, "3 required arguments"),
        ({"drift": in_place}, "in place"),
        ({"drift": 3}, "must be a function"),
        ({"drift": torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout())}, "train mode"),
        ({"noise": [1, 2, 3]}, r"noise has shape \(3,\)"),
        ({"noise": math.nan}, "noise holds NaN"),
        ({"noise": lambda x: (-x).sqrt()}, "noise returned NaN"),
        ({"observable": lambda x: x[0].item()}, "observable cuts the gradient"),
        ({"observable": lambda x: x}, "target has shape"),
        ({"observable": ld.TimeMaximum(lambda x: x)}, "scalar function"),
        ({"observable": ld.NoiseIntegral(lambda x: 1.0)}, "one weight for each noise"),
        ({"observable": ld.TimeIntegral(lambda x: x[0]), "horizon": math.inf}, "infinite horizon"),
        ({"horizon": -1}, "horizon must be a positive"),
        ({"horizon": math.nan}, "horizon must be a positive"),
        ({"horizon": None}, "horizon is missing"),
        ({"start": None}, "start is missing"),
        ({"start": [0, math.inf]}, "start holds NaN or infinity"),
        ({"start": [[0, 1], [2]]}, "start must be"),
        ({"start": [1j, 0]}, "complex"),
        ({"start": torch.zeros(2).half()}, "too coarse"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(ld.InputError, match=cause):
        solve(**arguments)


def test_a_potential_that_cuts_its_gradient_is_refused():
    with pytest.raises(ld.InputError, match="potential cuts the gradient"):
        ld.Control(ld.Problem(ld.SDE.from_potential(lambda x: (x @ x).detach()), lambda x: x[0], [1.0], 1))


def test_only_required_arguments_make_a_function_time_dependent():
    untimed = solve(lambda x, rate=0.0: rate * x)
    overridden = solve(lambda t, x=None: 0 * x + 2 * t, time_dependent=True)
    assert (untimed.action, overridden.action) == pytest.approx((1.5**2 / 2, 0.5**2 / 2))


def test_a_noise_vector_is_independent_noises_and_a_column_is_one():
    independent, shared = ld.SDE(lambda x: 0 * x, [1, 1]), ld.SDE(lambda x: 0 * x, [[1], [1]])
    actions = [ld.find_instanton(ld.Problem(m, torch.sum, [0, 0], 1), target=2).action for m in (independent, shared)]
    assert actions == pytest.approx([1, 0.5])
    assert "2 noises" in repr(independent) and "1 noise" in repr(shared)


def branching(x):
    return -x + (x * torch.randn_like(x) if x[0] < 9 else 0)


@pytest.mark.parametrize(
    "drift", [lambda x: x * torch.randn_like(x), branching, lambda x: torch.dropout(x, 1e-9, True)]
)
def test_random_numbers_are_refused_even_where_the_start_hides_them(drift):
    with pytest.raises(ld.InputError, match="must not draw random numbers"):
        solve(drift, start=[0.0, 0.0])


def test_a_fault_behind_a_call_of_autograd_is_named():
    with pytest.raises(ld.InputError, match="under autograd with IndexError"):
        solve(lambda x: torch.autograd.grad(x @ x, x, create_graph=True)[0][5])
