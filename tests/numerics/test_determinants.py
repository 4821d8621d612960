import pytest
import torch

from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.bidiagonal import Bidiagonal
from ldtorch.numerics.linear.logdet import log_determinants

LIKE = torch.zeros((), dtype=torch.float64)


@pytest.mark.parametrize("steps", [1, 6, 7])
def test_a_chain_has_the_solution_and_the_determinant_of_its_dense_matrix(steps):
    blocks = fixed_normals((2, steps, 3, 3), LIKE).requires_grad_()
    conditions, right = fixed_normals((3, 6), LIKE, 1), fixed_normals((steps + 1, 3, 1), LIKE, 2)
    dense = LIKE.new_zeros(steps + 1, 3, steps + 1, 3)
    for n in range(steps):
        dense[n, :, n], dense[n, :, n + 1] = blocks[0, n], blocks[1, n]
    dense[-1, :, 0], dense[-1, :, -1] = conditions.split(3, 1)
    dense, chain = dense.view(3 * steps + 3, -1), Bidiagonal(*blocks)
    ends, (reduced, tops) = torch.cat([chain.ends, conditions]), chain.reduce(right[:-1])
    solved = chain.expand(torch.linalg.solve(ends, torch.cat([reduced, right[-1]])).view(2, 3, 1), tops)
    assert torch.allclose(solved.flatten(), torch.linalg.solve(dense, right.flatten()))
    ours, theirs = chain.log_pivots + torch.slogdet(ends)[1], torch.slogdet(dense)[1]
    assert torch.allclose(ours, theirs)
    assert torch.allclose(torch.autograd.grad(ours, blocks)[0], torch.autograd.grad(theirs, blocks)[0])


def test_a_slowly_decaying_spectrum_is_summed_within_its_error():
    eigenvalues = 0.9 * torch.arange(1, 4001, dtype=torch.float64) ** (-4 / 3)
    exact, errors = float((1 - eigenvalues).log().sum()), []
    for _, estimate in zip(range(6), log_determinants(lambda rows: rows * eigenvalues, 4000, LIKE, 16), strict=False):
        assert abs(estimate.value - exact) < estimate.error
        errors.append(estimate.error)
    assert errors[-1] < 0.02  # the leading 200 eigenvalues alone would be off by 0.29
    assert estimate.largest == pytest.approx(0.9)


def test_a_space_may_close_with_a_block_larger_than_itself():
    values = torch.linspace(-0.5, 0.5, 11, dtype=torch.float64)
    *_, last = log_determinants(lambda rows: rows * values, 11, values, 4)
    assert last.value == pytest.approx(float((1 - values).log().sum()))
