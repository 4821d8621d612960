"""Every public call on a GPU. These skip without one."""

import pytest
import torch

import ldtorch as ld
from tests.learned_calls import CALLS, Learned

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

DIFFERENTIABLE = ["find_instanton", "batch", "field", "find_transition", "quasipotential", "tail_probability"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CALLS)
def test_a_call_follows_its_module_to_the_gpu(name, dtype):
    call, expected, rtol = CALLS[name]
    found = call(Learned().to("cuda", dtype))
    assert found.is_cuda
    assert found.item() == pytest.approx(expected, rel=rtol)


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_gradients_agree_with_the_cpu(name):
    gradients = []
    for device in ("cpu", "cuda"):
        net = Learned().to(device, torch.float64)
        parts = torch.autograd.grad(CALLS[name][0](net), list(net.parameters()), materialize_grads=True)
        gradients.append(torch.cat([part.flatten().cpu() for part in parts]))
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-6)


def test_a_result_and_a_checkpoint_move_between_devices(tmp_path):
    options = {"target": [-0.9, -0.8, -0.7, -0.6], "batch": True, "checkpoint": tmp_path / "run.pt"}
    on_gpu = ld.find_instanton(Learned().to("cuda", torch.float64).problem(), **options)
    ld.save(on_gpu, tmp_path / "result.pt")
    resumed = ld.find_instanton(Learned().double().problem(), **options)
    assert torch.equal(ld.load(tmp_path / "result.pt").path, resumed.path)
    assert ld.load(tmp_path / "result.pt", device="cuda").path.is_cuda
