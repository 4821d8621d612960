import pytest
import torch

import ldtorch as ld


def ring(x):
    """Wells at (±1, 0) on a ring, with a pass of 0.15 above the hill in its middle and one of 0.45 below."""
    square = x[0] ** 2 + x[1] ** 2 + 1e-12
    sine = x[1] / (square + 0.1).sqrt() * 1.1**0.5
    return 2 * (square - 1) ** 2 + sine**2 * (0.3 - 0.15 * sine) + x[2:].square().sum()


@pytest.mark.parametrize(("size", "side"), [(14, -1), (60, 1)])
def test_the_lower_pass_is_found_among_many_rotated_coordinates(size, side):
    turn = torch.linalg.qr(torch.randn(size, size, generator=torch.Generator().manual_seed(0)).double()).Q
    turn[:, 1] *= side
    model = ld.SDE.from_potential(lambda x: ring(x @ turn), noise=1.0)
    found = ld.find_transition(model, -turn[:, 0], turn[:, 0], rtol=1e-4)
    lowest = min(float(ring(torch.stack([0 * y, y]))) for y in torch.linspace(0.9, 1.1, 401, dtype=torch.float64))
    assert found.saddle @ turn[:, 1] > 0.9
    assert found.action == pytest.approx(2 * lowest, rel=1e-3)
    assert found.search.starts > 1 and "RouteSearch(starts=" in repr(found)


def test_points_beyond_another_well_are_reached_by_way_of_it():
    """The rotation is along the level sets of `U`, so the saddle costs ½ and the climb from the other well `U`."""
    turning = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    model = ld.SDE(lambda x: (x[0] - x[0] ** 3 - turning * x[1], -x[1] + turning * (x[0] ** 3 - x[0])))
    points = torch.cartesian_prod(torch.tensor([1.1, 1.3, 1.5]), torch.tensor([-0.6, 0.0, 0.6])).double()
    bounds = 0.5 + (points[:, 0] ** 2 - 1) ** 2 / 2 + points[:, 1] ** 2
    values = ld.quasipotential(model, [-1, 0], points, rtol=1e-4)
    assert (values < 1.001 * bounds).all() and (values > 0.499).all()
    assert torch.autograd.grad(values.sum(), turning)[0].isfinite()
    with torch.no_grad():
        assert ld.find_transition(model, [-1, 0], points[-1], rtol=1e-4).action == pytest.approx(
            float(values[-1]), 1e-3
        )
