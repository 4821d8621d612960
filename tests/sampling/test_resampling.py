"""Selection, the plan by which ranks level their particles, and sums in logarithms."""

import pytest
import torch

from ldtorch.sampling.smc.particles import Particles
from ldtorch.sampling.smc.resampling import resample, transport_plan
from ldtorch.sampling.smc.tally import Moments
from ldtorch.sampling.smc.weighted_ensemble import split_and_merge
from ldtorch.sampling.streams import Stream

WEIGHTS = torch.tensor([0.0, 0.3, 2.5, 0.0, 2.2], dtype=torch.float64)


def weighted(log_weights, rows=None):
    nothing = log_weights.new_empty(log_weights.numel(), 0)
    return Particles(nothing if rows is None else rows, log_weights.flatten(), torch.arange(len(nothing)), nothing)


def offspring(scheme, log_weights, threshold=1.0):
    parents = resample(weighted(log_weights), len(WEIGHTS), threshold, scheme, Stream(0, 0, WEIGHTS)).origins
    return torch.bincount(parents, minlength=log_weights.numel()).view_as(log_weights).double()


@pytest.mark.parametrize("scheme", ["systematic", "multinomial"])
def test_offspring_are_in_proportion_to_weights_however_small(scheme):
    counts = offspring(scheme, (WEIGHTS.log() - 5000).repeat(20_000, 1))
    assert (counts.sum(1) == 5).all()
    assert not counts[:, WEIGHTS == 0].any()
    assert counts.mean(0).tolist() == pytest.approx(WEIGHTS.tolist(), abs=0.03)
    fraction = WEIGHTS.frac()
    variance = fraction * (1 - fraction) if scheme == "systematic" else WEIGHTS * (1 - WEIGHTS / 5)
    assert counts.var(0).tolist() == pytest.approx(variance.tolist(), rel=0.05)


def test_even_and_extinct_groups_are_left_alone():
    counts = offspring("multinomial", torch.stack([WEIGHTS / 100, WEIGHTS - torch.inf, WEIGHTS.log()]), threshold=0.5)
    assert (counts[:2] == 1).all()
    assert counts[2, 0] == 0


def test_ranks_send_only_their_surplus():
    excess = torch.tensor([[5, -2, 0, -4, 1], [0, 0, 0, 0, 0], [-3, 1, 1, 1, 0]])
    plan = transport_plan(excess)
    assert torch.equal(plan.sum(2), excess.clamp(min=0))
    assert torch.equal(plan.sum(1), (-excess).clamp(min=0))


def test_moments_merge_across_scales():
    logs = torch.tensor([0.0, -1.0, -torch.inf, 3.0, 2.0, -40.0], dtype=torch.float64)
    merged = sum((Moments.of(part - 2000) for part in logs.split([2, 1, 3])), Moments())
    values = logs.exp()
    assert merged.log_mean == pytest.approx(float(values.mean().log()) - 2000, abs=1e-10)
    assert merged.effective == pytest.approx(float(values.sum() ** 2 / values.square().sum()))


def test_strata_leave_a_settled_lattice_population_alone():
    """Equal scores must keep their order, or selection would go on though nothing has moved."""
    scores = torch.arange(4.0, dtype=torch.float64).flip(0).repeat_interleave(64)
    particles, arrived = weighted(torch.full_like(scores, 1 / 256).log(), scores[:, None]), scores.new_full((1,), 0.01)
    for index in range(2):
        particles, crowding = split_and_merge(particles, particles.rows[:, 0], 256, arrived, Stream(0, index, scores))
    assert particles.log_weights.exp().sum() == pytest.approx(1) and crowding == pytest.approx(1)
