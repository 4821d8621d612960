import pytest
import torch

from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.tridiagonal import BlockTridiagonal


@pytest.mark.parametrize(("count", "size"), [(1, 3), (2, 1), (150, 1), (77, 2), (64, 3)])
def test_cyclic_reduction_solves_and_tells_an_indefinite_matrix(count, size):
    like = torch.empty(0, dtype=torch.float64)
    upper, right = fixed_normals((2, count - 1, size, size), like), fixed_normals((2, count, size), like)
    diagonal = 12 * torch.eye(size, dtype=torch.float64).repeat(2, count, 1, 1)
    diagonal[1, count // 2] *= -1
    factor = BlockTridiagonal(diagonal, upper)
    x = factor.solve(right)[0, ..., None]
    product = diagonal[0] @ x
    product[:-1] += upper[0] @ x[1:]
    product[1:] += upper[0].mT @ x[:-1]
    assert torch.allclose(product[..., 0], right[0], atol=1e-12)
    assert factor.definite.tolist() == [True, False]
