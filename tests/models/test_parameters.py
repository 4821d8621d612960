"""Instantons of models whose randomness is drawn once."""

import math

import pytest
import torch
from scipy import optimize
from torch import distributions as D
from torch import nn

import ldtorch as ld


def t(*values):
    return torch.tensor(values if len(values) > 1 else values[0], dtype=torch.float64)


def normals(size):
    return D.Normal(torch.zeros(size, dtype=torch.float64), 1.0)


def static(distribution, observable, **options):
    return ld.Problem(ld.RandomParameters(distribution, **options), observable)


def test_a_sum_of_exponentials_has_cramers_rate_on_both_sides():
    problem = static(D.Exponential(torch.ones(20, dtype=torch.float64)), torch.sum)
    rates = ld.rate_function(problem, [0.01, 8.951, 20, 500])
    assert rates.actions == pytest.approx([z - 20 - 20 * math.log(z / 20) for z in (0.01, 8.951, 20, 500)], rel=1e-8)
    assert ld.find_instanton(problem, multiplier=0.5).parameters == pytest.approx([2] * 20, rel=1e-6)


@pytest.mark.parametrize("rate", ["cramer", "normal"])
def test_correlated_normals_match_their_closed_form(rate):
    mean, covariance, c = t(1, -2, 0.5), t([2, 0.6, 0], [0.6, 1, -0.3], [0, -0.3, 0.5]), t(1, 2, -1)
    problem = static(D.MultivariateNormal(mean, covariance), lambda theta: c @ theta, rate=rate)
    instanton, multiplier = ld.find_instanton(problem, target=9), (9 - c @ mean) / (c @ covariance @ c)
    assert instanton.action == pytest.approx(float(multiplier * (9 - c @ mean) / 2), rel=1e-10)
    assert instanton.parameters == pytest.approx(mean + multiplier * covariance @ c)
    assert instanton.contributions == pytest.approx(multiplier**2 * c * (covariance @ c) / 2)


@pytest.mark.parametrize("rate", ["cramer", "normal"])
def test_units_a_million_apart_change_nothing(rate):
    def solve(big, small):
        laws = [D.Normal(t(big), big / 4), D.Gamma(t(3), 1 / small), D.Uniform(t(0), big)]
        model = ld.RandomParameters(laws, lambda x, p: p[1] / small - x * p[0] / big, rate)
        return ld.find_instanton(ld.Problem(model, lambda x: x[0], lambda p: p[2:] / big, 1.0), target=9)

    plain, mixed = solve(1.0, 1.0), solve(1e6, 1e-6)
    assert mixed.action == pytest.approx(float(plain.action), rel=1e-9)
    assert mixed.parameters / t(1e6, 1e-6, 1e6) == pytest.approx(plain.parameters, rel=1e-5)
    assert mixed.contributions.sum() == pytest.approx(float(plain.action), rel=1e-6)


def test_parameters_enter_the_drift_and_the_start_together():
    model = ld.RandomParameters(D.Normal(t(1, 1), t(0.25, 0.5)), lambda time, x, p: -2 * time * p[0] * x)
    instanton = ld.find_instanton(ld.Problem(model, lambda x: x[0], lambda p: [p[1]], 1.0), target=2)
    least = optimize.minimize_scalar(lambda k: 8 * (k - 1) ** 2 + 2 * (2 * math.exp(k) - 1) ** 2)
    assert instanton.action == pytest.approx(least.fun, rel=1e-6)
    assert instanton.path.shape == instanton.momentum.shape == (len(instanton.times), 1)
    assert instanton.path[:, 0] == pytest.approx(2 * (least.x * (1 - instanton.times**2)).exp(), rel=1e-5)


@pytest.mark.long
def test_fitzhugh_nagumo_spikes_from_the_reference_start():
    instanton = ld.find_instanton(ld.examples.fitzhugh_nagumo_problem(), multiplier=1.0)
    assert instanton.parameters == pytest.approx([-1.1, -1.372031], abs=2e-6)
    assert instanton.value == pytest.approx(2.054992, abs=1e-6)
    assert instanton.action == pytest.approx(0.128056, abs=1e-6)


def test_a_maximum_between_grid_points_keeps_the_fourth_order():
    # x = θ t e^{−t} peaks at t = 1, which lies on none of these grids.
    model, errors = ld.RandomParameters(D.Normal(1.0, 1.0), lambda x: (x[1] - x[0], -x[1])), []
    for steps in (10, 20, 40):
        problem = ld.Problem(model, ld.TimeMaximum(lambda x: x[0]), lambda p: (0.0, p), 2.3, steps)
        instanton = ld.find_instanton(problem, above=2, starts=1)
        errors.append(abs(float(instanton.action) - (2 * math.e - 1) ** 2 / 2))
    assert instanton.event_time == pytest.approx(1, abs=1e-4)
    assert math.log2(errors[0] / errors[2]) / 2 > 3.7


