import math

import pytest
import torch

import ldtorch as ld

QUEUE = ld.ReactionNetwork([[1], [-1]], lambda x: (1.0, x[0]))


def problem(model, start, horizon):
    return ld.Problem(model, lambda x: x[0], start, horizon)


def test_all_molecules_decay_by_a_deadline_at_the_binomial_cost():
    k = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    found = ld.find_instanton(problem(ld.ReactionNetwork([[-1]], lambda x: k * x), [1], 1.0), below=0)
    exact = -math.log(1 - math.exp(-1))
    assert abs(found.action - exact) <= found.action_error <= 1e-6 * exact
    assert torch.autograd.grad(found.action, k)[0] == pytest.approx(-1 / (math.e - 1), rel=1e-5)


@pytest.mark.long
def test_a_target_just_short_of_the_edge():
    z, mean = 2e-3, 1 - math.exp(-2)
    found = ld.find_instanton(problem(QUEUE, [0], 2.0), target=z)
    assert found.action == pytest.approx(z * math.log(z / mean) - z + mean, rel=1e-6)


def test_a_stationary_queue_is_empty_at_the_poisson_cost():
    assert ld.find_instanton(problem(QUEUE, [1], math.inf), target=0).action == pytest.approx(1, rel=1e-6)


def test_a_target_beyond_the_edge_is_out_of_reach():
    with pytest.raises(ld.ConvergenceError, match="out of reach"):
        ld.find_instanton(problem(QUEUE, [1], 1.0), target=-0.5)
    assert not ld.find_instanton(problem(ld.examples.sis(), [0.5], 1.0), above=1.2, strict=False).converged


def test_a_counter_stays_at_zero_at_the_cost_of_its_rate_and_never_falls():
    counter = problem(ld.ReactionNetwork([[1]], lambda x: 2.0), [0], 1.5)
    assert ld.find_instanton(counter, below=0).action == pytest.approx(3, rel=1e-6)
    with pytest.raises(ld.ConvergenceError, match="no reaction leads there"):
        ld.find_instanton(counter, below=-1)


def test_a_conserved_total_cannot_be_moved():
    isomers = ld.ReactionNetwork([[-1, 1], [1, -1]], lambda x: x)
    with pytest.raises(ld.ConvergenceError, match="no reaction leads there"):
        ld.find_instanton(ld.Problem(isomers, lambda x: x.sum(), [1, 0], 1.0), target=2)


def test_a_product_can_outgrow_a_substrate_that_is_resupplied():
    chain = ld.ReactionNetwork([[-1, 1], [1, 0], [0, -1]], lambda x: (4 * x[0], 1.0, x[1]))
    found = ld.find_instanton(ld.Problem(chain, lambda x: x[1], [0.25, 1], math.inf), target=4, rtol=1e-4)
    assert found.action == pytest.approx(4 * math.log(4) - 3, rel=1e-4)
