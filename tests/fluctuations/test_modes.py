import math

import pytest
import torch
from matplotlib import pyplot

import ldtorch as ld

BRIDGE = ld.Problem(ld.SDE(lambda x: 0 * x), lambda x: x[0], torch.zeros(1, dtype=torch.float64), 1.0)


@pytest.mark.parametrize(("method", "tolerance"), [("riccati", 1e-3), ("determinant", 1e-2)])
def test_a_brownian_bridge_has_sines_as_modes(method, tolerance):
    instanton = ld.find_instanton(BRIDGE, target=1.0)
    with torch.device("meta"):
        scatter = ld.find_fluctuations(BRIDGE, instanton, modes=3, method=method)
    t = scatter.times[:, None]
    assert (scatter.variance - t * (1 - t)).abs().max() < 1e-8 + 4 * scatter.variance_error.max()
    assert scatter.mode_variances.tolist() == pytest.approx([(math.pi * k) ** -2 for k in (1, 2, 3)], rel=tolerance)
    assert (scatter.modes[0] - 2**0.5 * torch.sin(math.pi * t)).abs().max() < tolerance


@pytest.mark.parametrize(("method", "tolerance"), [("riccati", 1e-5), ("determinant", 2e-2)])
def test_a_geometric_bridge_scales_with_its_path(method, tolerance):
    problem = ld.Problem(ld.SDE(lambda x: 0 * x, lambda x: x), lambda x: x[0], [1.0], 1.0)
    scatter = ld.find_fluctuations(problem, ld.find_instanton(problem, target=4.0), method=method)
    t = scatter.times[:, None]
    assert (scatter.variance / 16**t - t * (1 - t)).abs().max() < tolerance


def test_an_instanton_of_another_problem_is_refused():
    other = ld.Problem(BRIDGE.model, BRIDGE.observable, [0.0], 2.0)
    with pytest.raises(ld.InputError, match="another problem"):
        ld.find_fluctuations(other, ld.find_instanton(BRIDGE, target=1.0))


def test_pictures_show_the_curve_the_samples_and_the_tube():
    curve = ld.tail_probability(BRIDGE, above=[1.0, 0.5], eps=0.1, starts=1)
    sampled = ld.estimate(BRIDGE, above=0.5, eps=0.1, method="monte_carlo", samples=2000, seed=0)
    ax = ld.plot.tail(curve, {0.5: sampled})
    assert list(ax.lines[0].get_ydata()) == curve.value.flip(0).tolist()
    assert len(ax.containers) == 1
    band = ld.plot.tube(ld.find_fluctuations(BRIDGE, curve.instantons[0][0]), eps=0.04).collections[0]
    outline = band.get_paths()[0].vertices
    assert abs(outline[:, 1] - outline[:, 0]).max() == pytest.approx(2 * 0.2 * 0.5, rel=1e-3)
    pyplot.close("all")
    with pytest.raises(ld.InputError, match="array of thresholds"):
        ld.plot.tail(sampled)
