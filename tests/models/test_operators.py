import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import ldtorch as ld

CHANNEL = ld.Grid((4, 3), boundary=("periodic", "neumann"))
MODELS = {
    "scalar": (ld.SPDE(ld.Grid(6), lambda k: 1j * k - 1 - k**2, torch.sin, spectrum=lambda k: k.abs() < 2), (6,)),
    "coupled": (ld.SPDE(CHANNEL, lambda x, y: [[-1 - y**2, 1j * x], [1, -2]], spectrum=[1, 0]), (2, 4, 3)),
    "mesh": (ld.SDE(torch.sin, linear=[[-3, 1], [-2, -1]], weights=[1, 2]), (2,)),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_stiff_part_agrees_with_dense_algebra_on_the_dynamics(name):
    model, shape = MODELS[name]
    dynamics = model.bind(np.zeros(shape))
    stiff, t, units = dynamics.flow.stiff, dynamics.start[0], torch.eye(dynamics.size, dtype=torch.float64)
    linear = (dynamics.drift(t, units) - stiff.remainder(t, units)).T
    covariance = dynamics.noise.push(t, units, dynamics.optimal_control(t, units, units)).T
    for operator, expected in [
        (stiff.linear, linear),
        (stiff.linear.T, linear.T),
        (stiff.covariance, covariance),
        (stiff.covariance.inverse(), torch.linalg.pinv(covariance)),
        (
            (0.5 * stiff.linear @ stiff.covariance + 2.0).inverse(),
            torch.linalg.inv(linear @ covariance / 2 + 2 * units),
        ),
        (stiff.linear.phi(0)[0], torch.tensor(scipy.linalg.expm(linear))),
    ]:
        assert_close(operator(units).T, expected)
