from dataclasses import dataclass

import numpy as np
import pytest
import torch

from ldtorch.errors import InputError
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.krylov import conjugate_gradient, lanczos
from ldtorch.numerics.lockstep import agreed, batched, run, together
from ldtorch.numerics.optimise.rowwise import Memory, Scaling, lbfgs_twin
from ldtorch.numerics.rows import Rows

LIKE = torch.zeros((), dtype=torch.float64)


def test_problems_that_branch_meet_again():
    calls = []

    def halve(n):
        calls.append(("halve", len(n)))
        return n // 2

    def square(x):
        calls.append(("square", len(x)))
        return x * x

    async def digits_squared(n):
        digits = 0
        while n:
            n, digits = await batched(halve, n), digits + 1
        return int(await batched(square, torch.tensor(digits)))

    assert run(together(map(digits_squared, [1, 9, 0, 3]))) == [1, 16, 0, 4]
    assert calls == [("halve", 3), ("halve", 2), ("halve", 1), ("halve", 1), ("square", 4)]


def test_an_error_is_traced_to_its_row_and_spares_the_others():
    def root(x):
        if (x < 0).any():
            raise InputError("negative")
        return np.sqrt(x)

    async def guarded(x):
        try:
            return await batched(root, x)
        except InputError:
            return None

    assert run(together(map(guarded, [4.0, -1.0, 9.0, 16.0, 25.0]))) == [2, None, 3, 4, 5]


def test_rows_are_chunked_to_their_room_and_parted_by_shape():
    class Bulky:
        room = 2

    async def company(x):
        return await batched(count, Bulky(), x)

    def count(bulky, x):
        return np.full(len(x), len(x))

    assert run(together(map(company, [LIKE] * 3 + [LIKE[None]]))) == [2, 2, 1, 1]


def test_sizes_are_shared_only_within_their_factor():
    assert run(together(map(agreed, [100, 130, 0, 60, 400]))) == [130, 130, 0, 60, 400]


@dataclass(frozen=True, eq=False)
class Points(Rows):
    x: torch.Tensor
    gradient: torch.Tensor
    loss: np.ndarray
    noise: np.ndarray


class Rosenbrock:
    """It is NaN below y = −2."""

    def __getitem__(self, rows):
        return self

    def at(self, x):
        x = x.clone().requires_grad_()
        loss = (1 - x[:, 0]) ** 2 + 10 * (x[:, 1] - x[:, 0] ** 2) ** 2 + 0 * (x[:, 1] + 2).log()
        losses = loss.detach().nan_to_num(np.inf, np.inf).numpy()
        return Points(x.detach(), torch.autograd.grad(loss.sum(), x)[0], losses, 1e-15 * losses)

    def trial(self, base, step):
        return self.at(base.x + step)

    def accept(self, points):
        return points


def unscaled(x):
    return Scaling(x[:, None][:, :0], x[:, :0])


@np.errstate(all="ignore")
def descend(x):
    descent = lbfgs_twin(Rosenbrock(), Rosenbrock().at(x), 8, np.ones(len(x)), unscaled(x))
    next(descent)
    return [descent.send(np.ones(len(x), bool)) for _ in range(60)][-1][0].x


def test_each_row_descends_as_it_would_alone_beside_one_that_is_nan():
    x = torch.tensor([[-1.2, 1.0], [0.0, -3.0], [3.0, -1.9], [1.0, 1.0]], dtype=torch.float64)
    ends = descend(x)
    torch.testing.assert_close(ends[[0, 2, 3]], torch.ones_like(x[:3]))
    torch.testing.assert_close(ends[0], descend(x[:1])[0])
    assert torch.equal(ends[1], x[1])


@pytest.fixture
def matrices():
    factors = fixed_normals((3, 40, 4), LIKE) / 12
    return torch.eye(40) + torch.tensor([1.0, -0.5, 3.0])[:, None, None] * factors @ factors.mT


def test_the_triangular_solves_are_the_bfgs_update(matrices):
    steps, gradient = fixed_normals((3, 5, 40), LIKE, 1), fixed_normals((3, 40), LIKE, 2)
    inverse, changes = torch.eye(40).double(), steps @ matrices
    for s, y in zip(steps[:, :, :, None].unbind(1), changes[:, :, :, None].unbind(1), strict=True):
        turn = torch.eye(40) - s @ y.mT / (s.mT @ y)
        inverse = turn @ inverse @ turn.mT + s @ s.mT / (s.mT @ y)
    direction = Memory(steps, changes).direction(gradient, unscaled(gradient))
    torch.testing.assert_close(direction, -(inverse @ gradient[..., None])[..., 0])


def test_lanczos_on_rows_beside_one_that_is_nan_and_one_that_is_exhausted(matrices):
    matrices[0], matrices[2] = torch.nan, torch.eye(40)
    *_, ritz = lanczos(lambda v: (matrices @ v[..., None])[..., 0], fixed_normals((3, 40), LIKE, 1))
    torch.testing.assert_close(ritz.values[1:, 0], torch.linalg.eigvalsh(matrices[1:])[:, 0])


def test_conjugate_gradients_on_rows(matrices):
    sides = fixed_normals((3, 40), LIKE, 1) * torch.tensor([[1.0], [1e-9], [0.0]])
    found = conjugate_gradient(lambda v: (matrices @ v[..., None])[..., 0], sides, 1e-10, 20)
    torch.testing.assert_close(found, torch.linalg.solve(matrices, sides), rtol=1e-7, atol=0)
