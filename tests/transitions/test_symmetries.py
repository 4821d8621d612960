import math

import numpy as np
import pytest
import torch

import ldtorch as ld

FIRST, SECOND = torch.triu_indices(7, 7, 1)
AXES = torch.eye(3, dtype=torch.float64)
HAT = ld.SDE.from_potential(lambda x: 6.75 * (x @ x) * (x @ x - 1) ** 2)
RINGS = ld.SDE.from_potential(lambda x: 16 * ((x.norm() - 1) * (x.norm() - 2)) ** 2)


def cluster(x):
    attraction = (x.view(7, 2)[FIRST] - x.view(7, 2)[SECOND]).square().sum(-1) ** -3
    return 4 * (attraction**2 - attraction).sum()


def torque(m):
    turn = torch.linalg.cross(m.expand(3, 3), AXES).T
    return -turn - 0.5 * turn @ turn


def spin(**options):
    return ld.SDE(lambda m: torque(m) @ (m * m.new_tensor([-0.5, 0, 1])), torque, **options)


def kind(model, guess):
    (point,) = ld.find_fixed_points(model, guesses=guess[None] if torch.is_tensor(guess) else [guess])
    return point.stable, point.index, point.neutral


def test_a_ring_of_minima_is_stable_and_a_shell_of_saddles_is_not():
    assert kind(HAT, torch.tensor([0.6, 0.9])) == (True, 0, 1)
    assert kind(RINGS, [0.9, 1.2, 0.1]) == (False, 1, 2)
    assert kind(ld.SDE(lambda m: -torque(m)[:, 2] * m[2], torque), [0.6, 0.7, 0.1]) == (True, 0, 1)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x: (-(x[0] ** 3), -x[1]),
        lambda x: (-(x[0] ** 2), -x[1]),
        lambda x: (-(x.sum() ** 5) - x[0] + x[1], -(x.sum() ** 5) + x[0] - x[1]),
        lambda x: (-x[0] * x[1], x[0] ** 2 - x[1]),
        lambda x: (0 * x[0], -(1 + x[0]) * x[1]),  # a line of points that are not alike
        lambda x: (x[1], 0 * x[0]),
    ],
)
def test_a_marginal_point_is_no_symmetry(drift):
    assert kind(ld.SDE(drift), [0.0, 0.0]) == (False, 0, 0)


@pytest.mark.parametrize("points", [64, 600])
def test_a_droplet_that_can_slide_is_stable(points):
    grid = ld.Grid(points)
    model = ld.SPDE(grid, lambda k: -0.04 * k**2, lambda u: u - u**3 - 3 * (u.mean() + 0.3))
    assert kind(model, torch.tanh(4 * (torch.cos(grid.x - 0.31) - 0.4))) == (True, 0, 1)


@pytest.mark.parametrize(
    ("model", "start", "end", "prefactor"),
    [
        # Kramers' 2π/√(u″|u″|), times the size of the start's orbit over that of the saddle's.
        (RINGS, [1.0, 0, 0], [-2.0, 0, 0], 2 * math.pi / math.sqrt(32 * 16) / 1.5**2),
        (HAT, [0, 1.0], [0, 0.0], 2 * math.pi / math.sqrt(54 * 18) * math.sqrt(3)),
        (HAT, [0, 0.0], [0, 1.0], math.sqrt(2 * math.pi * 0.03 / 18) / 13.5 * math.sqrt(3)),
    ],
)
def test_the_rate_over_a_ring_is_that_of_the_radius(model, start, end, prefactor):
    wait = ld.transition_time(model, start, end, eps=0.03, starts=2)
    assert wait.action == pytest.approx(1, rel=1e-6) and wait.prefactor == pytest.approx(prefactor, rel=1e-4)
    assert len(wait.saddles) == 1


def test_the_barrier_between_rings_has_its_gradient_and_its_graph():
    depth = torch.tensor(16.0, dtype=torch.float64, requires_grad=True)
    model = ld.SDE.from_potential(lambda x: depth * ((x.norm() - 1) * (x.norm() - 2)) ** 2)
    graph = ld.transition_graph(model, [[1.0, 0], [0, 2.0]], starts=1)
    assert graph.barriers.detach().numpy() == pytest.approx(1 - np.eye(2), rel=1e-6)
    assert torch.autograd.grad(graph.barriers[0, 1], depth)[0] == pytest.approx(1 / 16, rel=1e-5)
    assert graph.transitions[0, 1].path[-1].tolist() == pytest.approx([2, 0], abs=1e-6)


def test_seven_atoms_have_a_rate_through_one_of_twelve_saddles():
    model = ld.SDE.from_potential(cluster)
    hexagon = [[0, 0], *([1.12 * math.cos(n * math.pi / 3), 1.12 * math.sin(n * math.pi / 3)] for n in range(6))]
    capped = [-0.43, -0.09, 1.49, 0.03, 0.49, 0.53, -0.51, 1.02, -1.44, 0.39, -0.37, -1.2, 0.57, -0.59]
    start, end = ld.find_fixed_points(model, guesses=np.stack([np.ravel(hexagon), capped]))
    assert (start.stable, start.neutral) == (True, 3)
    moved = end.state.view(7, 2) @ end.state.new_tensor([[-0.6, 0.8], [-0.8, -0.6]]) + 3
    with pytest.warns(ld.AccuracyWarning, match="1 of 12 symmetric copies.*12 times shorter"):
        wait = ld.transition_time(model, start.state, moved.flatten(), eps=0.05, starts=1, rtol=1e-4)
    # From a search for the saddle in NumPy, with its Hessian and its moment of inertia.
    assert wait.action == pytest.approx(1.497532, rel=1e-4) and wait.value == pytest.approx(1.087e12, rel=3e-3)
    assert (len(wait.saddles), wait.copies) == (1, 12)
    path = wait.transitions[0].path
    assert path.view(-1, 7, 2).mean(1).abs().max() < 1e-6 and cluster(path[-1]) == pytest.approx(cluster(end.state))


