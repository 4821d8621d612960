import math

import pytest
import torch

import ldtorch as ld


def action(model, start, horizon, target):
    return float(ld.find_instanton(ld.Problem(model, lambda x: x[0], start, horizon), target=target).action)


def switch(x, theta):
    a, b = x
    return torch.stack([156 / (1 + b**3), 30 / (1 + a), a, b]) @ torch.cat([theta, -theta]).expm1()


@pytest.mark.parametrize("horizon", [2.0, math.inf])
def test_an_oscillator_with_degenerate_noise_agrees_with_its_sde(horizon):
    def drift(x):
        return torch.stack([x[1], -x[0] - x[0] ** 3 - x[1]])

    written_out = ld.Hamiltonian(lambda x, theta: drift(x) @ theta + (0.3 * theta[1]) ** 2 / 2)
    expected = action(ld.SDE(drift, [0.0, 0.3]), [0, 0], horizon, 0.7)
    assert action(written_out, [0, 0], horizon, 0.7) == pytest.approx(expected, rel=2e-6)


def test_a_queue_that_starts_empty_has_the_poisson_rate():
    queue, mean = ld.Hamiltonian(lambda x, theta: theta.expm1() + x * (-theta).expm1()), 1 - math.exp(-2)
    assert action(queue, [0], 2.0, 3.0) == pytest.approx(3 * math.log(3 / mean) - 3 + mean, rel=1e-6)


def test_the_genetic_switch_written_out_has_the_same_barrier():
    found = ld.find_transition(ld.Hamiltonian(switch), [154.896181, 0.192436], [0.005880, 29.824629], starts=1)
    assert found.action == pytest.approx(2.473645, rel=1e-6)


def test_an_epidemic_written_out_goes_extinct_at_the_same_cost():
    epidemic = ld.Hamiltonian(lambda x, theta: 2 * x * (1 - x) * theta.expm1() + x * (-theta).expm1())
    assert ld.find_transition(epidemic, [0.5], [0.0]).action == pytest.approx(math.log(2) - 0.5, rel=1e-6)


def test_exponential_jumps_give_a_hamiltonian_with_a_pole():
    claims = ld.Hamiltonian(lambda x, theta: theta / (1 - theta))
    assert action(claims, [0], 1.0, 9.0) == pytest.approx((3 - 1) ** 2, rel=1e-6)


def test_the_time_comes_first_and_units_do_not_matter():
    fading = ld.Hamiltonian(lambda t, x, theta: torch.exp(-t) * (1e-6 * theta) ** 2 / 2)
    with torch.device("meta"):
        assert action(fading, [0], 1.0, 1e-6) == pytest.approx(0.5 / (1 - math.exp(-1)), rel=1e-6)


@pytest.mark.parametrize(
    ("h", "message"),
    [
        (lambda x, theta: -(theta**2).sum(), "not convex"),
        (lambda x, theta: (theta**2 - theta**4).sum(), "not convex"),
        (lambda x, theta: theta[0] * theta[1], "not convex"),
        (lambda x, theta: theta.exp().sum(), "zero at theta = 0"),
        (lambda x, theta: (theta**2 + x).sum(), "zero at theta = 0"),
        (lambda x, theta: theta**2, "Return one number"),
        (
            lambda x, theta: torch.tensor(float(theta.detach() @ theta.detach() + theta.detach().sum())),
            "cuts the gradient",
        ),
    ],
)
def test_what_is_not_a_hamiltonian_is_refused(h, message):
    with pytest.raises(ld.InputError, match=message):
        action(ld.Hamiltonian(h), [0, 0], 1.0, 1.0)
