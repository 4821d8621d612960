from types import SimpleNamespace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import ldtorch as ld


@pytest.fixture
def ax():
    return Figure().subplots()


def history(grid):
    times = torch.tensor([0.0, 0.5, 2.0], dtype=torch.float64)
    path = times[:, None, None] * torch.stack([grid.x.sin(), grid.x.cos()])
    return SimpleNamespace(times=times, path=path, momentum=-path)


def test_a_profile_is_the_chosen_slice_and_component(ax):
    grid = ld.Grid(8)
    assert ld.plot.field(history(grid), grid, quantity="momentum", time=0.6, component=1, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), -grid.x.cos() / 2)


def test_a_history_is_white_at_zero(ax):
    grid = ld.Grid(8)
    ld.plot.space_time(history(grid), grid, ax=ax)
    assert ax.collections[0].get_clim() == (-2, 2)
    assert ax.get_ylim() == (0, 2)


@pytest.mark.parametrize("points", [(4, 6), (4, 6, 3)])
def test_a_plane_has_x_across(ax, points):
    grid = ld.Grid(points, length=(4, 60, 1)[: len(points)])
    ld.plot.field(grid.x[0], grid, ax=ax)
    assert ax.get_xlim() == (-0.5, 3.5)
    assert ax.collections[0].get_array()[:, 0].tolist() == [0, 1, 2, 3]


def test_a_field_from_another_grid_is_refused(ax):
    with pytest.raises(ld.InputError, match="does not lie on"):
        ld.plot.field(torch.zeros(7), ld.Grid(8), ax=ax)
    with pytest.raises(ld.InputError, match="1D grid"):
        ld.plot.space_time(history(ld.Grid(8)), ld.Grid((8, 8)), ax=ax)