def test_a_random_field_under_a_pde_matches_its_mode_sum():
    grid = ld.Grid(32, 5.0)
    sea = ld.GaussianField(grid, lambda k: 1 / (1 + k**2), mean=0.25)
    model = ld.RandomParameters(sea, ld.SPDE(grid, lambda k: 1j * k**3 - 0.1 * k**2))
    problem = ld.Problem(model, lambda u: u[3], lambda u: u, 1.0)
    instanton = ld.find_instanton(problem, target=1.25)
    variance = sum(math.exp(-0.2 * k**2) / (1 + k**2) for k in (2 * math.pi * n / 5 for n in range(-15, 17))) / 5
    assert instanton.action == pytest.approx(1 / (2 * variance), rel=1e-8)
    assert instanton.contributions.sum() == pytest.approx(1 / (2 * variance), rel=1e-8)
    assert ld.find_instanton(problem, target=1.25, guess=instanton.parameters).iterations == 0


def test_a_linear_sea_has_its_stated_height_and_a_hundred_modes():
    problem = ld.examples.random_sea_problem(nonlinearity=0.0, rms=0.5, steps=2)
    instanton = ld.find_instanton(problem, target=2.0)
    assert len(instanton.inputs) == 100
    assert instanton.action == pytest.approx(8, rel=1e-9)


def test_both_minimisers_are_found_where_the_mean_has_no_gradient():
    instanton = ld.find_instanton(static(normals(2), lambda x: 3 - x[0] * x[1]), below=0, starts=4)
    found = sorted(minimiser.parameters.tolist() for minimiser in instanton.minimisers)
    assert torch.tensor(found) == pytest.approx(torch.tensor([[-1, -1], [1, 1]]) * 3**0.5, rel=1e-5)


def test_a_saddle_on_the_axis_of_symmetry_is_left():
    # On x + y²/2 = 3 the symmetric point costs 4.5, and the minima at y = ±2 cost 2.5.
    instanton = ld.find_instanton(static(normals(2), lambda x: x[0] + x[1] ** 2 / 2), target=3, starts=1)
    assert instanton.action == pytest.approx(2.5, rel=1e-8)


def test_a_kink_is_solved_beside_the_minimum_and_on_it():
    assert ld.find_instanton(static(normals(3), torch.max), target=3).action == pytest.approx(4.5)
    found = ld.find_instanton(static(D.Normal(t(0, 0.3), t(1, 2)), torch.min), target=3, starts=1)
    assert found.on_kink and found.action == pytest.approx(4.5 + 2.7**2 / 8)


@pytest.mark.parametrize("target", [1.0, 1.1])
def test_a_target_on_or_past_the_edge_of_the_support_is_refused(target):
    with pytest.raises(ld.ConvergenceError, match="edge|support"):
        ld.find_instanton(static(D.Uniform(t(0, 0), 1), torch.mean), target=target)


def test_a_descent_that_is_stopped_early_says_so():
    problem = static(normals(2), lambda x: x[0] + (2 * x[1] + 1).sin())
    with pytest.raises(ld.ConvergenceError, match="max_iterations"):
        ld.find_instanton(problem, target=4, method=ld.LBFGS(max_iterations=1))


def test_the_users_own_loop_finds_the_instanton():
    control = ld.Control(static(D.Poisson(t(2, 5)), torch.sum))
    optimiser = torch.optim.SGD(control.parameters(), lr=0.5)
    for _ in range(40):
        optimiser.zero_grad()
        rollout = control()
        (rollout.cost - rollout.value).backward()
        optimiser.step()
    assert control().value.item() == pytest.approx(7 * math.e)


def test_a_distribution_that_is_trained_is_read_afresh_in_each_step():
    rate = t(2.0).requires_grad_()
    control = ld.Control(static([D.Exponential(rate), D.Exponential(1.0)], torch.sum))
    for expected in (2.0, 4.0):
        with torch.no_grad():
            rate.fill_(expected)
        assert torch.autograd.grad(control().value, rate)[0] == pytest.approx(-1 / expected**2)


def test_bad_starts_guesses_and_drifts_are_named():
    model = ld.RandomParameters(D.Exponential(t(1, 1)), lambda x, p: -p * x)
    with pytest.raises(ld.InputError, match="outside the support"):
        ld.find_instanton(ld.Problem(model, torch.sum, [1, 1], 1), target=0.1, guess=[1, -1])
    with pytest.raises(ld.InputError, match="function of the parameters"):
        ld.find_instanton(ld.Problem(model, torch.sum, normals(2), 1), target=0.1)
    with pytest.raises(ld.InputError, match="drift returned shape"):
        ld.find_instanton(ld.Problem(model, torch.sum, [1], 1), target=0.1)
    with pytest.raises(ld.InputError, match="no dynamics"):
        ld.Problem(ld.RandomParameters(normals(2)), torch.sum, start=[0, 0], horizon=1)


