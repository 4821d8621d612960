"""Gradients of the action, against closed forms and finite differences."""

import math

import pytest
import torch
from torch import nn

import ldtorch as ld

STEPS = 64


def tensor(value, requires_grad=True):
    return torch.tensor(value, dtype=torch.float64, requires_grad=requires_grad)


def first(x):
    return x[0]


def assert_matches_differences(action, point):
    """The gradient of `action(vector)` in one direction that mixes all of its entries."""
    leaf, step = tensor(point), 1e-4
    direction = torch.linspace(1, 0.4, len(point), dtype=torch.float64)
    (gradient,) = torch.autograd.grad(action(leaf), leaf)
    with torch.no_grad():
        expected = (action(leaf + step * direction) - action(leaf - step * direction)) / (2 * step)
    assert float(gradient @ direction) == pytest.approx(float(expected), rel=1e-5)
    assert (gradient != 0).all()


def oscillator(p):
    """Entries 0 to 2 of `p` are the drift's and the noise's. The stiffness is not a leaf."""
    stiffness = p[0].exp()
    return ld.SDE(
        lambda x: (x[1], -stiffness * x[0] - p[1] * x[1] - x[0] ** 3), lambda x: (0.3, p[2] * (1 + x[0] ** 2).sqrt())
    )


OBSERVABLES = {
    "final": lambda f: f,
    "integral": ld.TimeIntegral,
    "maximum": ld.TimeMaximum,
}


@pytest.mark.parametrize(
    ("observable", "kind", "options"),
    [
        ("final", "target", {}),
        ("final", "target", {"engine": "torchdiffeq"}),
        ("final", "above", {}),
        ("final", "multiplier", {}),
        ("integral", "target", {}),
        ("integral", "multiplier", {}),
    ],
)
def test_drift_noise_observable_start_and_level(observable, kind, options):
    def action(p):
        measured = OBSERVABLES[observable](lambda x: x[0] + p[3] * x[1] ** 2)
        problem = ld.Problem(oscillator(p), measured, [p[4], 0.0], 1.5, 8 if options else STEPS)
        return ld.find_instanton(problem, **{kind: p[5]}, rtol=1e-9, starts=1, **options).action

    assert_matches_differences(action, [0.2, 0.7, 0.8, 0.1, 0.15, 0.6])


@pytest.mark.parametrize("kind", ["target", "multiplier"])
def test_an_extreme_whose_time_moves_with_the_parameters(kind):
    def action(p):
        model = ld.SDE(lambda t, x: -p[0] * x - x**3 + p[1] * torch.sin(2 * t))
        problem = ld.Problem(model, ld.TimeMaximum(first), [p[2]], 2.5, STEPS)
        instanton = ld.find_instanton(problem, **{kind: p[3]}, rtol=1e-9, starts=1)
        assert instanton.event_time < 2
        return instanton.action

    assert_matches_differences(action, [1.0, 0.8, 0.1, 0.9])


def test_a_vector_target():
    def action(p):
        problem = ld.Problem(oscillator(p), lambda x: x, [0.0, 0.0], 1.5, STEPS)
        return ld.find_instanton(problem, target=p[3:], rtol=1e-9).action

    assert_matches_differences(action, [0.2, 0.7, 0.8, 0.5, -0.2])


def test_the_stationary_barrier_of_a_linear_drift_is_k_z_squared():
    k, centre, z = tensor(1.5), tensor(0.0), tensor(0.7)
    problem = ld.Problem(ld.SDE(lambda x: -k * (x - centre)), first, [0.0], math.inf)
    gradients = torch.autograd.grad(ld.find_instanton(problem, target=z).action, [k, centre, z])
    assert [float(g) for g in gradients] == pytest.approx([0.49, -2.1, 2.1], rel=1e-5)


def test_the_stationary_action_at_a_multiplier():
    k, multiplier = tensor(1.5), tensor(0.7)  # S = λ²/4k
    problem = ld.Problem(ld.SDE(lambda x: -k * x), first, [0.0], math.inf)
    gradients = torch.autograd.grad(ld.find_instanton(problem, multiplier=multiplier).action, [k, multiplier])
    assert [float(g) for g in gradients] == pytest.approx([-0.49 / 9, 0.7 / 3], rel=1e-5)


def test_a_stationary_state_that_moves_with_a_parameter():
    a = tensor(1.0)  # S = 2(U(z) − U(−√a)), with U = x⁴/4 − ax²/2
    problem = ld.Problem(ld.SDE(lambda x: a * x - x**3), first, [-1.0], math.inf)
    ld.find_instanton(problem, target=-0.4).action.backward()
    assert float(a.grad) == pytest.approx(1 - 0.4**2, rel=1e-5)


def field_problem(p):
    grid = ld.Grid(16)
    model = ld.SPDE(
        grid, lambda k: -p[0] * k**2 - 0.5, flux=lambda u: p[1] * u**2, spectrum=lambda k: torch.exp(-p[2] * k**2)
    )
    return ld.Problem(model, lambda u: u[3], p[3] * grid.x.sin(), 0.5, 12)


def network_problem(p):
    network = ld.ReactionNetwork([[1], [-1]], lambda x: (p[0] + p[1] * x[0] ** 2 / (1 + x[0] ** 2), p[2] * x[0]))
    return ld.Problem(network, lambda x: x[0] - 1, [p[3] + 0.5], 1.0, STEPS)


