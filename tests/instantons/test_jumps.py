"""Routes that no single gradient shows: over a jump, up a steep gate, or through several conditions at once."""

import math

import pytest
import torch
from scipy.stats import ncx2, norm

import ldtorch as ld

VARIANCE = (1 - math.exp(-2)) / 2
RELAXING = ld.SDE(lambda x: -x)


def normals(size):
    return ld.RandomParameters(torch.distributions.Normal(torch.zeros(size, dtype=torch.float64), 1.0))


def shocked(jump, level=2.5):
    return lambda x: x[0] + jump * (x[1] > level)


def test_a_shock_and_the_rest_of_the_way():
    found = ld.find_instanton(ld.Problem(normals(30), shocked(3.0)), target=5.0)
    assert found.on_jump and found.parameters[:2].tolist() == pytest.approx([2.0, 2.5])
    assert (found.action.item(), found.value.item(), found.multiplier.item()) == pytest.approx((5.125, 5.0, 2.0))


@pytest.mark.parametrize(("horizon", "variance"), [(1.0, VARIANCE), (math.inf, 0.5)])
def test_a_shock_that_overshoots_the_threshold(horizon, variance):
    problem = ld.Problem(RELAXING, shocked(-2.0, 0.4), [0.0, 0.0], horizon)
    found = ld.find_instanton(problem, below=-1.0)
    assert found.action.item() == pytest.approx(0.4**2 / (2 * variance), rel=1e-5)
    assert found.value.item() == pytest.approx(-2, abs=1e-5) and found.multiplier == 0


def test_an_overshoot_does_not_meet_a_target():
    with pytest.warns(ld.AccuracyWarning, match="jump in the observable"):
        found = ld.find_instanton(ld.Problem(normals(2), shocked(4.0, 1.0)), target=2.0)
    assert (found.action.item(), found.value.item()) == pytest.approx((2.0, 2.0))


def test_a_count_has_no_gradient_anywhere():
    found = ld.find_instanton(ld.Problem(normals(5), lambda x: (x > 2).double().sum()), above=2.5)
    assert found.action.item() == pytest.approx(3 * 2.0)


def test_a_jump_that_the_route_leaves_behind_changes_nothing():
    z = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    found = ld.find_instanton(ld.Problem(normals(2), lambda x: x[0] + 0.5 * (x[0] > 1)), above=z)
    found.action.backward()
    assert not found.on_kink and (found.action.item(), z.grad.item()) == pytest.approx((2.5**2 / 2, 2.5))


@pytest.mark.long
def test_every_item_of_a_batch_and_a_guess_keep_the_route_over_a_jump():
    problem, z = ld.Problem(normals(2), shocked(3.0)), torch.linspace(4, 5, 5, dtype=torch.float64)
    batch = ld.find_instanton(problem, above=z, batch=True)
    torch.testing.assert_close(batch.action, (2.5**2 + (z - 3) ** 2) / 2)
    assert ld.find_instanton(problem, above=4.1, guess=batch[0]).action.item() == pytest.approx((2.5**2 + 1.1**2) / 2)


@pytest.mark.parametrize(
    ("model", "observable"),
    [
        (ld.SDE(lambda x: (5.0 * (x[1] > 0.4) - x[0], -x[1])), lambda x: x[0]),
        (ld.SDE(lambda x: -x, lambda x: (1 + 5.0 * (x[1] > 0.4), 1 + 0 * x[1])), lambda x: x[0]),
        (RELAXING, ld.TimeIntegral(shocked(5.0, 0.4))),
    ],
    ids=["drift", "noise", "integrand"],
)
def test_a_switch_on_the_way_is_warned_of(model, observable):
    with pytest.warns(ld.AccuracyWarning, match="cross a jump"):
        ld.find_instanton(ld.Problem(model, observable, [0.0, 0.0], 1.0, 16), above=1.0)


