"""An SDE that was written for torchsde, as a model. It needs only the object, not that library."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from ldtorch.binding.arguments import whole_number
from ldtorch.binding.wrappers import Function, Rewrite
from ldtorch.errors import InputError
from ldtorch.models.sde import SDE
from ldtorch.models.system import System

_NOISE_AXES = {"diagonal": 1, "scalar": 2, "additive": 2, "general": 2}
_METHODS = {"drift": "f", "diffusion": "g", "drift_and_diffusion": "f_and_g"}
# torchsde takes these too. They serve its KL term and its products with the noise, and leave the process as it is.
_UNUSED = ("prior_drift", "diffusion_prod", "drift_and_diffusion_prod")


class TorchSDE(SDE):
    """What `SDE.from_torchsde` returns."""

    def __init__(self, sde: Any, names: Mapping[str, str] | None, batch_size: int, time_dependent: bool | None) -> None:
        for name, known in (("noise_type", tuple(_NOISE_AXES)), ("sde_type", ("ito", "stratonovich"))):
            if getattr(sde, name, None) not in known:
                raise InputError(
                    f"sde.{name} must be one of {', '.join(map(repr, known))}, not {getattr(sde, name, None)!r}. "
                    "For plain functions of one state, use ld.SDE(drift, noise)."
                )
        self.terms = _Terms(sde, _methods(sde, names), whole_number(batch_size, "batch_size"), time_dependent)
        calculus = "ito" if sde.noise_type == "additive" else sde.sde_type
        super().__init__(self.terms.drift, self.terms.noise, calculus=calculus, time_dependent=bool(time_dependent))

    def rewritten(self, rewrite: Rewrite) -> Self:
        model, terms = copy.copy(self), copy.copy(self.terms)
        terms.methods = {role: rewrite(method) for role, method in terms.methods.items()}
        model.terms, model.drift, model.noise = terms, terms.drift, terms.noise
        return model

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        if start.ndim != 1:
            raise InputError(
                f"start has shape {tuple(start.shape)}, but a torchsde state is a vector. Give one state, with no "
                "batch axis, such as y0[0]."
            )
        self.drift_takes_time = self.noise_takes_time = self.terms.reads_time(start.detach())
        return super().dynamics_at(start, differentiable)

    def __repr__(self) -> str:
        sde = self.terms.sde
        return f"SDE.from_torchsde({type(sde).__name__}, {sde.sde_type}, {sde.noise_type} noise)"


def _methods(sde: Any, names: Mapping[str, str] | None) -> dict[str, Function]:
    names = {role: name for role, name in (names or {}).items() if role not in _UNUSED}
    if unknown := set(names) - set(_METHODS):
        raise InputError(f"names may rename {', '.join(map(repr, [*_METHODS, *_UNUSED]))}, but not {unknown.pop()!r}.")
    found = {role: name for role, name in (_METHODS | names).items() if hasattr(sde, name)}
    if missing := [name for role, name in names.items() if role not in found]:
        raise InputError(f"names gives the method {missing[0]!r}, which sde does not have.")
    if not ("drift_and_diffusion" in found or {"drift", "diffusion"} <= found.keys()):
        raise InputError("sde needs the methods f(t, y) and g(t, y), or f_and_g(t, y). A g_prod alone is not enough.")
    return {role: getattr(sde, name) for role, name in found.items()}


class _Terms(nn.Module):
    """The drift and the noise for one state. It is a module so that the user's parameters and layers stay in sight."""

    def __init__(self, sde: Any, methods: dict[str, Function], batch_size: int, time_dependent: bool | None) -> None:
        super().__init__()
        self.sde: Any = sde
        self.methods, self.batch_size, self.time_dependent = methods, batch_size, time_dependent

    def reads_time(self, start: Tensor) -> bool:
        """torchsde passes the time to every SDE. One that can do without it is autonomous."""
        if self.time_dependent is not None:
            return self.time_dependent
        try:
            with torch.no_grad():
                self.drift(start), self.noise(start)
        except Exception:  # any other fault comes up again when the functions are probed
            return True
        return False

    def drift(self, *arguments: Tensor) -> Tensor:
        return self._call("drift", 1, *arguments)

    def noise(self, *arguments: Tensor) -> Tensor:
        return self._call("diffusion", _NOISE_AXES[self.sde.noise_type], *arguments)

    def _call(self, role: str, axes: int, *arguments: Tensor) -> Tensor:
        *time, x = arguments
        # Where autonomy is only inferred, None makes any later use of the time an error rather than a wrong answer.
        t = time[0] if time else None if self.time_dependent is None else x.new_zeros(())
        y = x[None] if self.batch_size == 1 else x.repeat(self.batch_size, 1)
        try:
            if role in self.methods:
                value = self.methods[role](t, y)
            else:
                value = self.methods["drift_and_diffusion"](t, y)[role == "diffusion"]
        except RuntimeError as error:
            raise RuntimeError(f"{error}. If the SDE fixes its batch size, give that as batch_size") from error
        if value.ndim != axes + 1 or (role == "diffusion" and self.sde.noise_type == "scalar" and value.shape[2] != 1):
            wanted = (
                "(batch, d)" if axes == 1 else "(batch, d, 1)" if self.sde.noise_type == "scalar" else "(batch, d, m)"
            )
            raise InputError(f"the {role} has shape {tuple(value.shape)}, where torchsde has {wanted}")
        return value[0]
