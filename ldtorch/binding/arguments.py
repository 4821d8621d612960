"""Checks and conversions that public calls apply, once, to their arguments."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ldtorch.errors import InputError

Method = TypeVar("Method")

NO_VMAP = (
    "torch.vmap cannot map a solve or a sampler, which branch on their values. For many values of a parameter use "
    "Problem(..., sweep={name: values}), and for many targets or starts batch=True."
)
COMPLEX_CURE = (
    "Observables are real: take .real, .imag or .abs(). The state of an SDE or an SPDE is complex if its start is."
)


class ComplexValues(TypeError):
    """Complex numbers where real ones belong."""


def placement(value: Any, modules: Iterable[nn.Module] = ()) -> Tensor:
    """An empty tensor with the dtype and device of `value`, else of the modules, else float64 on the CPU."""
    given = list(_tensors_in(value))
    owned = [tensor for module in modules for tensor in (*module.parameters(), *module.buffers())]
    floating = [tensor for tensor in given + owned if tensor.is_floating_point() or tensor.is_complex()]
    dtype = floating[0].dtype.to_real() if floating else torch.float64
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"{dtype} is too coarse for an exponent. Use torch.float32 or torch.float64.")
    return torch.empty(0, dtype=dtype, device=(given + owned)[0].device if given + owned else "cpu")


class Place:
    """A result that serves wherever a state does."""

    state: Tensor


def _tensors_in(value: Any) -> Iterable[Tensor]:
    if isinstance(value, (Tensor, Place)):
        yield value if isinstance(value, Tensor) else value.state
    elif isinstance(value, (list, tuple)):
        for item in value:
            yield from _tensors_in(item)


def to_tensor(value: Any, like: Tensor) -> Tensor:
    """Numbers, arrays, tensors and nested lists of them as one tensor placed like `like`. Gradients pass."""
    value = value.state if isinstance(value, Place) else value
    if isinstance(value, (list, tuple)) and any(True for _ in _tensors_in(value)):
        parts = [to_tensor(item, like) for item in value]
        if any(part.shape != parts[0].shape for part in parts):
            parts = list(torch.broadcast_tensors(*parts))
        return torch.stack(parts)
    if not isinstance(value, Tensor):
        array = np.array(value)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"got {value!r:.60}")
        value = torch.from_numpy(array)
    if value.is_complex():
        raise ComplexValues(f"got complex numbers. {COMPLEX_CURE[:-1]}")
    return value.to(dtype=like.dtype, device=like.device)


def finite_tensor(value: Any, name: str, like: Tensor) -> Tensor:
    """The argument `name` as a non-empty, finite, real tensor placed like `like`."""
    try:
        tensor = to_tensor(value, like)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a number, or a tensor, array or list of real numbers: {error}.") from error
    if tensor.numel() == 0:
        raise InputError(f"{name} is empty. Give at least one number.")
    if torch._C._functorch.is_batchedtensor(tensor):
        raise InputError(NO_VMAP)
    if not torch.isfinite(tensor).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return tensor.clone() if tensor.is_inference() else tensor


def positive_number(value: Any, name: str, *, allow_infinite: bool = False) -> float:
    """The argument `name` as a float above zero."""
    try:
        if isinstance(value, (str, bool)):
            raise TypeError
        number = float(value.detach() if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a positive number, not {value!r:.60}.") from None
    if not number > 0 or (math.isinf(number) and not allow_infinite):
        raise InputError(f"{name} must be a positive{'' if allow_infinite else ', finite'} number, not {number:g}.")
    return number


def whole_number(value: Any, name: str, *, least: int = 1) -> int:
    """The argument `name` as an int of at least `least`. A whole float such as 1e6 is accepted."""
    if isinstance(value, (Tensor, np.ndarray)) and value.ndim == 0:
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and value == int(value) and value >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r:.60}.")
    return int(value)


def one_of(**options: Any) -> tuple[str, Any]:
    """The name and value of the only option that is not None."""
    given = [name for name, value in options.items() if value is not None]
    if len(given) != 1:
        raise InputError(f"Give exactly one of {', '.join(options)}; got {' and '.join(given) or 'none'}.")
    return given[0], options[given[0]]


def choose_method(method: Any, known: Mapping[str, type[Method]]) -> Method:
    """A method's settings, from its name or from the settings themselves."""
    if isinstance(method, str) and method in known:
        return known[method]()
    if any(isinstance(method, kind) for kind in known.values()):
        return method
    raise InputError(f"method must be one of {', '.join(map(repr, known))} or its settings object, not {method!r}.")


def relative_tolerance(rtol: Any, dtype: torch.dtype) -> float:
    """A solver's `rtol`: by default 1e-6 in float64 and 1e-4 in float32, and never below rounding."""
    if rtol is None:
        return 1e-6 if dtype == torch.float64 else 1e-4
    tolerance, least = positive_number(rtol, "rtol"), 50 * torch.finfo(dtype).eps
    if not least <= tolerance < 1:
        cure = " Use float64 for more digits." if dtype != torch.float64 else ""
        raise InputError(f"rtol must lie between {least:.1e} and 1 in {dtype}, not {tolerance:g}.{cure}")
    return tolerance
