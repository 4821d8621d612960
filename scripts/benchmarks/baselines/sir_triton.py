"""Plain Monte Carlo for the SIR outbreak as one Triton kernel, in which each path stays in registers."""

import torch
import triton
from triton import language as tl

_BLOCK = 256


@triton.jit
def _outbreaks(
    hits: tl.tensor,
    seed: tl.tensor,
    samples: tl.tensor,
    STEPS: tl.constexpr,
    DT: tl.constexpr,
    EPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    paths = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    s, i = tl.full([BLOCK], 0.375, tl.float64), tl.full([BLOCK], 0.175, tl.float64)
    for step in range(STEPS):
        first, second, _, _ = tl.randn4x(seed + step, paths)
        infections, deaths, removals = 0.8 * s * i, 0.1 * s, 0.3 * i
        s_kick = tl.sqrt(EPS * DT / 1500 * (0.09 + deaths + infections)) * first
        i_kick = tl.sqrt(EPS * DT / 1500 * (infections + removals)) * second
        s, i = s + DT * (0.09 - deaths - infections) + s_kick, i + DT * (infections - removals) + i_kick
    tl.store(hits + paths, (i >= 0.2).to(tl.float32), mask=paths < samples)


def outbreak_share(device: torch.device, samples: int, steps: int, dt: float, eps: float) -> float:
    """The share of Euler–Maruyama paths that end with at least a fifth of the population infected."""
    hits = torch.empty(samples, dtype=torch.float32, device=device)
    _outbreaks[(triton.cdiv(samples, _BLOCK),)](hits, 12345, samples, steps, dt, eps, _BLOCK)
    return float(hits.double().mean())
