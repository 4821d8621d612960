import pytest
import torch

from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.riccati import riccati_sweep

LIKE = torch.zeros((), dtype=torch.float64)


def test_the_sweep_gives_the_minimum_of_a_linear_quadratic_problem():
    jacobians, gradients, slope = (fixed_normals(shape, LIKE, 1) for shape in ((4, 2, 3), (4, 3), (2,)))
    hessians, curvature = torch.eye(3).to(LIKE).expand(4, 3, 3), 2 * torch.eye(2).to(LIKE)

    def cost(controls):
        y, total = LIKE.new_zeros(2), 0
        for jacobian, gradient, u in zip(jacobians, gradients, controls, strict=True):
            z = torch.cat([y, u[None]])
            y, total = jacobian @ z, total + gradient @ z + z @ z / 2
        return total + slope @ y + y @ y

    zeros = LIKE.new_zeros(4)
    best = -torch.linalg.solve(torch.autograd.functional.hessian(cost, zeros), torch.func.grad(cost)(zeros))
    sweep = riccati_sweep(jacobians, gradients, hessians, slope, curvature)
    assert -sweep.gains[0, 0, -1] == pytest.approx(float(best[0]))
    assert -sweep.decrements.sum() / 2 == pytest.approx(float(cost(best)))
    assert riccati_sweep(jacobians, gradients, -hessians, slope, 0 * curvature) is None


def test_a_curved_step_gives_newtons_step():
    # The cost 3·(u + u²) + u²/2 has the slope 3 and the curvature 7 at zero.
    jacobian, hessian = LIKE.new_tensor([[[1, 1]]]), LIKE.new_tensor([[[0, 0], [0, 1]]])
    bending, slope = 2 * hessian[None], LIKE.new_tensor([3])
    sweep = riccati_sweep(jacobian, LIKE.new_zeros(1, 2), hessian, slope, LIKE.new_zeros(1, 1), bending)
    assert sweep.gains.flatten().tolist() == pytest.approx([0, 3 / 7])
