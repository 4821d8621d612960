import math

import pytest
import torch
from scipy import stats

import ldtorch as ld


def zeros(*points):
    return torch.zeros(points, dtype=torch.float64)


def test_a_linear_field_is_exact():
    grid = ld.Grid(64)
    rates = 1 + 0.1 * torch.arange(-32, 32, dtype=torch.float64) ** 2
    variance = ((1 - (-2 * rates).exp()) / (2 * rates)).sum() / (2 * math.pi)
    problem = ld.Problem(ld.SPDE(grid, lambda k: -1 - 0.1 * k**2), lambda u: u[0], zeros(64), 1.0)
    tail = ld.tail_probability(problem, above=1, eps=0.05)
    assert tail.method == "determinant"
    assert tail.prefactor == pytest.approx(float(variance.sqrt()), rel=1e-5)


def test_the_trace_counts_the_modes_of_white_noise_that_no_step_resolves():
    # The mean takes the event. Each other mode, of variance v, multiplies the tail by 1/√(1 − 2λv).
    grid, horizon = ld.Grid(64), 0.5
    model = ld.SPDE(grid, lambda k: -(k**2))
    problem = ld.Problem(model, lambda u: u.mean() + 0.1 * grid.integral((u - u.mean()) ** 2), zeros(64), horizon)
    rates = torch.tensor([k * k for k in range(-32, 32) if k], dtype=torch.float64)
    variances, spread = (1 - (-2 * horizon * rates).exp()) / (2 * rates), horizon / (2 * math.pi)
    expected = math.log(spread**0.5 / 0.5) - (1 - 0.2 * 0.5 / spread * variances).log().sum() / 2
    tail = ld.tail_probability(problem, above=0.5, eps=0.02, starts=1)
    assert abs(tail.prefactor.log() - expected) < tail.log_error < 0.02


def test_a_wave_that_can_sit_anywhere_is_integrated_over_its_shifts():
    # The energy of one pair of waves is exponential, so the density is exact and the expansion is the whole tail.
    grid = ld.Grid(16)
    model = ld.SPDE(grid, lambda k: -1 + 0 * k, spectrum=lambda k: k.abs() == 2)
    tail = ld.tail_probability(ld.Problem(model, lambda u: grid.integral(u * u), zeros(16), 1.0), above=1, eps=1e-3)
    assert (tail.zero_modes, len(tail.instantons)) == (1, 1)
    assert tail.log_value == pytest.approx(-1e3 / (1 - math.exp(-2)), abs=2e-3)


def test_the_maximum_over_a_grid_is_a_corner():
    model = ld.SPDE(ld.Grid(16), lambda k: -1 - 0.1 * k**2)
    with pytest.raises(ld.InputError, match="corner.*ld.estimate"):
        ld.tail_probability(ld.Problem(model, torch.max, zeros(16), 1.0), above=1, eps=0.05, starts=1)


@pytest.mark.long
def test_multiplicative_field_noise_that_is_uniform_is_geometric_brownian_motion():
    model = ld.SPDE(ld.Grid(8, 1.0), lambda k: -0.01 * k**2, spectrum=lambda k: k == 0, noise=lambda u: u)
    problem = ld.Problem(model, torch.mean, 1 + zeros(8), 1.0)
    tail = ld.tail_probability(problem, above=3, eps=0.1, method=ld.Determinant(rtol=0.05), starts=1, rtol=1e-4)
    assert abs(math.log(tail.prefactor * 3**0.5 * math.log(3))) < tail.log_error < 0.01


@pytest.mark.parametrize(
    ("problem", "level", "eps"),
    [
        (ld.examples.lotka_volterra_problem(horizon=1.0, steps=100), 0.35, 0.01),
        (ld.examples.kdv_problem(points=32, width=0.4, steps=40), 0.15, 0.3),
        (ld.Problem(ld.ReactionNetwork([[1], [-1]], lambda x: (1 + 0 * x, x * x)), lambda x: x[0], [1], 1), 2, 0.1),
        (
            ld.Problem(
                ld.RandomParameters(torch.distributions.Normal(zeros(2), 1.0), lambda x, p: p[0] - (1 + p[1] / 4) * x),
                lambda x: x[0],
                [0.0],
                1.0,
                steps=10,
            ),
            1.5,
            0.5,
        ),
    ],
    ids=["sde", "field", "network", "parameters"],
)
@pytest.mark.long("network")
def test_the_ratio_to_sampling_is_one_to_first_order_in_eps(problem, level, eps):
    tail = ld.tail_probability(problem, above=level, eps=[eps, eps / 5], starts=1, rtol=1e-4)
    for log_value, noise in zip(tail.log_value, tail.eps.tolist(), strict=True):
        options = {"guide": list(tail.instantons), "method": "importance", "samples": 4000, "seed": 1}
        sampled = ld.estimate(problem, above=level, eps=noise, **options)
        allowed = 0.5 * noise / tail.action[0] + stats.norm.isf(1e-3) * sampled.relative_error
        assert abs(log_value - sampled.log_value + sampled.step_bias) < allowed


def test_a_prefactor_that_the_shortest_waves_shift_says_so():
    """Under the mobility 2ρ(1 − ρ) the grid's tail is `exp(−S points/length)` times Bernoulli's, here 0.63."""
    grid = ld.Grid(16)
    gas = ld.SPDE(grid, lambda k: -k * k, noise_flux=lambda rho: (2 * rho * (1 - rho)).clamp(min=1e-12).sqrt())
    problem = ld.Problem(gas, lambda rho: grid.integral(rho * grid.x.cos()), 0.3 + zeros(16), math.inf)
    with pytest.warns(ld.AccuracyWarning, match=r"depends on the grid.* about -0\.[2-5]"):
        ld.tail_probability(problem, above=0.5, eps=0.01, starts=1, rtol=1e-3)
