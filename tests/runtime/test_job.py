"""A process's place in a job: its group, its share of the memory, its copies, and Slurm's time limit."""

import os
import runpy
import signal
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch import distributed

import ldtorch as ld
from ldtorch.runtime.memory import cgroup_limits, memory_limit
from ldtorch.runtime.parcels import pack, unpack
from ldtorch.runtime.wire import Wire

ROOT, CPU = Path(__file__).parents[2], torch.device("cpu")


@pytest.mark.parametrize(
    ("gpus", "backend", "device"), [(4, "cpu:gloo,cuda:nccl", 3), (2, "gloo", 1), (0, "gloo", None)]
)
def test_nccl_is_used_only_if_every_rank_has_a_gpu(gpus, backend, device, monkeypatch):
    seen = {"device": None}
    for name, value in {"LOCAL_RANK": "3", "LOCAL_WORLD_SIZE": "4", "LDTORCH_TIMEOUT_SECONDS": "90"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.cuda, "set_device", lambda index: seen.update(device=index))
    monkeypatch.setattr(distributed, "init_process_group", lambda name, **more: seen.update(more, backend=name))
    for options, seconds in (({}, 90), ({"timeout": 5}, 5), ({"timeout": timedelta(hours=1)}, 3600)):
        ld.torchrun_group(**options)
        assert seen == {"device": device, "backend": backend, "timeout": timedelta(seconds=seconds)}
    monkeypatch.setenv("LDTORCH_TIMEOUT_SECONDS", "soon")
    with pytest.raises(ld.InputError, match="LDTORCH_TIMEOUT_SECONDS"):
        ld.torchrun_group()


@pytest.mark.parametrize(("other_gpu", "carrier"), [(1, "cuda"), (0, "cpu")])
def test_data_avoids_nccl_when_two_ranks_name_one_gpu(other_gpu, carrier, monkeypatch):
    def all_gather(outputs, own, group):
        outputs[0].copy_(own)
        outputs[1].copy_(own).view(torch.int64)[3] = other.gpu

    monkeypatch.setattr(distributed, "get_backend_config", lambda group: "cpu:gloo,cuda:nccl")
    monkeypatch.setattr(distributed, "get_world_size", lambda group: 2)
    monkeypatch.setattr(distributed, "all_gather", all_gather)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(uuid=f"GPU-{device.index}"))
    wire, other = (Wire(None, torch.device("cuda", index)) for index in (0, other_gpu))
    wire.all_gather(torch.zeros(0, dtype=torch.uint8), False)
    assert wire.carrier.type == carrier


def test_tensors_travel_raw_and_in_their_layout(monkeypatch):
    weights = torch.arange(24.0, dtype=torch.float64).view(2, 3, 4).permute(2, 0, 1).requires_grad_()
    value = {
        1: (weights, torch.tensor(True), torch.ones(0, 3), torch.tensor([1j]).conj(), torch.arange(3).expand(2, 3))
    }
    monkeypatch.setattr(torch.Tensor, "__reduce_ex__", None)
    parcel = pack({**value, "text": "é"}, CPU)
    arrived = unpack(torch.cat([parcel, parcel]), CPU)
    assert arrived.pop("text") == "é" and arrived[1][0].stride() == weights.stride() and not arrived[1][0].requires_grad
    torch.testing.assert_close(arrived, value, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("membership", "folder", "name"),
    [
        ("0::/slurm/job_7/step_0/task_0", "", "memory.max"),
        ("5:cpu:/\n4:memory:/slurm/job_7/step_0", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_job_is_found_above_its_step(membership, folder, name, tmp_path):
    files = {"slurm/job_7/step_0": "max", "slurm/job_7": "4000", "slurm/job_8": "10", "slurm": "9000"}
    for group, text in files.items():
        (tmp_path / "sys/fs/cgroup" / folder / group).mkdir(parents=True, exist_ok=True)
        (tmp_path / "sys/fs/cgroup" / folder / group / name).write_text(text + "\n")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(membership + "\n")
    assert min(cgroup_limits(tmp_path)) == 4000


def test_the_ranks_of_a_node_share_its_memory_and_that_of_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1, 800))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    alone = memory_limit(CPU)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert (memory_limit(CPU), memory_limit(torch.device("cuda"))) == (alone // 4, 200)
    with pytest.raises(ld.InputError, match="shared among 4 ranks"):
        ld.simulate(ld.SDE(lambda x: -x), [0.0], 1.0, samples=10**12)


@pytest.mark.parametrize("variable", ["WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_no_experiment_runs_as_duplicates(variable, tmp_path, monkeypatch):
    monkeypatch.setenv(variable, "2")
    for script in (ROOT / "experiments").glob("[a-z]*.py"):
        monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--out", str(tmp_path / "out")])
        with pytest.raises(SystemExit, match=f"{script.stem} was started as 2 processes"):
            runpy.run_path(str(script), run_name="__main__")
    assert not (tmp_path / "out").exists()


def test_a_requeued_study_keeps_its_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["study", "--out", str(tmp_path)])
    for restarts, is_kept in (("1", True), ("0", False)):
        (file := ld.examples.Study("study", None).checkpoint("stage")).touch()
        monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
        ld.examples.Study("study", None)
        assert file.exists() == is_kept


SLURM = {
    "scontrol": 'if [ "$1" = show ]; then echo node1; else echo "scontrol $*" >> log; fi',
    "scancel": 'echo "scancel $*" >> log; kill -TERM "$(cat step)"',
    "srun": """echo "$*" > arguments
trap 'sleep 0.2; echo saved >> log; exit 143' TERM
echo $$ > ready; mv ready step
until [ -e status ]; do sleep 0.02; done; exit "$(cat status)"
""",
}


@pytest.mark.parametrize(
    ("ending", "log", "status"),
    [
        ("time limit", "scancel --signal=TERM 7\nsaved\nscontrol requeue 7\n", 143),
        ("preemption", "saved\n", 143),
        ("0", "", 0),
        ("1", "", 1),
    ],
)
def test_the_template_requeues_at_the_time_limit_alone_and_once_the_ranks_have_saved(ending, log, status, tmp_path):
    for name, body in SLURM.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "log").touch()
    slurm = {"SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "node1", "SLURM_JOB_NUM_NODES": "1", "SLURM_CPUS_PER_TASK": "8"}
    environment = {**os.environ, **slurm, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    job = subprocess.Popen(["bash", ROOT / "scripts" / "slurm.sbatch", "run.py"], cwd=tmp_path, env=environment)
    while not (tmp_path / "step").exists() and job.poll() is None:
        time.sleep(0.02)
    if ending == "time limit":
        job.send_signal(signal.SIGUSR1)
    elif ending == "preemption":
        for process in (job.pid, int((tmp_path / "step").read_text())):
            os.kill(process, signal.SIGTERM)
    else:
        (tmp_path / "draft").write_text(ending)
        (tmp_path / "draft").rename(tmp_path / "status")
    assert (job.wait(60), (tmp_path / "log").read_text()) == (status, log)
    assert "--cpus-per-task=8" in (tmp_path / "arguments").read_text()
