"""The prefactor of a climb on a curved surface, such as the reversal of a spin.

A force that vanishes on the surface holds the state to it, which makes the model an ordinary one. Itô's noise would
lead off the surface, so the model is Stratonovich's, whose extra drift `εb₁` multiplies a rate by `exp ∫θ·b₁ dt`.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ldtorch.equilibria.linear import drift_jacobian
from ldtorch.equilibria.shifts import shifted
from ldtorch.equilibria.surfaces import Surface, surface_of
from ldtorch.errors import InputError
from ldtorch.fluctuations.expansion.gaussian import Expansion
from ldtorch.fluctuations.expansion.hamilton import Trajectory
from ldtorch.fluctuations.reporting import SAMPLE_INSTEAD
from ldtorch.fluctuations.waiting.heteroclinic import expand_climb
from ldtorch.fluctuations.waiting.saddles import saddle_at
from ldtorch.models.model import Model
from ldtorch.models.parts.flow import Drift
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import linearise
from ldtorch.numerics.draws import fixed_normals
from ldtorch.transitions.mam.choice import FEW_COORDINATES
from ldtorch.transitions.paths.endpoints import bind_beside


def bind_for_wait(model: Model, start: Any, end: Any, eps: Any) -> tuple[Model, System, Any, Any]:
    """The model and the ends at the noise level `eps`, but on a curved surface without the drift of its calculus."""
    if surface_of(system := bind_beside(model, start, end)) is None:
        noisy, start, end = model.at_noise(eps), shifted(model, start, eps), shifted(model, end, eps)
        return noisy, system if noisy is model else bind_beside(noisy, start, end), start, end
    if model.at_noise(1.0) is model and not system.noise.additive:
        raise InputError(
            "The drift and the noise are tangent to a curved surface, but Itô's noise leads off it, long before a "
            "transition. Give calculus='stratonovich' if the state is meant to stay on it."
        )
    if system.size > FEW_COORDINATES:
        raise InputError(
            f"On a curved surface the wait is available for up to {FEW_COORDINATES} coordinates. ld.find_transition "
            f"gives the exponent. {SAMPLE_INSTEAD}"
        )
    return model, system, start, end


def expand_on_surface(
    surface: Surface, rest: Tensor, slowest: float, top: Tensor, rows: Trajectory, rtol: float
) -> Expansion:
    """Like `expand_climb`, up to the saddle `top`."""
    system, t = surface.system, rest.new_zeros(())
    confined = _confined(surface, rest)
    for _ in range(2):  # the saddle lies on the surface only as closely as the path did
        (drift,), (jacobian,) = drift_jacobian(confined, top[None])
        top = top - torch.linalg.solve(jacobian, drift)
    rows = replace(rows, points=torch.cat([rows.states, surface.along(rows.states, rows.momenta)], 1))
    climb = expand_climb(confined, rest, slowest, saddle_at(confined, top, rows.momenta[-1]), rows, rtol)
    x, theta = climb.trajectory.states[:, : system.size], climb.trajectory.momenta[:, : system.size]
    induced = torch.zeros_like(x)
    for unit in torch.eye(system.controls, dtype=x.dtype, device=x.device):
        push, (slope, _) = linearise(
            lambda y, u: system.noise.push(t, y, u), x, unit.expand(len(x), -1), outputs=system.size
        )
        induced += (slope @ push[..., None])[..., 0] / 2
    power, times = (theta * induced).sum(1), climb.trajectory.times
    fine, coarse = torch.trapezoid(power, times), torch.trapezoid(power[::2], times[::2])
    error = climb.density_error + float((fine - coarse).abs()) / 3
    return replace(climb, log_density=climb.log_density + (4 * fine - coarse) / 3, density_error=error)


def _confined(surface: Surface, rest: Tensor) -> System:
    """The system with a force `−∇½Σq²`, for the quadratic polynomials `q` that vanish on the surface."""
    system, eps = surface.system, torch.finfo(rest.dtype).eps
    rows, columns = torch.triu_indices(system.size + 1, system.size + 1, device=rest.device)

    def lifted(x: Tensor) -> Tensor:
        return pad((x - rest) / surface.radius, (0, 1), value=1.0)

    x = rest.expand(3 * len(rows), -1)
    for moves in normalize(fixed_normals((2, *x.shape), x), dim=-1):
        x = surface.moved(x, surface.radius / 2 * moves)
    _, values, vectors = torch.linalg.svd(lifted(x)[:, rows] * lifted(x)[:, columns], full_matrices=False)
    vectors = vectors[values <= eps**0.5 * values[0]]
    forms = rest.new_zeros(len(vectors), system.size + 1, system.size + 1)
    forms[:, rows, columns] = vectors
    forms = forms + forms.mT
    slopes, normals = torch.linalg.svdvals(forms[:, :-1, -1]), system.size - surface.rank
    if (slopes > eps**0.25).sum() != normals:
        raise InputError(
            "The wait on a curved surface is available only if what is conserved is quadratic, as a length is. "
            f"ld.find_transition gives the exponent. {SAMPLE_INSTEAD}"
        )
    # The pull is faster than anything that the model itself does across the surface.
    stiffness = 2 * drift_jacobian(system, x)[1].norm(dim=(1, 2)).max() * surface.radius / slopes[normals - 1] ** 2

    def drift(t: Tensor, x: Tensor) -> Tensor:
        y = lifted(x)
        gradients = (y @ forms.flatten(0, 1).T).unflatten(-1, forms.shape[:2])
        heights = (gradients * y[..., None, :]).sum(-1, keepdim=True) / 2
        return system.drift(t, x) - stiffness * (heights * gradients[..., :-1]).sum(-2)

    return replace(system, flow=Drift(drift))
