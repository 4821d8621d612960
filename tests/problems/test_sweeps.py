import math

import pytest
import torch
from scipy.stats import norm
from torch.distributions import Normal

import ldtorch as ld

RATES = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)
RELAXING = ld.SDE(lambda x, k=1.0: -k * x)


def first(x):
    return x[0]


def action(k):
    return k / (1 - (-2 * k).exp())


def test_rows_have_gradients_in_their_values():
    rates = RATES.clone().requires_grad_()
    found = ld.find_instanton(ld.Problem(RELAXING, first, [0.0], 1.0, sweep={"k": rates}), above=1)
    assert found.path.shape[1:] == (3, 1)
    torch.testing.assert_close(found.action, action(rates), rtol=1e-6, atol=0)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), rates)[0] for each in (found.action, action(rates))))


def test_the_drift_is_called_for_all_rows_at_once():
    calls = []

    def drift(x, k=1.0):
        calls.append(k)
        return -k * x - x**3

    counts = []
    for count in (2, 32):
        calls.clear()
        problem = ld.Problem(ld.SDE(drift), first, [0.0], 1.0, sweep={"k": torch.linspace(1, 2, count)})
        ld.find_instanton(problem, target=1, starts=1)
        counts.append(len(calls))
    assert counts[1] < 2 * counts[0]


@pytest.mark.parametrize("kind", ["module", "math", "field", "potential", "map", "inputs", "network"])
def test_every_kind_of_function_gets_its_value(kind):
    problem, name, values, expected = ld.Problem, "k", RATES, action(RATES)
    place = {"observable": first, "start": [0.0], "horizon": 1.0}
    if kind == "module":
        model, name, values = (
            ld.SDE(torch.nn.Sequential(torch.nn.Linear(1, 1, bias=False)).double()),
            "0.weight",
            -RATES,
        )
    elif kind == "math":
        model, values = ld.SDE(lambda x, k=0.0: -math.exp(k) * x), RATES.log()
    elif kind == "field":
        model = ld.SPDE(ld.Grid(4, 1.0), lambda q, k=1.0: -k - q**2)
        place |= {"observable": torch.mean, "start": [0.0] * 4}
    elif kind == "potential":
        model = ld.SDE.from_potential(lambda x, k=1.0: k * x @ x / 2, 1.0)
    elif kind == "map":
        model, expected = ld.Map(lambda x: x, lambda x, k=1.0: k), 1 / (2 * RATES**2)
    elif kind == "inputs":
        model, expected = ld.RandomParameters(Normal(0.0, 1.0)), 1 / (2 * RATES**2)
        place = {"observable": lambda x, k=1.0: k * x}
    else:
        model, expected = ld.ReactionNetwork([[1]], lambda x, k=1.0: k / 4 + 0 * x), (4 / RATES).log() - 1 + RATES / 4
    found = ld.find_instanton(problem(model, **place, sweep={name: values}), target=1, starts=1)
    torch.testing.assert_close(found.action, expected, rtol=1e-5, atol=0)


def test_tails_and_estimates_come_back_with_a_leading_axis():
    problem = ld.Problem(RELAXING, first, [0.0], 1.0, sweep={"k": RATES[:2]})
    exact = torch.tensor(norm.sf((2 * action(RATES[:2, None])).sqrt() * torch.tensor([2.0, 3.0])))
    torch.testing.assert_close(ld.tail_probability(problem, above=[2, 3], starts=1).value, exact, rtol=1e-4, atol=0)
    found = ld.estimate(problem, above=[2, 3], samples=500, starts=1, seed=0)
    assert found.hits.shape == (2, 2)
    assert ((found.value - exact).abs() < 4 * found.std_error).all()


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [({"q": [1, 2]}, "names 'q'"), ({"k": [1, 2], "s": [1]}, "equal length"), ({"k": 1}, "no list"), ([1], "a dict")],
)
def test_a_bad_sweep_names_its_cause(sweep, cause):
    with pytest.raises(ld.InputError, match=cause):
        ld.Problem(RELAXING, lambda x, s=1.0: s * x[0], [0.0], 1.0, sweep=sweep)


def test_a_call_that_takes_no_sweep_says_so():
    with pytest.raises(ld.InputError, match=r"problem.rows\(\)"):
        ld.Control(ld.Problem(RELAXING, first, [0.0], 1.0, sweep={"k": RATES}))