def hamiltonian_problem(p):
    model = ld.Hamiltonian(
        lambda x, theta: (p[0] * (theta.cosh() - 1) + p[1] * theta**2 - p[2] * x.sinh() * theta).sum()
    )
    return ld.Problem(model, first, [p[3]], 1.0, 16)


def random_parameters_problem(p):
    law = torch.distributions.Gamma(3 * p[:1], 4 * p[1:2])
    model = ld.RandomParameters(law, lambda x, theta: theta - p[2] * x - x**3)
    return ld.Problem(model, first, [p[3]], 1.0, 16)


def uncertain_start_problem(p):
    return ld.Problem(
        ld.SDE(lambda x: -p[0] * x - x**3, p[1]), first, torch.distributions.Normal(p[3:4], p[2:3]), 1.0, 16
    )


@pytest.mark.filterwarnings("ignore::ldtorch.errors.AccuracyWarning")  # a coarse field has an exact gradient too
@pytest.mark.parametrize("kind", ["target", "multiplier"])
@pytest.mark.parametrize(
    "build", [field_problem, network_problem, hamiltonian_problem, random_parameters_problem, uncertain_start_problem]
)
def test_every_kind_of_model(build, kind):
    def action(p):
        return ld.find_instanton(build(p), **{kind: p[4]}, rtol=1e-9, starts=1).action

    assert_matches_differences(action, [0.6, 0.5, 0.9, 0.2, 0.7])


def test_the_parameters_of_a_module():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        drift = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2)).double()
    problem = ld.Problem(ld.SDE(drift), first, [0.0, 0.0], 1.0, STEPS)
    ld.find_instanton(problem, target=1.0, rtol=1e-9).action.backward()
    gradient = torch.cat([parameter.grad.flatten() for parameter in drift.parameters()])
    centre, actions = nn.utils.parameters_to_vector(drift.parameters()).detach(), []
    for sign in (1, -1):
        nn.utils.vector_to_parameters(centre + sign * 1e-4 * gradient, drift.parameters())
        actions.append(ld.find_instanton(problem, target=1.0, rtol=1e-9).action.item())
    assert float(gradient @ gradient) == pytest.approx((actions[0] - actions[1]) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(("question", "observable"), [({"below": 2.0}, first), ({"multiplier": 0.1}, None)])
def test_an_action_of_zero_has_a_gradient_of_zero(question, observable):
    k, level = tensor(1.0), tensor(*question.values())
    problem = ld.Problem(ld.SDE(lambda x: -k * x), observable or (lambda x: x[0] ** 2 + k), [0.0], 1.0)
    action = ld.find_instanton(problem, **dict.fromkeys(question, level)).action
    assert action == 0
    assert [float(g) for g in torch.autograd.grad(action, [k, level], materialize_grads=True)] == [0, 0]


def linear_action(k, z):
    return k * z**2 / (1 - torch.exp(-2 * k))


def test_a_rate_function():
    k, targets = tensor(1.2), tensor([0.5, -1.0, 1.5])
    curve = ld.rate_function(ld.Problem(ld.SDE(lambda x: -k * x), first, [0.0], 1.0), targets)
    found, expected = (torch.autograd.grad(s.sum(), [k, targets]) for s in (curve.actions, linear_action(k, targets)))
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("kind", ["target", "multiplier"])
def test_a_second_derivative_is_right_and_a_third_raises(kind):
    k = tensor(1.0)
    action = ld.find_instanton(ld.Problem(ld.SDE(lambda x: -k * x), first, [0.0], 1.0), **{kind: 1.0}).action
    (gradient,) = torch.autograd.grad(action, k, create_graph=True)
    (second,) = torch.autograd.grad(gradient, k, create_graph=True)
    variance = (1 - (-2 * k).exp()) / (2 * k)
    (slope,) = torch.autograd.grad(variance ** (-1 if kind == "target" else 1) / 2, k, create_graph=True)
    assert second.item() == pytest.approx(torch.autograd.grad(slope, k)[0].item(), rel=1e-3)
    with pytest.raises(RuntimeError, match="two derivatives"):
        torch.autograd.grad(second, k)


def test_a_training_loop_reaches_the_wanted_action():
    log_k = nn.Parameter(tensor(0.0))
    problem = ld.Problem(ld.SDE(lambda x: -log_k.exp() * x), first, [0.0], 1.0)
    optimiser, instanton = torch.optim.SGD([log_k], lr=0.7), None
    for _ in range(6):
        optimiser.zero_grad()
        instanton = ld.find_instanton(problem, target=1.0, guess=instanton)
        (instanton.action / 2).log().square().backward()
        optimiser.step()
    assert linear_action(log_k.exp(), 1.0).item() == pytest.approx(2, rel=1e-3)


@pytest.mark.filterwarnings("ignore::ldtorch.errors.AccuracyWarning")
@pytest.mark.parametrize("build", [field_problem, network_problem, hamiltonian_problem])
def test_a_control_follows_the_model_through_repeated_backward_passes(build):
    p = tensor([0.6, 0.5, 0.9, 0.2])
    with torch.no_grad():
        problem = build(p)
    control = ld.Control(problem)
    nn.init.constant_(control.scaled, 0.03)
    for _ in range(2):
        with torch.no_grad():
            p += 0.1
        (gradient,) = torch.autograd.grad(control().value, p)
        values = []
        with torch.no_grad():
            for shift in (1e-5, -2e-5):
                p += shift
                values.append(control().value.item())
        assert gradient.sum().item() == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-3)
