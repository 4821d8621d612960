"""Normals as a function of a counter, which a compiler can fuse into the kernel that uses them.

The bits are SplitMix64 (Steele, Lea and Flood, 2014), which passes BigCrush and is short enough to compile at once.
"""

import math

import torch
from torch import Tensor

# The generator's increment and its two multipliers, as signed integers.
_GAMMA, _FIRST, _SECOND = (value - 2**64 for value in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


def mixed_bits(key: Tensor, count: int) -> Tensor:
    """`count` outputs of SplitMix64 from the seed zero, after `key` others, in int64."""
    z = (key + torch.arange(1, count + 1, device=key.device)) * _GAMMA
    z = (z ^ _shifted(z, 30)) * _FIRST
    z = (z ^ _shifted(z, 27)) * _SECOND
    return z ^ _shifted(z, 31)


def _shifted(z: Tensor, bits: int) -> Tensor:
    return (z >> bits) & (2 ** (64 - bits) - 1)


def counted_normals(key: Tensor, count: int) -> Tensor:
    """Standard normals `(count,)` in float32, by the transform of Box and Muller. They reach 6.6σ."""
    bits = mixed_bits(key, math.ceil(count / 2))
    radius = (-2 * ((_shifted(bits, 33).int().float() + 0.5) * 2**-31).log()).sqrt()
    angle = (bits & (2**24 - 1)).int().float() * (2 * math.pi / 2**24)
    return torch.cat([radius * angle.cos(), radius * angle.sin()])[:count]
