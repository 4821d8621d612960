import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import ldtorch as ld
from ldtorch.numerics.trees import least_in_tree
from ldtorch.tuning import TABLE

SIDE = torch.linspace(-1, 1, 5, dtype=torch.float64)
PLANE = torch.stack(torch.meshgrid(SIDE, SIDE, indexing="ij"), -1)


@pytest.mark.parametrize("sigma", [[[1, 0], [0, 0.3]], [[1, 0.8], [-0.2, 0.3]]])
def test_a_linear_drift_has_a_quadratic_quasipotential(sigma):
    sigma = torch.tensor(sigma, dtype=torch.float64)
    values = ld.quasipotential(ld.SDE(lambda x: -x, sigma), [0, 0], PLANE)
    assert torch.allclose(values, (PLANE @ (sigma @ sigma.T).inverse() * PLANE).sum(-1), rtol=1e-6, atol=0)


def test_a_double_well_is_flat_beyond_its_saddle_and_rises_past_the_other_well():
    values = ld.quasipotential(ld.SDE(lambda x: x - x**3), [-1], [-2, -1, -0.5, 0, 0.5, 1, 2])
    assert values.tolist() == pytest.approx([4.5, 0, 0.28125, 0.5, 0.5, 0.5, 5], rel=1e-6)


def test_points_beside_a_line_of_symmetry_take_the_nearer_branch():
    """Maier–Stein is symmetric, and near the axis each point has a second, costlier path on the other side."""
    x, y = torch.linspace(-0.9, -0.1, 6).double(), torch.linspace(-0.3, 0.3, 12).double()
    values = ld.quasipotential(ld.examples.maier_stein(), [-1, 0], torch.cartesian_prod(x, y).view(6, 12, 2))
    assert torch.allclose(values, values.flip(1), rtol=2e-6, atol=0)


def test_points_out_of_reach_are_infinite():
    values = ld.quasipotential(ld.SDE(lambda x: -x, [1, 0]), [0, 0], [[1, 0], [1, 1]])
    assert values.tolist() == pytest.approx([1, math.inf], rel=1e-6)
    exchange = ld.ReactionNetwork([[-1, 1], [1, -1]], lambda x: (2 * x[0], x[1]))
    values = ld.quasipotential(exchange, [1, 2], [[2, 1], [2, 2], [4, -1]])
    assert values.tolist() == pytest.approx([math.log(2), math.inf, math.inf], rel=1e-6)


def test_gradients_of_the_quasipotential_with_no_default_device(tmp_path):
    rate, centre = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (2.0, 0.0))
    points = torch.tensor([[0.5], [-1.5], [0.0]], dtype=torch.float64, requires_grad=True)
    for _ in range(2):  # the second call reads the checkpoint
        with torch.device("meta"):
            values = ld.quasipotential(ld.SDE(lambda x: rate * (centre - x)), [0], points, checkpoint=tmp_path / "v")
        slopes = torch.autograd.grad(values.sum(), [rate, centre, points])
        assert torch.cat([slope.flatten() for slope in slopes]).tolist() == pytest.approx([2.5, 4, 2, -6, 0], rel=1e-5)


@pytest.mark.parametrize(
    ("attractor", "points", "message"),
    [
        ([0, 0], [[1, 0]], "unstable"),
        ([0.5, 0], [[1, 0]], "not a fixed point"),
        ([1, 0], [1, 2, 3], "points has shape"),
    ],
)
def test_the_quasipotential_refuses_bad_input(attractor, points, message):
    with pytest.raises(ld.InputError, match=message):
        ld.quasipotential(ld.examples.maier_stein(), attractor, points)


