"""An `nn.Module` as drift, noise, rates, nonlinear term or observable, in every public call."""

import pytest
import torch

import ldtorch as ld
from tests.learned_calls import CALLS, Learned


@pytest.mark.parametrize("name", CALLS)
def test_a_call_works_in_the_modules_dtype_and_leaves_it_alone(name):
    call, expected, rtol = CALLS[name]
    net = Learned()
    net.noise.eval()
    net.drift.weight.grad = torch.ones_like(net.drift.weight)
    weights, modes = [p.detach().clone() for p in net.parameters()], [module.training for module in net.modules()]
    generator = torch.get_rng_state()
    with torch.device("meta"):  # a tensor that does not follow the module's device lands there, and raises
        found = call(net)
    assert found.item() == pytest.approx(expected, rel=rtol)
    # A sampler's sums are in float64 whatever the dtype of its paths.
    assert found.dtype == torch.float32 or name in ("monte_carlo", "importance", "cloning", "splitting")
    assert all(torch.equal(*pair) and pair[0].requires_grad for pair in zip(net.parameters(), weights, strict=True))
    assert modes == [module.training for module in net.modules()]
    assert (net.drift.weight.grad == 1).all() and sum(p.grad is not None for p in net.parameters()) == 1
    assert torch.equal(generator, torch.get_rng_state())


@pytest.mark.parametrize("name", CALLS)
def test_dropout_in_train_mode_is_refused(name):
    with pytest.raises(ld.InputError, match=r"\.eval\(\)"):
        CALLS[name][0](Learned().train())
