"""The lean `vmap` against torch's own."""

import pytest
import torch

from ldtorch.binding import mapping
from ldtorch.binding.mapping import map_rows


def parts(t, x):
    return t * x.cumsum(0).sin(), torch.ones(2), x @ x


@pytest.fixture(params=["primitives", "a torch without them"])
def _route(request, monkeypatch):
    mapping._primitives_work.cache_clear()
    if request.param != "primitives":
        monkeypatch.delattr(torch._C._functorch, "_add_batch_dim")
    assert mapping._primitives_work() == (request.param == "primitives")
    yield
    mapping._primitives_work.cache_clear()


@pytest.mark.usefixtures("_route")
def test_values_and_gradients_are_those_of_a_loop():
    t, x = torch.arange(4.0), torch.arange(12.0).view(4, 3).requires_grad_()
    found, looped = map_rows(parts, [t, x]), [torch.stack(rows) for rows in zip(*map(parts, t, x), strict=True)]
    torch.testing.assert_close(list(found), looped)
    torch.testing.assert_close(*(torch.autograd.grad(value[0].sum(), x) for value in (found, looped)))


@pytest.mark.usefixtures("_route")
def test_it_nests_and_leaves_nothing_behind_after_an_error():
    x = torch.arange(24.0).view(2, 4, 3)
    with pytest.raises(RuntimeError, match="randomness"):
        map_rows(torch.randn_like, [x])
    assert torch.randn(3).shape == (3,)
    assert torch.equal(torch.vmap(lambda rows: map_rows(torch.sum, [rows]))(x), x.sum(-1))
