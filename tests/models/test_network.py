import math

import numpy as np
import pytest
import torch
from torch import nn

import ldtorch as ld
from ldtorch.models.parts.jumps import JumpProcess

QUEUE = ld.ReactionNetwork([[1], [-1]], lambda x: (1.0, x[0]))
ISOMERS = ld.ReactionNetwork([[-1, 1], [1, -1]], lambda x: x)
SWITCH_HIGH, SWITCH_LOW = [154.896181, 0.192436], [0.005880, 29.824629]


def first(x):
    return x[0]


def instanton(model, start, horizon, target, **options):
    return ld.find_instanton(ld.Problem(model, first, start, horizon), target=target, **options)


def poisson_rate(z, mean):
    return z * math.log(z / mean) - z + mean


def binomial_rate(z, p):
    return z * math.log(z / p) + (1 - z) * math.log((1 - z) / (1 - p))


def test_the_control_realises_any_tilt_at_its_exact_cost():
    dynamics = ld.examples.genetic_switch().bind([3.0, 0.0])
    t, x = dynamics.start[1], dynamics.start + torch.tensor([[0.0, 0.0], [40.0, 2.0]])
    tilt = torch.tensor([[-6.0, -0.5, 1.0, 2.0], [0.0, 7.0, 1e-3, -2.0]], dtype=torch.float64)
    u, rates = dynamics.noise.pack(t, x, tilt), dynamics.part(JumpProcess).rates(t, x)
    torch.testing.assert_close(dynamics.noise.unpack(t, x, u), tilt)
    torch.testing.assert_close(dynamics.velocity(t, x, u), rates * tilt.exp() @ dynamics.part(JumpProcess).jumps)
    torch.testing.assert_close(dynamics.cost(t, x, u), (rates * (tilt * tilt.exp() - tilt.exp() + 1)).sum(-1))


@pytest.mark.parametrize("z", [0.05, 5.0, 200.0])
def test_a_poisson_process_is_tilted_evenly(z):
    found = instanton(ld.ReactionNetwork([[1]], lambda x: 2.0), [0], 1.5, z)
    assert found.action == pytest.approx(poisson_rate(z, 3), rel=1e-6)
    assert found.control.numpy() == pytest.approx(math.log(z / 3), rel=1e-4)


@pytest.mark.parametrize("z", [0.05, 3.0])
def test_a_rate_may_be_zero_at_the_start(z):
    assert instanton(QUEUE, [0], 2.0, z).action == pytest.approx(poisson_rate(z, 1 - math.exp(-2)), rel=1e-6)


def test_the_diffusion_approximation_has_another_barrier():
    assert instanton(QUEUE, [1], math.inf, 2.0).action == pytest.approx(2 * math.log(2) - 1, rel=1e-6)
    assert instanton(QUEUE.langevin(), [1], math.inf, 2.0).action == pytest.approx(2 - 4 * math.log(1.5), rel=1e-6)


@pytest.mark.parametrize(
    ("start", "horizon", "p"), [([1, 0], 1.0, (1 + math.exp(-2)) / 2), ([0.5, 0.5], math.inf, 0.5)]
)
def test_a_conserved_total_gives_the_binomial_law(start, horizon, p):
    found = instanton(ISOMERS, start, horizon, 0.2)
    assert found.action == pytest.approx(binomial_rate(0.2, p), rel=1e-6)
    assert found.path.sum(-1).numpy() == pytest.approx(1, abs=1e-12)


def test_rates_may_depend_on_time():
    found = instanton(ld.ReactionNetwork([[1]], lambda t, x: 1 + torch.sin(t)), [0], math.pi, 9.0)
    assert found.action == pytest.approx(poisson_rate(9, math.pi + 2), rel=1e-6)


def test_a_rate_function_and_a_multiplier_agree_with_the_poisson_law():
    problem, mean = ld.Problem(QUEUE, first, [0], 1.0), 1 - math.exp(-1)
    targets = [0.2, 1.0, 2.0]
    expected = [poisson_rate(z, mean) for z in targets]
    assert ld.rate_function(problem, targets).actions.tolist() == pytest.approx(expected, rel=1e-6)
    assert ld.find_instanton(problem, multiplier=1.0).value == pytest.approx(mean * math.e, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "start", "end", "action"),
    [
        (ld.examples.schlogl(), [1.0], [3.0], 0.01346030),
        (ld.examples.schlogl(), [3.0], [1.0], 0.005730421),
        (ld.examples.sis(R=3.0), [2 / 3], [0.0], math.log(3) - 2 / 3),
        (ld.examples.genetic_switch(), SWITCH_HIGH, SWITCH_LOW, 2.473645),
        (ld.examples.genetic_switch(), SWITCH_LOW, SWITCH_HIGH, 11.306265),
    ],
)
def test_the_examples_have_their_known_barriers(model, start, end, action):
    assert ld.find_transition(model, start, end, starts=1).action == pytest.approx(action, rel=1e-6)


