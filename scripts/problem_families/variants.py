"""Ways to restate a problem that leave its answer known. Each returns None for a problem that does not allow it."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from numpy.random import Generator
from torch import Tensor

import ldtorch as ld
from problem_families.case import Case, tensor

_PADDED_SIZE = 100
_FIELD_POINTS = 16


def plain(case: Case, rng: Generator) -> Case:
    """As it was drawn."""
    return case


def rotated(case: Case, rng: Generator) -> Case | None:
    """In a random orthonormal basis."""
    if case.rates is not None or case.grid is not None:
        return None
    turn = torch.linalg.qr(tensor(rng.normal(size=(len(case.start),) * 2))).Q
    return replace(_mapped(case, lambda x: turn @ x, lambda y: y @ turn), noise=turn @ _matrix(case.noise))


def rescaled(case: Case, rng: Generator) -> Case | None:
    """With a unit from 1e-3 to 1e3 for each coordinate and for the observable, and from 1e-2 to 1e2 for time."""
    if case.grid is not None:
        return None
    clock, gain = 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-3, 3)
    if case.rates is not None:
        # Counts stay whole only if all species and ε share one unit. Powers of two keep thresholds on the lattice.
        unit, gain = 2.0 ** int(rng.integers(-10, 11)), 2.0 ** round(math.log2(gain))
        new = replace(
            _mapped(case, lambda x: unit * x, lambda y: y / unit),
            rates=lambda t, y: case.rates(t / clock, y / unit) * (unit / clock),
            eps=unit * case.eps,
            action=unit * case.action,
        )
    else:
        units = tensor(10 ** rng.uniform(-3, 3, len(case.start)))
        new = _mapped(case, lambda x: units * x, lambda y: y / units)
        noise = case.noise * (units if case.noise.ndim == 1 else units[:, None])
        new = replace(new, noise=noise if case.drift is None else noise / math.sqrt(clock))
    return replace(
        new,
        drift=new.drift and (lambda y: new.drift(y) / clock),
        observable=new.observable and (lambda y: gain * new.observable(y)),
        domain=new.domain and (lambda y: gain * new.domain(y)),
        threshold=gain * new.threshold,
        horizon=new.horizon and clock * new.horizon,
        mean_exit_time=new.mean_exit_time and clock * new.mean_exit_time,
    )


def padded(case: Case, rng: Generator) -> Case | None:
    """With noisy, stable coordinates that change nothing, to 100 in all."""
    size = len(case.start)
    idle = _PADDED_SIZE - size
    if case.grid is not None or idle <= 0:
        return None
    decay = tensor(rng.uniform(0.5, 1.5, idle)) / (case.horizon or 1.0)
    ones = torch.ones_like(decay)
    rest = 0 * ones if case.rates is None else 2 * case.eps * ones  # few molecules, since every event is simulated
    new = _mapped(case, lambda x: torch.cat([x, rest]), lambda y: y[:size])
    if case.rates is not None:
        return replace(
            new,
            jumps=torch.block_diag(case.jumps, torch.cat([ones.diag(), -ones.diag()])),
            rates=lambda t, y: torch.cat([case.rates(t, y[:size]), decay * rest / 4, decay * y[size:] / 4]),
        )
    return replace(
        new,
        drift=case.drift and (lambda y: torch.cat([case.drift(y[:size]), -decay * y[size:]])),
        noise=torch.cat([case.noise, ones]) if case.noise.ndim == 1 else torch.block_diag(case.noise, ones.diag()),
    )


def field(case: Case, rng: Generator) -> Case | None:
    """As the longest waves of a field on 16 points between no-flux walls, whose other modes diffuse."""
    size = len(case.start)
    if case.rates is not None or case.grid is not None or case.noise.ndim > 1 or size > _FIELD_POINTS // 2:
        return None
    grid = ld.Grid(_FIELD_POINTS, length=math.pi, boundary="neumann")
    k = tensor(range(_FIELD_POINTS))
    waves = torch.cos(k[:size, None] * grid.x)
    waves = waves / grid.integral(waves**2).sqrt()[:, None]
    weights = waves * grid.cell_volume
    return replace(
        _mapped(case, lambda x: x @ waves, lambda u: weights @ u),
        grid=grid,
        noise=torch.cat([case.noise, size / k[size:]]),
        decay=torch.where(k < size, 0, 0.5 + 0.02 * k**2) / (case.horizon or 1.0),
    )


def _mapped(case: Case, forward: Callable[[Tensor], Tensor], back: Callable[[Tensor], Tensor]) -> Case:
    """In the coordinates `y = forward(x)`, a linear map. The noise is left to the caller."""
    return replace(
        case,
        start=forward(case.start),
        end=None if case.end is None else forward(case.end),
        drift=case.drift and (lambda y: forward(case.drift(back(y)))),
        observable=case.observable and (lambda y: case.observable(back(y))),
        domain=case.domain and (lambda y: case.domain(back(y))),
    )


def _matrix(noise: Tensor) -> Tensor:
    return noise.diag() if noise.ndim == 1 else noise


VARIANTS = {variant.__name__: variant for variant in (plain, rotated, rescaled, padded, field)}
