import math

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import torch

from ldtorch.numerics.cosines import WallTransform
from ldtorch.numerics.linear.exponentials import matrix_phi_functions, mean_gramian, phi_functions


def phi_by_quadrature(z, n):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    s = (nodes + 1) / 2
    return (weights / 2 * np.exp((1 - s) * z) * s ** (n - 1)).sum() / math.factorial(n - 1)


@pytest.mark.parametrize("z", [0, 1e-300, -1e-9, 1e-5j, -0.999, -1.001, 1.001j, 0.7 - 0.7j, -20 + 30j, 3])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex128, 5e-13), (torch.complex64, 2e-6)])
def test_phi_functions_are_accurate_at_and_near_zero(z, dtype, tolerance):
    phis = phi_functions(torch.tensor(z, dtype=dtype), 3)
    for n in (1, 2, 3):
        assert complex(phis[n]) == pytest.approx(phi_by_quadrature(z, n), rel=tolerance)


def test_phi_functions_have_finite_derivatives_at_zero_and_far_out():
    z = torch.tensor([0.0, -1e30], dtype=torch.float64, requires_grad=True)
    phi_functions(z, 3)[2].sum().backward()
    assert z.grad.tolist() == pytest.approx([1 / 6, 0])


@pytest.mark.parametrize("matrix", [[[0, 1], [0, 0]], [[-300, 5], [0, -300]], [[-1, 20], [-20, -1e4]]])
def test_matrix_phi_functions_match_an_augmented_exponential(matrix):
    augmented = np.eye(8, k=2)
    augmented[:2, :2] = matrix
    expected = scipy.linalg.expm(augmented)[:2]
    found = torch.cat(matrix_phi_functions(torch.tensor(matrix, dtype=torch.float64), 3), 1)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-14)


def test_gramian_solves_the_lyapunov_equation():
    z, source = np.array([[-40.0, 3 + 1j], [-2, -0.1]]), np.array([[1.0, 0], [0, 0]], dtype=complex)
    flow = scipy.linalg.expm(z)
    expected = scipy.linalg.solve_continuous_lyapunov(z, flow @ source @ flow.conj().T - source)
    np.testing.assert_allclose(mean_gramian(torch.tensor(z), torch.tensor(source)), expected, rtol=1e-11)


@pytest.mark.parametrize("points", [2, 7, 300, 301])
@pytest.mark.parametrize("sines", [False, True])
@pytest.mark.parametrize("axis", [-1, -2])
def test_wall_transforms_match_scipy(points, sines, axis):
    values = torch.tensor(np.random.default_rng(0).normal(size=(2, 3, points))).transpose(axis, -1)
    transform = WallTransform(points, sines, values)
    expected = (scipy.fft.dst if sines else scipy.fft.dct)(values.numpy(), norm="ortho", axis=axis)
    np.testing.assert_allclose(transform.analyse(values, axis), expected, atol=1e-13)
    np.testing.assert_allclose(transform.synthesise(torch.tensor(expected), axis), values, atol=1e-13)
