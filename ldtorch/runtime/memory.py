"""How much memory a call may plan to use."""

import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import torch

from ldtorch.errors import InputError
from ldtorch.runtime.job import ranks_on_gpu, ranks_on_node

# Assumed where the system does not tell.
_UNKNOWN_MEMORY = 16 * 2**30


def memory_limit(device: torch.device) -> int:
    """Half of this process's share of the memory of `device`, in bytes."""
    if device.type == "cuda":
        return int(torch.cuda.mem_get_info(device)[1]) // ranks_on_gpu() // 2
    return _host_memory() // ranks_on_node() // 2


@cache
def _host_memory() -> int:
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else _UNKNOWN_MEMORY
    return min([total, *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control groups and of all above them. Slurm sets the job's on one above."""
    membership = root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, own = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1 and version 2
        for group in (PurePosixPath(own), *PurePosixPath(own).parents):
            file = root / "sys/fs/cgroup" / controllers / group.relative_to("/") / name
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                yield int(text)


def require_memory(needed: float, device: torch.device, what: str, cure: str) -> None:
    """Refuse, before it is allocated, something of `needed` bytes that does not fit."""
    limit = memory_limit(device)
    if needed > limit:
        ranks = ranks_on_gpu() if device.type == "cuda" else ranks_on_node()
        shared = f", shared among {ranks} ranks" * (ranks > 1)
        raise InputError(
            f"{what} needs about {needed / 2**30:.3g} GiB, over the limit of {limit / 2**30:.3g} GiB "
            f"(half the memory of the {device.type}{shared}). {cure}"
        )
