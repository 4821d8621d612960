import subprocess
import sys

import pytest

WORKER = """
import sys
import torch
import ldtorch as ld

torch.distributed.init_process_group("gloo", init_method=f"file://{sys.argv[1]}", rank=int(sys.argv[2]), world_size=2)
rate, points = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), torch.arange(5.0, dtype=torch.float64)
values = ld.quasipotential(ld.SDE(lambda x: -rate * x), [0], points, group=torch.distributed.group.WORLD)
assert torch.allclose(values, 2 * points**2, rtol=1e-6, atol=0)
assert abs(torch.autograd.grad(values.sum(), rate)[0] - 30) < 1e-4
torch.distributed.destroy_process_group()
"""


@pytest.mark.long
def test_two_ranks_each_get_the_whole_quasipotential_and_its_gradient(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    ranks = [subprocess.Popen([sys.executable, "-c", WORKER, tmp_path / "meeting", rank]) for rank in "01"]
    try:
        assert [rank.wait(timeout=300) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
