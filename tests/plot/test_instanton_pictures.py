import numpy as np
import pytest
from matplotlib import pyplot

import ldtorch as ld

MODEL = ld.SDE(lambda x: (x[1], -x[0] - x[1]), [[0], [1]])
PROBLEM = ld.Problem(MODEL, lambda x: x[0], [0, 0], 2)


def test_pictures_draw_the_result_on_the_given_axes():
    rates = ld.rate_function(PROBLEM, [1.0, -0.5])
    found = rates.instantons[0]
    _, (path, control, plane, curve) = pyplot.subplots(4)
    assert ld.plot.instanton(found, ax=path) is path
    np.testing.assert_array_equal(path.lines[1].get_ydata(), found.path[:, 1])
    np.testing.assert_array_equal(ld.plot.control(found, ax=control).lines[0].get_ydata(), found.control[:, 0])
    np.testing.assert_array_equal(ld.plot.phase_plane(MODEL, found, ax=plane).lines[0].get_xydata(), found.path)
    assert ld.plot.rate_function(rates, ax=curve).lines[0].get_xdata().tolist() == [-0.5, 1.0]


def test_many_coordinates_become_an_image():
    found = ld.find_instanton(ld.Problem(ld.SDE(lambda x: -x), lambda x: x[3], np.zeros(12), 1), target=1)
    assert ld.plot.instanton(found).collections[0].get_array().shape == (12, len(found.times))


def test_the_wrong_thing_is_refused():
    for draw in (lambda: ld.plot.instanton(PROBLEM), lambda: ld.plot.phase_plane(MODEL)):
        with pytest.raises(ld.InputError):
            draw()
