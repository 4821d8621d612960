import pytest
import torch

from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.krylov import conjugate_gradient, lanczos
from ldtorch.numerics.linear.scan import Recurrence

LIKE = torch.zeros(0, dtype=torch.float64)


@pytest.mark.parametrize("steps", [1, 2, 53, 54, 217, 300])
def test_recurrence_and_its_transpose_match_a_loop(steps):
    a, c, w = 0.5 * fixed_normals((steps, 3, 3), LIKE), *fixed_normals((2, steps, 3), LIKE, seed=1)
    rows = [c[0]]
    for n in range(1, steps):
        rows.append(a[n] @ rows[-1] + c[n])
    recurrence = Recurrence(a)
    torch.testing.assert_close(recurrence.solve(c), torch.stack(rows))
    torch.testing.assert_close((recurrence.solve_transposed(w) * c).sum(), (w * torch.stack(rows)).sum())


def test_krylov_methods_on_a_matrix_with_known_eigenvalues():
    basis = torch.linalg.qr(fixed_normals((40, 40), LIKE)).Q
    matrix, vector = basis * torch.linspace(0.5, 3, 40, dtype=torch.float64) @ basis.T, fixed_normals((40,), LIKE, 1)
    *_, ritz = lanczos(matrix.mv, vector)
    assert (ritz.values[0], abs(ritz.vector(0) @ basis[:, 0])) == pytest.approx((0.5, 1))
    torch.testing.assert_close(matrix @ conjugate_gradient(matrix.mv, vector, 1e-10, 100), vector)
