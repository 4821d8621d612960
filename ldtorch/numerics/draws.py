"""Random numbers for deterministic algorithms, which leave torch's global generator alone."""

from collections.abc import Sequence

import torch
from torch import Tensor


def fixed_normals(shape: Sequence[int], like: Tensor, seed: int = 0) -> Tensor:
    """Standard normals placed like `like`, the same for a seed on every device and in every dtype."""
    generator = torch.Generator(device="cpu").manual_seed(seed)
    return torch.randn(tuple(shape), generator=generator, dtype=torch.float64, device="cpu").to(like)
