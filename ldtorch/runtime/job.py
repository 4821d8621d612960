"""This process's place in a job that torchrun, Slurm or MPI started."""

import atexit
import math
import os
import re
from datetime import timedelta
from typing import Any

import torch
from torch import distributed

from ldtorch.binding.arguments import positive_number
from ldtorch.errors import InputError

_TIMEOUT_VARIABLE, _DEFAULT_TIMEOUT = "LDTORCH_TIMEOUT_SECONDS", 1800.0
# What each launcher calls the number of copies that it started: in all, and on this node.
_COPIES = ("WORLD_SIZE", "SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_NEIGHBOURS = ("LOCAL_WORLD_SIZE", "SLURM_STEP_TASKS_PER_NODE", "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")


def torchrun_group(*, timeout: float | timedelta | None = None) -> Any:
    """The group of all ranks if torchrun started this process, and else None, so that one script serves both.

    It joins the group unless that is done: with gloo, and with nccl as well if every rank has a GPU to itself.

    Args:
        timeout: the seconds to wait for a rank that gives no sign of life. One that is computing gives such signs, for
            however long that takes. By default it is `LDTORCH_TIMEOUT_SECONDS`, or else half an hour.
    """
    seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
    seconds = seconds_from(_TIMEOUT_VARIABLE, _DEFAULT_TIMEOUT) if seconds is None else seconds
    limit = timedelta(seconds=positive_number(seconds, "timeout"))
    if not distributed.is_available() or not (distributed.is_initialized() or "LOCAL_RANK" in os.environ):
        return None
    if not distributed.is_initialized():
        if has_gpu := torch.cuda.is_available():
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
        distributed.init_process_group(
            "cpu:gloo,cuda:nccl" if has_gpu and ranks_on_gpu() == 1 else "gloo", timeout=limit
        )
        atexit.register(lambda: distributed.is_initialized() and distributed.destroy_process_group())
    return distributed.group.WORLD


def seconds_from(variable: str, default: float) -> float:
    """The time that an environment variable sets."""
    try:
        return float(os.environ.get(variable) or default)
    except ValueError:
        raise InputError(f"{variable} must be a number of seconds, not {os.environ[variable]!r:.60}.") from None


def has_joined() -> bool:
    """Whether this process belongs to a group."""
    return distributed.is_available() and distributed.is_initialized()


def is_first_rank() -> bool:
    """Whether this process is the one that prints and writes: rank 0, or the only one."""
    return not (has_joined() and distributed.get_rank())


def copies() -> int:
    """How many copies of this program its launcher started."""
    return _first_of(_COPIES)


def ranks_on_node() -> int:
    """How many of them share this node."""
    return _first_of(_NEIGHBOURS)


def ranks_on_gpu() -> int:
    """How many of torchrun's ranks share each GPU. Other launchers may show each rank a GPU of its own."""
    return math.ceil(_first_of(("LOCAL_WORLD_SIZE",)) / max(torch.cuda.device_count(), 1))


def _first_of(variables: tuple[str, ...]) -> int:
    counts = (re.match(r"[1-9]\d*", os.environ.get(name, "")) for name in variables)  # Slurm writes "4(x2),3"
    return next((int(count[0]) for count in counts if count), 1)