@pytest.mark.long
def test_a_tail_over_a_jump_has_its_exponent_and_a_sample_its_value():
    problem = ld.Problem(RELAXING, shocked(0.7, 0.6), [0.0] * 20, 1.0, 16)
    with pytest.warns(ld.AccuracyWarning, match="Only the exponent"):
        tail = ld.tail_probability(problem, above=1.0, eps=0.04)
    assert tail.action.item() == pytest.approx((0.6**2 + 0.3**2) / (2 * VARIANCE), rel=1e-5)
    shock, rest, alone = norm.sf([0.6, 0.3, 1.0], scale=(0.04 * VARIANCE) ** 0.5)
    found = ld.estimate(problem, above=1.0, eps=0.04, samples=4000, seed=0, scheme="second_order")
    assert found.relative_error < 0.1 and abs(found.value - shock * rest - alone) < 4 * found.std_error


def test_two_parts_that_must_fail_together_among_idle_ones():
    problem = ld.Problem(RELAXING, lambda x: torch.maximum(x[0], 2 * x[1:3].min() - 0.2), [0.0] * 12, 1.0, 16)
    assert ld.find_instanton(problem, above=1.0).action.item() == pytest.approx(0.6**2 / VARIANCE, rel=1e-5)


def test_a_gate_too_steep_for_any_draw_to_feel():
    problem = ld.Problem(normals(50), lambda x: x[0] + 3 * torch.sigmoid(500 * (x[1] - 2.5)))
    y = torch.linspace(2.4, 2.6, 200_001, dtype=torch.float64)
    right = (y**2 + (4 - 3 * torch.sigmoid(500 * (y - 2.5))) ** 2).min() / 2
    assert ld.find_instanton(problem, above=4.0).action.item() == pytest.approx(right.item(), rel=1e-6)


def test_a_ratio_enters_its_event_at_the_pole():
    problem = ld.Problem(normals(2), lambda x: (8 + x[0]) / (4.5 + x[1]))
    assert ld.find_instanton(problem, below=-3.0).action.item() == pytest.approx(4.5**2 / 2)
    with pytest.warns(ld.AccuracyWarning, match="far side"):
        ld.find_instanton(problem, below=-3.0, guess=[-2.0, -6.5])


def test_the_cheapest_three_of_ten_parts_fail_whatever_their_scales():
    random = torch.Generator().manual_seed(1)
    strengths, scales = (low + torch.rand(10, generator=random, dtype=torch.float64) for low in (2.5, 0.4))
    found = ld.find_instanton(ld.Problem(normals(10), lambda x: (scales * (x - strengths)).sort().values[-3]), above=0)
    assert found.action.item() == pytest.approx(strengths.sort().values[:3].square().sum().item() / 2)


@pytest.mark.long
def test_a_narrow_resonance_is_found_and_sampled():
    problem = ld.Problem(normals(2), lambda x: x[0] + 3 / (1 + ((x[1] - 3) / 0.01) ** 2))
    y = torch.linspace(-8, 8, 400_001, dtype=torch.float64)
    rest = 6 - 3 / (1 + ((y - 3) / 0.01) ** 2)
    assert ld.find_instanton(problem, above=6.0).action.item() == pytest.approx(
        float((y**2 + rest**2).min() / 2), rel=1e-5
    )
    with pytest.warns(ld.AccuracyWarning, match="collapsed"):  # few draws of unit variance fall on the resonance
        found = ld.estimate(problem, above=6.0, samples=40_000, seed=0)
    assert abs(found.value - (norm.pdf(y) * norm.sf(rest)).sum() * 4e-5) < 3 * found.std_error < 0.6 * found.value


def test_a_small_target_that_the_pilot_passes_by():
    centre = torch.tensor([0, 4.6, 0], dtype=torch.float64)
    problem = ld.Problem(normals(3), lambda x: torch.maximum(x[0] - 6, 0.3 - (x - centre).norm()))
    found = ld.estimate(problem, above=0.0, samples=40_000, seed=0)
    assert abs(found.value - norm.sf(6) - ncx2.cdf(0.09, 3, 4.6**2)) < 3 * found.std_error < 0.4 * found.value
