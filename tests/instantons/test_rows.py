"""Many problems cost few more operations than one, and every call sees the same routes."""

import math

import pytest
import torch
from scipy.stats import norm, poisson
from torch.utils._python_dispatch import TorchDispatchMode

import ldtorch as ld

VARIANCE = (1 - math.exp(-2)) / 2
CUBIC = ld.SDE(lambda x: -x - x**3 / 4)
KINDS = {
    "small": ld.Problem(CUBIC, torch.sum, [0.0], 1.0, 24),
    "wide": ld.Problem(CUBIC, lambda x: x[0], [0.0] * 40, 1.0, 4),
    "network": ld.Problem(ld.ReactionNetwork([[1], [-1]], lambda x: (0.5 + 0 * x[0], x[0])), torch.sum, [0.5], 1.0, 24),
    "field": ld.Problem(
        ld.SPDE(ld.Grid(16), lambda k: -1 - k**2, lambda u: -(u**3) / 9), torch.mean, [0.0] * 16, 1.0, 4
    ),
    "stationary": ld.Problem(CUBIC, torch.sum, [0.0], math.inf),
    "extreme": ld.Problem(CUBIC, ld.TimeMaximum(torch.sum), [0.0], 1.0, 24),
    "parameters": ld.Problem(ld.RandomParameters(torch.distributions.Gamma(torch.ones(3).double(), 5.0)), torch.sum),
}


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not (function.is_view or function is torch.ops.aten._local_scalar_dense.default)
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("kind", KINDS)
def test_sixteen_targets_cost_at_most_three_times_the_operations_of_one(kind):
    targets, options = torch.linspace(0.9, 1.2, 16, dtype=torch.float64), {"starts": 1, "rtol": 1e-4}
    with Operations() as one:
        single = ld.find_instanton(KINDS[kind], target=targets[-1], **options)
    with Operations() as many:
        batch = ld.find_instanton(KINDS[kind], target=targets, batch="level", **options)
    assert batch.action[-1].item() == pytest.approx(single.action.item(), rel=2e-4)
    assert many.count <= 3 * one.count


def test_a_memory_budget_cuts_the_rows_into_chunks():
    z = torch.linspace(0.5, 1, 5, dtype=torch.float64)
    problem = ld.Problem(ld.SDE(lambda x: -x), torch.sum, [0.0], 1.0, 20)
    batch = ld.find_instanton(problem, target=z, batch=True, memory=1e5)
    torch.testing.assert_close(batch.action, z**2 / (2 * VARIANCE), rtol=1e-6, atol=0)


@pytest.mark.parametrize("method", ["lbfgs", "cg", "newton", "forward_backward"])
def test_every_method_works_on_rows_of_starts_for_a_field(method):
    means = torch.linspace(-0.3, 0.3, 3, dtype=torch.float64)
    problem = ld.Problem(
        ld.SPDE(ld.Grid(8, 1.0), lambda k: -1 - k**2), lambda u: u.mean().sinh(), means[:, None].expand(3, 8), 1.0
    )
    batch = ld.find_instanton(problem, target=math.sinh(1), batch="start", method=method, starts=1)
    torch.testing.assert_close(batch.action, (1 - means / math.e) ** 2 / (2 * VARIANCE), rtol=1e-6, atol=0)


def test_instantons_prefactors_and_samplers_see_both_sides_of_a_square():
    problem = ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0] ** 2, [0.0], 1.0, 20)
    tail = ld.tail_probability(problem, above=1, eps=0.1)
    assert len(ld.find_instanton(problem, above=1).minimisers) == len(tail.instantons) == 2
    assert tail.value.item() == pytest.approx(2 * norm.sf((0.1 * VARIANCE) ** -0.5), rel=1e-3)


def test_controls_that_differ_only_while_a_reaction_is_off_are_one_route():
    births = ld.ReactionNetwork([[1]], lambda t, x: (2.0 * (t > 1.5),))
    tail = ld.tail_probability(ld.Problem(births, torch.sum, [0.0], 2.0), above=2.0, eps=0.02)
    assert len(tail.instantons) == 1
    assert tail.value.item() == pytest.approx(poisson.sf(99, 50), rel=0.02)


@pytest.mark.parametrize("size", [12, 200])
def test_idle_coordinates_hide_no_route(size):
    """The second output needs `1.5 / 2.5 = 0.6`, and gives no sign of itself at rest."""
    problem = ld.Problem(ld.SDE(lambda x: -x), lambda x: torch.maximum(x[0], 2.5 * x[1] - 0.5), [0.0] * size, 1.0, 16)
    found = ld.find_instanton(problem, above=1.0)
    assert found.action == pytest.approx(0.6**2 / (2 * VARIANCE), rel=1e-5)
    assert found.search.starts > 32 and found.search.unseen == 0 and "unseen=0" in repr(found)
    assert ld.find_instanton(problem, above=1.0, starts=1).search.unseen == 1


def test_a_route_that_wins_only_for_items_that_are_not_searched():
    """The second output lags at rest in every item, and is the cheaper from the fourth start alone."""
    starts = torch.tensor([[n / 100, 0.7 * (n == 3)] for n in range(9)], dtype=torch.float64)
    problem = ld.Problem(ld.SDE(lambda x: -x), lambda x: torch.maximum(x[0], 3 * x[1] - 2.4), starts, 1.0, 16)
    gaps = torch.tensor([1.0, 3.4 / 3], dtype=torch.float64) - starts / math.e
    batch = ld.find_instanton(problem, above=1.0, batch="start")
    torch.testing.assert_close(batch.action, gaps.amin(1) ** 2 / (2 * VARIANCE), rtol=1e-5, atol=0)
