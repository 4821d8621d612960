"""Random numbers for particles: private generators, one for each piece of work."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from ldtorch.runtime.ranks import Ranks
from ldtorch.sampling.bookmark import Bookmark
from ldtorch.sampling.layout import shaped

# torch's CPU generator keeps 32 bits of a seed. An odd stride visits all of them before it repeats.
_SEEDS, _STRIDE = 2**32, 0x9E3779B1


class Stream:
    """Stream number `index` of the run with this `seed`. Its draws are placed like `like`.

    It stands for one piece of work, and so holds all that belongs to that and not to the model.
    """

    def __init__(self, seed: int, index: int, like: Tensor) -> None:
        self.dtype, self.device = like.dtype, like.device
        base = int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:4])
        self.generator = torch.Generator(self.device).manual_seed((base + index * _STRIDE) % _SEEDS)
        self.bookmark = Bookmark()
        """Where the loops that draw from it stand."""
        self.ranks, self.common = Ranks(None, self.device), self.generator
        """The ranks over which each group of particles is spread, and the generator from which they all draw alike."""
        self.cache: dict[str, Any] = {}
        """What a kernel has worked out for these paths."""

    def increments(self, count: int, size: int) -> Tensor:
        """Standard normals `(count, size)` in float32, for one of many time steps.

        That is five times as fast as float64, and reaches only 5.7σ. A path adds up many of them,
        so its own tails are not cut. For a number that is drawn once, use `normals`.
        """
        draws = torch.randn(count * size, generator=self.generator, dtype=torch.float32, device=self.device)
        return shaped(draws, count, size)

    def key(self) -> Tensor:
        """A random place in the sequence of `counted_normals`."""
        return torch.randint(-(2**63), 2**63 - 1, (), generator=self.generator, device=self.device)

    def normals(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """Standard normals with the tails of float64."""
        draws = torch.randn(shape, generator=self.generator, dtype=torch.float64, device=self.device)
        return draws.to(dtype or self.dtype)

    def uniforms(self, *shape: int, dtype: torch.dtype | None = None, common: bool = False) -> Tensor:
        """Uniform numbers in [0, 1), which are the same on all the `ranks` if `common`."""
        generator = self.common if common else self.generator
        return torch.rand(shape, generator=generator, dtype=dtype or self.dtype, device=self.device)
