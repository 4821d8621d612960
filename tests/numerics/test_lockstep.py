import pytest
import torch
from ldtorch.numerics.optimise.lockstep import Points, lbfgs, least_modes, solve_symmetric

from ldtorch.numerics.draws import fixed_normals

LIKE = torch.zeros((), dtype=torch.float64)


def rosenbrock(x):
    x = x.clone().requires_grad_()
    loss = (1 - x[:, 0]) ** 2 + 10 * (x[:, 1] - x[:, 0] ** 2) ** 2 + 0 * (x[:, 1] + 2).log()
    (gradient,) = torch.autograd.grad(loss.sum(), x)
    return Points(x.detach(), loss.detach(), gradient, 1e-15 * loss.detach(), gradient.norm(dim=1) < 1e-8)


def descend(x):
    *_, last = lbfgs(lambda base, step: rosenbrock(base.x + step), rosenbrock(x), torch.ones_like(x[:, 0]), 8)
    return last


def test_each_row_descends_as_it_would_alone_beside_one_that_is_nan():
    x = torch.tensor([[-1.2, 1.0], [0.0, -3.0], [3.0, -1.9], [1.0, 1.0]], dtype=torch.float64)
    together = descend(x)
    assert together.done.tolist() == [True, False, True, True]
    torch.testing.assert_close(together.x[[0, 2]], torch.ones_like(x[:2]))
    assert torch.equal(together.x[0], descend(x[:1]).x[0])


@pytest.fixture
def matrices():
    factors = fixed_normals((3, 40, 4), LIKE) / 8
    return torch.eye(40) + torch.tensor([1.0, -0.5, -3.0])[:, None, None] * factors @ factors.mT


def test_least_modes(matrices):
    expected = torch.linalg.eigvalsh(matrices)[:, 0]
    matrices[0] = torch.nan
    least, modes = least_modes(
        lambda v: (matrices @ v[..., None])[..., 0], fixed_normals((3, 40), LIKE, 1), 1e-3, range(5, 20)
    )
    assert least[0].isnan()
    torch.testing.assert_close(least[1:], expected[1:])
    torch.testing.assert_close((matrices @ modes[..., None])[1:, :, 0], (least[:, None] * modes)[1:])


def test_symmetric_systems(matrices):
    sides = fixed_normals((3, 40), LIKE, 1) * torch.tensor([[1.0], [1e-9], [0.0]])
    found = solve_symmetric(lambda v: (matrices @ v[..., None])[..., 0], sides, 1e-10, 20)
    torch.testing.assert_close(found, torch.linalg.solve(matrices, sides), rtol=1e-7, atol=0)
