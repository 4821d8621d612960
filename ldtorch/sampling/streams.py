"""Random numbers for particles: private generators, one for each piece of work."""

import hashlib

import torch
from torch import Tensor

from ldtorch.sampling.bookmark import Bookmark

# With up to this many coordinates, each is stored contiguously over the particles, which is what vectorises.
_NARROW = 16
# torch's CPU generator keeps 32 bits of a seed. An odd stride visits all of them before it repeats.
_SEEDS, _STRIDE = 2**32, 0x9E3779B1


class Stream:
    """Stream number `index` of the run with this `seed`. Its draws are placed like `like`."""

    def __init__(self, seed: int, index: int, like: Tensor) -> None:
        self.dtype, self.device = like.dtype, like.device
        base = int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:4])
        self.generator = torch.Generator(self.device).manual_seed((base + index * _STRIDE) % _SEEDS)
        self.bookmark = Bookmark()
        """Where the loops that draw from it stand."""

    def increments(self, count: int, size: int) -> Tensor:
        """Standard normals `(count, size)` in float32, for one of many time steps.

        That is five times as fast as float64, and reaches only 5.7σ. A path adds up many of them,
        so its own tails are not cut. For a number that is drawn once, use `normals`.
        """
        shape = (size, count) if size <= _NARROW else (count, size)
        draws = torch.randn(shape, generator=self.generator, dtype=torch.float32, device=self.device)
        return draws.T if size <= _NARROW else draws

    def normals(self, *shape: int) -> Tensor:
        """Standard normals with the tails of float64."""
        return torch.randn(shape, generator=self.generator, dtype=torch.float64, device=self.device).to(self.dtype)

    def uniforms(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """Uniform numbers in [0, 1)."""
        return torch.rand(shape, generator=self.generator, dtype=dtype or self.dtype, device=self.device)


def arranged(rows: Tensor) -> Tensor:
    """Particles `(count, width)` in the memory layout in which they step fastest."""
    return rows.T.contiguous().T if rows.shape[1] <= _NARROW else rows.contiguous()


def taken(tensor: Tensor, rows: Tensor) -> Tensor:
    """`tensor[rows]` in the layout of `tensor`. On a transposed one, `index_select` is twenty times as slow."""
    if tensor.ndim == 2 and tensor.shape[1] <= _NARROW and tensor.T.is_contiguous():
        return tensor.T.gather(1, rows.expand(tensor.shape[1], -1)).T
    return tensor.contiguous().index_select(0, rows)


def joined(x: Tensor, record: Tensor) -> Tensor:
    """States `(count, size)` and what is recorded along their paths `(count, k)`, side by side in that layout."""
    if x.shape[1] + record.shape[1] <= _NARROW:
        return torch.cat([x.T, record.T]).T
    return torch.cat([x, record], 1)
