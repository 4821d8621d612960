"""The Eyring–Kramers prefactor of a gradient system, which needs the spectra at its two fixed points alone.

It is `λ₊/2π · √(det ∇²V(rest)/|det ∇²V(saddle)|)` (Eyring, 1935; Kramers, 1940), also for a field (Berglund and Gentz).
"""

import math

import torch
from torch import Tensor

from ldtorch.equilibria.linear import drift_jacobian, moving_directions
from ldtorch.fluctuations.expansion.gaussian import require_minimum
from ldtorch.fluctuations.expansion.translations import Translations
from ldtorch.fluctuations.waiting.saddles import Saddle
from ldtorch.models.fields.modes import Modes
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.repeatable import running_sum
from ldtorch.transitions.mam.frame import CLOSE

# A shift of the saddle is a zero mode when it grows or decays this much more slowly than the unstable one.
_NEUTRAL = 1e-2
# The modes beyond a grid are extrapolated from the partial products up to these shares of its own.
_SHARES, _FEWEST_POINTS = (1 / 4, 3 / 8, 1 / 2), 16


def is_gradient(system: System, states: Tensor, covariance: Tensor) -> bool:
    """Whether the noise is additive and `b = −½ a∇V` around these states `(n, size)`, so that `Ja` is symmetric."""
    if not system.noise.additive:
        return False
    probes = fixed_normals((3, *states.shape), states)
    if system.flow.stiff is not None and isinstance(modes := system.flow.stiff.linear.basis, Modes):
        # Dealiasing lets long waves drive short ones and not the reverse, which changes no eigenvalue.
        probes = modes.to_flat(modes.from_flat(probes) * modes.unaliased)
    left, right, offsets = probes
    with autograd_on():
        # On an axis of symmetry any Jacobian is symmetric, so the states are moved off the path.
        leaf = (states + CLOSE * (states - states[0]).abs().max() * offsets).requires_grad_()
        drift = system.drift(states.new_zeros(()), leaf)
        one, other = (pull_back(drift, [leaf], probe)[0] @ covariance for probe in (left, right))
    twist = ((one * right).sum(1) - (other * left).sum(1)).abs().max()
    basis = moving_directions(system)
    is_driven = not torch.linalg.cholesky_ex(basis.T @ covariance @ basis).info
    return is_driven and bool(twist <= 1000 * torch.finfo(states.dtype).eps * one.norm(dim=1).max())


def reversible_prefactor(
    system: System, rest: Tensor, saddle: Saddle, neutral: tuple[int, int]
) -> tuple[float, float, float, Translations | None]:
    """The prefactor's log, its error, the least curvature, and any shifts, whose orbit replaces their zero modes.

    So many other `neutral` modes are left out at the rest and at the saddle.
    """
    basis = moving_directions(system).double()
    root = torch.linalg.cholesky(basis.T @ saddle.covariance.double() @ basis)
    jacobians = basis.T @ drift_jacobian(system, torch.stack([rest, saddle.state]))[1].double() @ basis
    # In the coordinates that `root` makes, a/2 is the identity and the Hessian of V is −J.
    stable, unstable = torch.linalg.eigvals(-jacobians).real.sort().values
    log_orbit, translations = 0.0, None if any(neutral) else _translations(system, rest, saddle)
    shifts = neutral[1] if translations is None else len(translations.axes)
    if translations is not None:
        slopes = (translations.slopes(saddle.state[None])[:, 0].double() @ basis).T
        tangents = 2**0.5 * torch.linalg.solve_triangular(root, slopes, upper=False)
        cells = translations.cells(saddle.state[None])
        require_minimum(1.0 if cells else 0.0)
        log_orbit = math.log(cells) + float(torch.logdet(tangents.T @ tangents)) / 2
    others = unstable[1 + shifts :]
    softest = min(1.0, float(others[0] / torch.minimum(stable[neutral[0]], -unstable[0]))) if len(others) else 1.0
    require_minimum(softest)
    stable[: neutral[0]], unstable[1 : 1 + shifts] = 1, 1
    log_ratio, error = _continuum(system, saddle, running_sum((stable / unstable.abs()).log()) / 2)
    return math.log(saddle.rate / (2 * math.pi)) + log_ratio + log_orbit, error, softest, translations


def _translations(system: System, rest: Tensor, saddle: Saddle) -> Translations | None:
    """The periodic axes along which `rest` is uniform, and a shift of the saddle is another saddle."""
    stiff, axes = system.flow.stiff, []
    jacobian = drift_jacobian(system, saddle.state[None])[1][0]
    for axis in () if stiff is None else stiff.linear.basis.periodic:
        uniform, slope = Translations(system.space.shape, (axis,)).slopes(torch.stack([rest, saddle.state]))[0]
        rounding = torch.finfo(rest.dtype).eps ** 0.4 * (saddle.state - rest).norm()
        is_neutral = abs(slope @ jacobian @ slope) <= _NEUTRAL * saddle.rate * (slope @ slope)
        if uniform.norm() <= rounding < slope.norm() and is_neutral:
            axes.append(axis)
    return Translations(system.space.shape, tuple(axes)) if axes else None


def _continuum(system: System, saddle: Saddle, partial_sums: Tensor) -> tuple[float, float]:
    """The sum over the modes and its error. For one field on a line under white noise, over those beyond the grid too.

    There the sum converges as slowly as one over the number of modes, in which it is extrapolated.
    """
    stiff, count, whole = system.flow.stiff, len(partial_sums), float(partial_sums[-1])
    if stiff is None or system.noise.labels is None or count < _FEWEST_POINTS:
        return whole, 0.0
    noise = saddle.covariance
    is_white = (noise - torch.diag(noise.diagonal())).abs().max() <= torch.finfo(noise.dtype).eps ** 0.5 * noise.max()
    if not (is_white and stiff.linear.basis.point_shape == (count,)):
        return whole, abs(whole - float(partial_sums[count // 3]))
    counts = [int(share * count) // 2 * 2 + 1 for share in _SHARES]  # odd, so that no pair of waves is split
    inverse, sums = 1 / partial_sums.new_tensor(counts), partial_sums[[n - 1 for n in counts]]
    linear, quadratic = (
        float(torch.linalg.solve(torch.linalg.vander(inverse[first:]), sums[first:])[0]) for first in (1, 0)
    )
    return quadratic, 2 * abs(quadratic - linear)
