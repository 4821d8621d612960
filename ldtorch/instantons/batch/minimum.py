"""The check that each row of a batch is a minimum, and the step off those that are saddles."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.instantons.batch.losses import Constrained, Iterates, Losses
from ldtorch.instantons.batch.sweeps import Sweeps
from ldtorch.instantons.solver.minimum import KICK, NEGATIVE, SOFTEST, first_mode
from ldtorch.instantons.solver.target import MIRROR_HALVINGS
from ldtorch.numerics.optimise.lockstep import least_modes

_PRODUCTS = range(4, 40)


def confirm_minima(losses: Losses, points: Iterates, rtol: float) -> Iterates:
    """Descend, and keep the rows that end at minima, each with the tolerance that its curvature calls for."""
    points = losses.minimise(points)
    if not len(points := points[points.converged]):
        return points
    least, modes = _softest_modes(losses, points)
    if not isinstance(losses, Constrained):  # here the action's error is the gradient over the curvature
        return _with_tolerance(points, rtol / 5 * least.clamp(SOFTEST, 1))[least >= NEGATIVE]
    if (is_saddle := least < NEGATIVE).any():
        lower = _off_saddles(losses, points[is_saddle], modes[is_saddle])
        points = points.put(is_saddle, lower)
        least[is_saddle] = torch.where(lower.converged, _softest_modes(losses, lower)[0], math.nan)
    is_minimum = least >= NEGATIVE
    if points.multiplier.shape[1] == 1:
        is_minimum &= ~_has_shortcut(losses.sweeps, points)
    return _with_tolerance(points, torch.full_like(least, rtol / 5))[is_minimum]


def _with_tolerance(points: Iterates, tolerance: Tensor) -> Iterates:
    return replace(points, aim=replace(points.aim, tolerance=tolerance))


def _softest_modes(losses: Losses, points: Iterates) -> tuple[Tensor, Tensor]:
    start = first_mode(losses.sweeps.problem)
    return least_modes(losses.hessian(points), start.expand_as(points.x), -NEGATIVE, _PRODUCTS)


def _off_saddles(losses: Losses, saddles: Iterates, modes: Tensor) -> Iterates:
    """The lower of the minima on the two sides of each saddle. It counts as converged only if both are."""
    kick = KICK * saddles.x.norm(dim=1, keepdim=True) * modes
    sides = (losses.at(losses.sweeps.moved(saddles.sample, sign * kick), saddles.aim) for sign in (1, -1))
    one, other = (losses.minimise(losses.settle(side)) for side in sides)
    is_lower = other.loss < one.loss
    best = one.put(is_lower, other[is_lower])
    return replace(best, loss=best.loss.masked_fill(~(one.converged & other.converged), math.inf))


def _has_shortcut(sweeps: Sweeps, points: Iterates) -> Tensor:
    """Whether a shorter multiple of each control, or of its mirror image, is seen to reach the scalar target."""
    gap = (points.aim.level - points.aim.noiseless)[:, 0]
    found, starts = gap * points.multiplier[:, 0] < 0, points.sample.path[:, 0, : sweeps.system.size]
    low, high, is_open = torch.zeros_like(gap), torch.full_like(gap, 2), ~found
    for halving in range(MIRROR_HALVINGS):  # the mirror image may pass the target and then blow up
        scale = (low + high) / 2
        value = sweeps.read(sweeps.march(starts, -scale[:, None] * points.x)[:, -1])[:, 0]
        share = (value - points.aim.noiseless[:, 0]) / gap
        is_finite = share.isfinite()
        found |= is_open & is_finite & (share > 1.001)
        is_open &= ~found & (~is_finite | ((share >= 0) & (halving > 0)))
        if not is_open.any():
            break
        low, high = torch.where(is_finite, scale, low), torch.where(is_finite, high, scale)
    return found
