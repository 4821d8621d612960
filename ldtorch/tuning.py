"""The sizes that depend on the machine, in one table by device. None changes an answer beyond its stated error.

The CPU's column was measured on one core. The accelerator's follows from a launch costing as much as a million
operations of arithmetic, and a number of a particle-step 0.1 ns. It has not been measured. Sizes in bytes are
capped by a share of the memory that a rank has.
"""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Tuning:
    """Sizes are counts of numbers, unless they say bytes."""

    dispatch: int
    """An operation on fewer numbers than this costs its dispatch, so a wider one comes free."""
    cache: int
    """Operands of this size stay in cache while a chain of operations runs over them."""
    chunk: int
    """The input of a call that is batched to bound its memory."""
    block_steps: int
    """The most steps of a field that are batched over, and on a GPU replayed as one."""
    particles: int
    """The particles that step together, times the numbers of each."""
    compile_work: float
    """The particle-steps times coordinates that repay compiling a step."""
    sampling_work: float
    """The same that one rank may spend on an `rtol`: a few minutes' worth."""
    waits: bool
    """Whether reading a number stalls the host, so that work is better done than asked about."""
    parallel_width: int
    """The widest state whose steps are solved for all at once. That costs the cube of the width a step."""
    gradient_bytes: int
    """What a gradient may hold by default before it recomputes steps."""
    rows_bytes: int
    """What the problems that are solved together may hold."""
    paths_bytes: int
    """What the particles that step together may hold of their past."""


TABLE = {
    "cpu": Tuning(
        dispatch=2**14,
        cache=2**15,
        chunk=2**20,
        block_steps=512,
        particles=2**16,
        compile_work=2e9,
        sampling_work=1e10,
        waits=False,
        parallel_width=32,
        gradient_bytes=2**26,
        rows_bytes=2**29,
        paths_bytes=2**28,
    ),
    "accelerator": Tuning(
        dispatch=2**20,
        cache=2**22,
        chunk=2**24,
        block_steps=64,
        particles=2**24,
        compile_work=3e11,
        sampling_work=2e12,
        waits=True,
        parallel_width=32,
        gradient_bytes=2**34,
        rows_bytes=2**34,
        paths_bytes=2**32,
    ),
}


def tuning(device: torch.device) -> Tuning:
    """The column for `device`."""
    return TABLE["cpu" if device.type == "cpu" else "accelerator"]