def test_a_second_method_gives_the_switch_the_same_barrier():
    found = ld.find_transition(ld.examples.genetic_switch(), SWITCH_HIGH, SWITCH_LOW, method="control")
    assert found.action == pytest.approx(2.473645, rel=1e-6)


def test_the_switch_has_two_stable_points_and_a_saddle():
    points = ld.find_fixed_points(ld.examples.genetic_switch(), bounds=[(0, 200), (0, 40)])
    found = sorted([*point.state.tolist(), point.index] for point in points)
    assert np.array(found) == pytest.approx(
        np.array([[*SWITCH_LOW, 0], [12.170789, 2.277768, 1], [*SWITCH_HIGH, 0]]), abs=1e-6
    )


class Queue(nn.Module):
    def __init__(self):
        super().__init__()
        self.constants = nn.Parameter(torch.tensor([1.5, 0.7], dtype=torch.float64))

    def forward(self, x):
        return self.constants * torch.cat([torch.ones_like(x), x**2])


def central_differences(function, parameter, step=1e-4):
    slopes = []
    for unit in torch.eye(len(parameter), dtype=parameter.dtype):
        with torch.no_grad():
            parameter += step * unit
            above = function()
            parameter -= 2 * step * unit
            slopes.append(float(above - function()) / (2 * step))
            parameter += step * unit
    return slopes


class QueueHamiltonian(Queue):
    def forward(self, x, theta):
        return super().forward(x) @ torch.cat([theta, -theta]).expm1()


@pytest.mark.parametrize("kind", ["network", "langevin", "hamiltonian"])
def test_the_gradient_of_an_action_in_a_modules_parameters_and_the_start(kind):
    module = QueueHamiltonian() if kind == "hamiltonian" else Queue()
    model = ld.Hamiltonian(module) if kind == "hamiltonian" else ld.ReactionNetwork([[1], [-1]], module)
    model = model.langevin() if kind == "langevin" else model
    start = torch.tensor([1.0], dtype=torch.float64, requires_grad=True)

    def action():
        return instanton(model, start, 1.0, 2.5, rtol=1e-8, starts=1).action

    found = action()
    assert module.constants.grad is None
    for tensor, gradient in zip(
        (module.constants, start), torch.autograd.grad(found, [module.constants, start]), strict=True
    ):
        assert gradient.tolist() == pytest.approx(central_differences(action, tensor), rel=1e-5)


def test_the_gradient_of_the_barrier_to_extinction():
    R = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(ld.find_transition(ld.examples.sis(R=R), [0.5], [0.0]).action, R)
    assert slope == pytest.approx(1 / 2 - 1 / 4, rel=1e-5)


def test_a_float32_module_sets_the_dtype_on_any_default_device():
    network = ld.ReactionNetwork([[1], [-1]], Queue().float())
    with torch.device("meta"):
        found = instanton(network, [1.0], 1.0, 2.5)
    assert found.action.dtype == torch.float32
    exact = instanton(ld.ReactionNetwork([[1], [-1]], Queue()), [1.0], 1.0, 2.5)
    assert found.action.item() == pytest.approx(exact.action.item(), rel=1e-4)


@pytest.mark.parametrize(
    ("jumps", "rates", "message"),
    [
        ([1, -1], lambda x: (1.0, x[0]), "one row for each reaction"),
        ([[1, -1]], lambda x: (1.0, x[0]), "for a state of 1 species"),
        ([[1], [-1, 0]], lambda x: (1.0, x[0]), "jumps must be"),
        ([[1], [-1]], lambda x: x, "one rate for each row"),
        ([[1], [-1]], lambda x: (1.0, -x[0]), r"negative rate -1 for reaction 1 at the state \(1\)"),
        ([[1], [-1]], lambda x: (4.0, 1.5 - x[0]), "negative rate"),
        ([[1], [-1]], [1.0, 2.0], "must be a function"),
    ],
)
def test_bad_networks_are_refused(jumps, rates, message):
    with pytest.raises(ld.InputError, match=message):
        instanton(ld.ReactionNetwork(jumps, rates), [1.0], 0.1, 2.0)


def test_the_repr_counts_species_and_reactions():
    assert repr(ld.examples.genetic_switch()) == "ReactionNetwork(2 species, 4 reactions)"
    assert "4 noises" in repr(ld.examples.genetic_switch().langevin())