def test_the_weights_of_a_gradient_system_are_its_potential(tmp_path):
    tilt = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)

    def potential(x):
        return (tilt * x + 0.02 * x**2 - torch.cos(x)).sum(-1)

    model = ld.SDE.from_potential(potential)
    points = ld.find_fixed_points(model, bounds=[(-8, 8)])
    graph = ld.transition_graph(model, points[::2], checkpoint=tmp_path / "graph")
    heights = potential(torch.stack([point.state for point in points]))
    assert torch.allclose(graph.weights, heights[::2] - heights[::2].min(), atol=1e-5)
    assert graph.barriers[0, 2].item() == pytest.approx(
        (heights[1] - heights[0] + heights[3] - heights[2]).item(), rel=1e-6
    )
    assert graph.transitions[1, 0].action.item() == pytest.approx((heights[1] - heights[2]).item(), rel=1e-6)
    assert torch.autograd.grad(graph.weights[2], tilt)[0] == pytest.approx(
        (points[4].state - points[0].state).item(), rel=1e-5
    )
    with torch.no_grad():
        assert torch.equal(
            ld.transition_graph(model, points[::2], checkpoint=tmp_path / "graph").weights, graph.weights
        )
    assert len(ld.plot.transition_graph(graph).texts) == 3 + 2 * 4  # the long way round has no arrow


@pytest.mark.parametrize(
    ("attractors", "message"), [([], "list of stable"), ([[1], [0]], "unstable"), ([[1], [1.001]], "repeats")]
)
def test_the_graph_refuses_bad_attractors(attractors, message):
    with pytest.raises(ld.InputError, match=message):
        ld.transition_graph(ld.SDE(lambda x: x - x**3), attractors)


@pytest.mark.parametrize("seed", range(20))
def test_the_least_tree_is_the_best_of_all_trees(seed):
    costs = np.random.default_rng(seed).random((5, 5)) ** 3
    costs[:, 0] += 1  # so that cycles are cheaper than the way to the root

    def leads_to_root(parents, node):
        for _ in range(5):
            node = node and parents[node - 1]
        return node == 0

    trees = [
        parents for parents in itertools.product(range(5), repeat=4) if all(leads_to_root(parents, n) for n in range(5))
    ]
    best = min(sum(costs[node + 1, parent] for node, parent in enumerate(parents)) for parents in trees)
    assert sum(costs[edge] for edge in least_in_tree(costs.tolist(), 0)) == pytest.approx(best)


def test_pictures_show_the_path_the_density_and_the_landscape():
    model = ld.examples.maier_stein(beta=1)
    found = ld.find_transition(model, [-1, 0], [1, 0], starts=1, rtol=1e-3)
    for ax in (ld.plot.transition(found), ld.plot.transition(found, model)):
        assert ax.lines[0].get_xydata() == pytest.approx(found.path.numpy())
        assert ax.lines[-1].get_xydata() == pytest.approx(np.zeros((1, 2)), abs=1e-9)
    assert ld.plot.action_density(found).lines[0].get_ydata() == pytest.approx(found.action_density.numpy())
    for points in (PLANE, PLANE.flatten(0, 1)):
        assert ld.plot.quasipotential(points, points.square().sum(-1)).collections[0].zmax == 2
    with pytest.raises(ld.InputError, match="takes a Transition"):
        ld.plot.transition(model, found)


def test_a_landscape_resumes_on_a_machine_that_takes_other_bundles(tmp_path, monkeypatch):
    monkeypatch.setenv("LDTORCH_CHECKPOINT_SECONDS", "0")
    arguments, seen = (ld.SDE(lambda x: -x), [0], [0, 1, 2, 3, 4, 5]), []

    def interrupt(figures):
        if figures["done"] == 2 and "round" in figures:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setitem(TABLE, "cpu", replace(TABLE["cpu"], chunk=1200))
        ld.quasipotential(*arguments, checkpoint=tmp_path / "v", callback=interrupt)
    values = ld.quasipotential(*arguments, checkpoint=tmp_path / "v", callback=seen.append)
    assert values.tolist() == pytest.approx([0, 1, 4, 9, 16, 25], rel=1e-6) and seen[0]["done"] == 2


def test_a_landscape_that_needs_no_path():
    assert ld.quasipotential(ld.SDE(lambda x: -x), [0], [[0.0]]).tolist() == [0]
