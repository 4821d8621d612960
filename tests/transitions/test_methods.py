import math

import pytest
import torch

import ldtorch as ld

METHODS = ["gmam", ld.GMAM(simplified=True), ld.GMAM(optimizer="lbfgs"), "mam", "string", "control"]


def potential(x):
    return (x[0] ** 2 - 1) ** 2 / 4 + (x[1] - 0.5 * (1 - x[0] ** 2)) ** 2


CURVED = ld.SDE.from_potential(potential)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_each_method_climbs_a_curved_valley_to_its_pass(method):
    found = ld.find_transition(CURVED, [-1, 0], [1, 0], method=method, guess=[[-1, 0], [0, 1], [1, 0]], points=301)
    assert abs(found.action - 0.25) <= found.action_error <= 2.5e-7
    assert found.saddle.tolist() == pytest.approx([0, 0.5])
    assert found.path.shape == found.momentum.shape == (301, 2)
    slope, top = torch.vmap(torch.func.grad(potential)), found.fixed_rows[1]
    assert torch.allclose(found.momentum[:top], slope(found.path[:top]), atol=2e-3)
    assert found.momentum[top:].abs().max() < 2e-3
    steps, drift = found.path.diff(dim=0), -slope((found.path[1:] + found.path[:-1]) / 2)
    geometric = (steps.norm(dim=1) * drift.norm(dim=1) - (steps * drift).sum(1)).sum() / 2
    assert geometric == pytest.approx(0.25, rel=2e-4)


@pytest.mark.parametrize(("method", "rows"), list(zip(METHODS, [1, 2, 7, 1000, 2, 1000], strict=True)), ids=str)
def test_each_method_takes_integer_ends_and_a_guess_of_any_length(method, rows):
    model, guess = ld.SDE(lambda x: (x[0] - x[0] ** 3, -x[1])), torch.linspace(-1, 1, rows)[:, None] * torch.eye(2)[0]
    found = ld.find_transition(model, torch.tensor([-1, 0]), (1, 0), method=method, guess=guess.double())
    assert abs(found.action - 0.5) <= found.action_error <= 5e-7


def test_the_error_of_lbfgs_holds_under_degenerate_noise():
    model = ld.SDE(lambda x: (x[1], x[0] - x[0] ** 3 - x[1]), [0, 2**0.5])
    found = ld.find_transition(model, [-1, 0], [1, 0], method=ld.GMAM(optimizer="lbfgs"))
    assert abs(found.action - 0.25) <= found.action_error


@pytest.mark.parametrize("method", ["gmam", ld.GMAM(simplified=True)], ids=str)
def test_a_hamiltonian_gives_the_barrier_of_its_sde(method):
    def h(x, theta):
        return (
            theta[0] * (x[0] - x[0] ** 3 - 10 * x[0] * x[1] ** 2)
            - theta[1] * (1 + x[0] ** 2) * x[1]
            + theta @ theta / 2
        )

    found = ld.find_transition(ld.Hamiltonian(h), [-1, 0], [1, 0], method=method, starts=1)
    assert found.action == pytest.approx(0.3400414, rel=1e-6)


def test_a_growing_horizon_brings_the_action_down_to_the_barrier():
    model = ld.examples.maier_stein()
    actions = [float(ld.find_transition(model, [-1, 0], [1, 0], horizon=t, starts=1).action) for t in (3, 8, 15, 60)]
    assert actions == sorted(actions, reverse=True)
    assert actions[-1] == pytest.approx(0.3400414, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "start", "end", "exact"),
    [
        (ld.SDE(lambda x: (x[1], x[0] - x[0] ** 3 - x[1]), [0, 2**0.5]), [-1, 0], [1, 0], 0.25),
        (ld.examples.sis(R=2), [0.5], [0], math.log(2) - 0.5),
    ],
)
def test_rollouts_need_no_inverse_of_the_noise(model, start, end, exact):
    found = ld.find_transition(model, start, end, method="control", starts=1)
    assert abs(found.action - exact) <= found.action_error <= 1e-6 * exact


def test_the_string_does_not_charge_for_a_valley_that_the_path_need_not_visit():
    arguments = ld.SDE.from_potential(lambda x: (x[0] ** 2 - 1) ** 2 / 4 + x[1] ** 2), [-1, 0], [0.3, 0.01]
    assert ld.find_transition(*arguments, method="string").action < 0.251  # by the valley floor it is 0.457


@pytest.mark.parametrize(
    "model", [ld.examples.maier_stein(), ld.SDE(lambda x: (x[1], x[0] - x[0] ** 3 - x[1]), [0, 1])]
)
def test_the_string_refuses_what_is_no_gradient_system(model):
    with pytest.raises(ld.InputError, match="gradient systems"):
        ld.find_transition(model, [-1, 0], [1, 0], method="string")


def test_mirror_images_are_listed_as_equivalent():
    found = ld.find_transition(ld.examples.maier_stein(), [-1, 0], [0, 0], starts=3)
    (mirror,) = found.equivalents
    assert mirror.path[:, 1].max() == pytest.approx(-found.path[:, 1].min().item(), abs=1e-3)
    assert mirror.action == pytest.approx(0.3400414, rel=1e-6)


def test_a_guess_chooses_its_route():
    found = ld.find_transition(ld.examples.maier_stein(), [-1, 0], [1, 0], guess=[[-0.5, -0.3]])
    assert found.path[:, 1].min() < -0.25 and found.path[:, 1].max() < 1e-3


def test_more_points_take_no_more_iterations():
    few, many = (ld.find_transition(ld.examples.maier_stein(), [-1, 0], [1, 0], points=n, starts=1) for n in (50, 5000))
    assert many.iterations <= few.iterations + 1 and len(many.path) == 5000