def test_mirrored_saddles_are_counted_when_asked_for():
    model = ld.SDE.from_potential(lambda x: (x[:2] @ x[:2] - 1) ** 2 + 6.75 * x[2] ** 2 * (x[2] ** 2 - 1) ** 2)
    wait = ld.transition_time(model, [1.0, 0, 0], [0, 1.0, 1], eps=0.05, through="copies", starts=1)
    assert wait.prefactor == pytest.approx(math.pi / math.sqrt(13.5 * 18), rel=1e-4) and wait.copies == 2
    assert sorted(wait.saddles[:, 2].tolist()) == pytest.approx([-(3**-0.5), 3**-0.5])


def test_a_spin_keeps_its_length_and_reverses_at_browns_rate():
    (pole,) = ld.find_fixed_points(spin(), guesses=[[0.1, 0, 0.99**0.5]])
    assert pole.state.tolist() == pytest.approx([0, 0, 1], abs=1e-10) and pole.stable and len(pole.eigenvalues) == 2
    model = spin(calculus="stratonovich")
    wait = ld.transition_time(model, pole.state, -pole.state, eps=0.03, rtol=1e-4, starts=1, through="saddle")
    growth = np.roots([1, -0.25, -0.625]).max()
    assert wait.action == pytest.approx(0.4, rel=1e-4)
    assert wait.prefactor == pytest.approx(2 * math.pi / growth / math.sqrt(3), rel=float(wait.log_error))
    assert (wait.transitions[0].path.norm(dim=1) - 1).abs().max() < 1e-3


def test_a_guess_keeps_a_quantity_that_the_noise_reaches_only_through_the_drift():
    # An angle, as a point of the curve x⁴ + x² + y² = const, under a noisy speed.
    model = ld.SDE(lambda x: (-x[2] * x[1], x[2] * (2 * x[0] ** 3 + x[0]), -x[2] - x[1]), [0, 0, 1.0])
    (point,) = ld.find_fixed_points(model, guesses=[[0.9, math.sqrt(2 - 0.9**4 - 0.81), 0.1]])
    assert point.state.tolist() == pytest.approx([1, 0, 0], abs=1e-8) and point.stable


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ld.exit_time(HAT, [1.0, 0], lambda x: x @ x - 2, eps=0.1), "along a symmetry"),
        (lambda: ld.tail_probability(ld.Problem(HAT, torch.sum, [1.0, 0], math.inf), above=2), "along a symmetry"),
        (lambda: ld.exit_time(spin(), [0, 0, 1.0], lambda m: -m[2], eps=0.1), "curved surface"),
        (lambda: ld.transition_time(HAT, [1.0, 0], [0, 1.0], eps=0.1), "costs nothing"),
        (lambda: ld.transition_time(HAT, [1.0, 0], [0, 0.0], eps=0.1, through="all"), "through must be"),
        (lambda: ld.transition_time(spin(), [0, 0, 1.0], [0, 0, -1.0], eps=0.1), "stratonovich"),
        (lambda: ld.find_transition(spin(), [0, 0, 1.0], [0, 2.0, 0], starts=1), "curved surface"),
        (lambda: ld.find_fixed_points(spin(), bounds=[(-1, 1)] * 3), "continuum"),
    ],
)
def test_what_has_no_answer_is_refused_with_its_cause(call, message):
    with pytest.raises(ld.InputError, match=message):
        call()


@pytest.mark.long
def test_a_long_slide_along_a_ring_does_not_hide_the_saddle():
    def height(r):
        return 10 * r * ((r - 1) * (r - 2)) ** 2

    model, top = ld.SDE.from_potential(lambda x: height(x[:2].norm()) + x[2:] @ x[2:] / 2), (9 + 41**0.5) / 10
    start, end = torch.zeros(2, 44, dtype=torch.float64)
    start[0], end[1] = 2.0, 1.0
    found = ld.find_transition(model, start, end, rtol=1e-4, starts=1)
    assert found.action == pytest.approx(height(top), rel=3e-4)
    assert [float(point.state.norm()) for point in found.fixed_points] == pytest.approx([2, top, 1])


@pytest.mark.long
def test_a_way_through_the_middle_of_a_large_ring_is_doubted():
    """The slide round the ring is free, and the way through the inner one is not."""
    model = ld.SDE.from_potential(lambda x: 16 * ((x[:2].norm() - 1) * (x[:2].norm() - 2)) ** 2 + x[2:] @ x[2:] / 2)
    guess = torch.zeros(40, 50, dtype=torch.float64)
    radii = torch.cat([torch.linspace(2, 1, 15), torch.ones(10), torch.linspace(1, 2, 15)])
    angles = torch.cat([torch.zeros(15), torch.linspace(0, 2.5, 10), torch.full((15,), 2.5)]).double()
    guess[:, 0], guess[:, 1] = radii * angles.cos(), radii * angles.sin()
    with pytest.warns(ld.AccuracyWarning, match="look like copies"):
        ld.find_transition(model, guess[0], guess[-1], guess=guess, rtol=1e-2, starts=1)
