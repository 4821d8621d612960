"""An `nn.Module` as drift, noise, rates, nonlinear term or observable, in every public call."""

import math

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import ldtorch as ld
from tests.learned_calls import CALLS, SAMPLERS, Learned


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
    assert found.dtype == torch.float32 or name in SAMPLERS
    assert all(torch.equal(*pair) and pair[0].requires_grad for pair in zip(net.parameters(), weights, strict=True))
    assert modes == [module.training for module in net.modules()]
    assert (net.drift.weight.grad == 1).all() and sum(p.grad is not None for p in net.parameters()) == 1
    assert torch.equal(generator, torch.get_rng_state())


@pytest.mark.parametrize("name", CALLS)
def test_dropout_in_train_mode_is_refused(name):
    with pytest.raises(ld.InputError, match=r"\.eval\(\)"):
        CALLS[name][0](Learned().train())


def test_a_network_that_insists_on_a_batch_axis_gets_one():
    norm = torch.nn.BatchNorm1d(1, eps=0.75, dtype=torch.float64).eval()
    norm.running_var.fill_(0.25)
    torch.nn.init.constant_(norm.weight, -1.0)  # so the drift is −x
    problem = ld.Problem(ld.SDE(norm), lambda x: x[:, 0], [0.0], 1.0)
    assert ld.find_instanton(problem, target=1.0).action.item() == pytest.approx(1 / (1 - math.exp(-2)), rel=1e-6)


def test_a_module_that_updates_itself_is_refused_and_left_as_it_was():
    layer = torch.nn.Linear(3, 3)
    layer.weight.data = torch.diag(torch.tensor([1.0, 0.99, 0.98]))  # its power iteration is far from settled
    net = torch.nn.utils.parametrizations.spectral_norm(layer)
    before = [buffer.clone() for buffer in net.buffers()]
    with pytest.raises(ld.InputError, match=r"buffers.*\.eval\(\)"):
        ld.simulate(ld.SDE(net), [0.0] * 3, 1.0)
    assert all(map(torch.equal, net.buffers(), before))


def test_a_function_whose_backward_cannot_be_batched_runs_state_by_state():
    model = ld.SDE(lambda x: checkpoint(lambda y: -y.sinh().asinh(), x, use_reentrant=False))
    with pytest.warns(ld.PerformanceWarning, match="cannot be batched"):
        found = ld.find_instanton(ld.Problem(model, lambda x: x[0], [0.0], 1.0, 16), target=1.0)
    assert found.action.item() == pytest.approx(1 / (1 - math.exp(-2)), rel=1e-5)


@pytest.mark.parametrize("name", CALLS)
def test_mixed_precision_and_inference_mode_change_nothing(name):
    call, net = CALLS[name][0], Learned()
    with torch.autocast("cpu"), torch.inference_mode():
        found = call(net)
    assert found.item() == pytest.approx(call(net).item(), rel=1e-4)
