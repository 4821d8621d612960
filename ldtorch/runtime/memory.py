"""How much memory a call may plan to use."""

import os
from functools import cache
from pathlib import Path

import torch

from ldtorch.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Assumed where the system does not tell.
_UNKNOWN_MEMORY = 16 * 2**30


def memory_limit(device: torch.device) -> int:
    """Half the memory of `device` in bytes, within a container's or a batch job's own limit."""
    if device.type == "cuda":
        return int(torch.cuda.mem_get_info(device)[1]) // 2
    return _host_memory() // 2


@cache
def _host_memory() -> int:
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else _UNKNOWN_MEMORY
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            total = min(total, int(text))
    return total


def require_memory(needed: float, device: torch.device, what: str, cure: str) -> None:
    """Refuse, before it is allocated, something of `needed` bytes that does not fit."""
    limit = memory_limit(device)
    if needed > limit:
        raise InputError(
            f"{what} needs about {needed / 2**30:.3g} GiB, over the limit of {limit / 2**30:.3g} GiB "
            f"(half the memory of the {device.type}). {cure}"
        )