def central_difference(action, tensor, step=1e-5):
    with torch.no_grad():
        tensor += step
        above = action()
        tensor -= 2 * step
        below = action()
        tensor += step
    return float(above - below) / (2 * step)


@pytest.mark.parametrize(
    ("build", "rate"),
    [
        (lambda a: D.Normal(a, a**2), "cramer"),
        (lambda a: D.MultivariateNormal(t(0, 1), torch.outer(t(1, 2), t(1, 2)) + a * t(1, 1).diag()), "cramer"),
        (lambda a: D.Gamma(a * t(1, 2), a**2), "cramer"),
        (lambda a: [D.Poisson(a), D.Bernoulli(a / 2), D.Uniform(0, a), D.Laplace(a, a)], "cramer"),
        (lambda a: ld.GeneratingFunction(lambda eta: -a * (-eta).log1p(), 2), "cramer"),
        (lambda a: [D.Gamma(a, 2.0), D.StudentT(9 * a), D.Weibull(a, 1 + a)], "normal"),
        (lambda a: ld.GaussianField(ld.Grid(8), lambda k: a / (1 + a * k**2), mean=a / 9), "cramer"),
    ],
)
@pytest.mark.parametrize("question", [{"target": 9.0}, {"multiplier": 0.2}])
def test_the_actions_gradient_reaches_the_distribution(build, rate, question):
    a = t(1.3).requires_grad_()

    def action():
        problem = static(build(a), lambda theta: theta.sum() + theta.reshape(-1)[0].sin() / 4, rate=rate)
        return ld.find_instanton(problem, **question, starts=1, rtol=1e-9).action

    assert torch.autograd.grad(action(), a)[0] == pytest.approx(central_difference(action, a, 1e-4), rel=1e-5)


class Damping(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(t(0.8))

    def forward(self, x, theta):
        return theta - self.rate * x.tanh()


def test_modules_serve_as_drift_and_observable_and_get_their_gradients():
    drift, observable, start = Damping(), nn.Linear(2, 1, dtype=torch.float64), t(0.1, -0.2).requires_grad_()
    observable.load_state_dict({"weight": t(1, 0.5)[None], "bias": t(0.1)[None]})
    problem = ld.Problem(ld.RandomParameters(D.Laplace(torch.zeros(2), 1.0), drift), observable, start, 1.0, 20)

    def action():
        return ld.find_instanton(problem, target=3.0, starts=1, rtol=1e-9).action

    tensors = drift.rate, observable.weight, start
    gradients = torch.autograd.grad(action(), tensors)
    assert drift.rate.grad is None and drift.training
    for tensor, gradient in zip(tensors, gradients, strict=True):
        assert gradient.sum() == pytest.approx(central_difference(action, tensor), rel=1e-5)


def test_dtype_follows_a_module_then_the_distribution_and_plain_numbers_mean_float64():
    def dtype(distribution, observable=torch.sum):
        return ld.find_instanton(static(distribution, observable), target=3.0).parameters.dtype

    assert dtype([D.Normal(0.0, 1.0), D.Exponential(2.0)]) == torch.float64
    assert dtype(D.Exponential(torch.ones(2))) == torch.float32
    assert dtype(normals(2), nn.Linear(2, 1)) == torch.float32


@pytest.mark.parametrize("rate", ["cramer", "normal"])
def test_every_tensor_follows_the_inputs_device_and_no_global_state_changes(rate):
    laws = [D.Gamma(t(2, 3), 1), D.MultivariateNormal(t(0, 0), torch.eye(2).double()), D.Uniform(t(0), 1)]
    model, state = ld.RandomParameters(laws, lambda x, p: p.sum() - x, rate), torch.get_rng_state()
    problem = ld.Problem(model, ld.TimeMaximum(lambda x: x[0]), [0.0], 1.0, 4)
    with torch.device("meta"), torch.inference_mode():
        instanton = ld.find_instanton(problem, above=12, starts=1)
        estimates = [
            ld.estimate(problem, above=12, method=m, samples=2000, starts=1, seed=0) for m in ("auto", "splitting")
        ]
    assert instanton.value == pytest.approx(12)
    assert estimates[1].log_value == pytest.approx(float(estimates[0].log_value), abs=1)
    assert torch.equal(state, torch.get_rng_state())
