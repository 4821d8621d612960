"""SciPy's frozen laws, as functions of standard normals. SciPy itself is not imported."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from ldtorch.errors import InputError
from ldtorch.models.laws.discrete import Steps, tabulated_steps
from ldtorch.models.laws.law import Law, Mapped
from ldtorch.models.laws.normal import CorrelatedNormals, Normals

# The slope of a quantile is differentiated by differences of this length among the normals.
_STEP = 1e-3

OnArrays = Callable[[np.ndarray], np.ndarray]


def is_foreign(source: Any) -> bool:
    """Whether it is an object of `scipy.stats`."""
    return any(kind.__module__.startswith("scipy.stats") for kind in type(source).__mro__)


def read_foreign(source: Any, like: Tensor) -> Law:
    """The law of a frozen `scipy.stats` object, placed like `like`."""
    name = getattr(getattr(source, "dist", None), "name", None) or type(source).__name__
    if name == "multivariate_normal_frozen":
        return CorrelatedNormals(like.new_tensor(source.mean), torch.linalg.cholesky(like.new_tensor(source.cov)))
    try:
        median = np.asarray(source.median(), dtype=float)
        below, above = source.ppf, source.isf
    except (AttributeError, TypeError) as error:
        raise InputError(
            f"SciPy's {name} is not a frozen law of single numbers, such as scipy.stats.gumbel_r(10, 2). Give it its "
            "parameters, write the newer classes such as Normal as norm(...), and join such laws with copula=."
        ) from error
    if not np.isfinite(median).all():
        raise InputError(f"The parameters of SciPy's {name} are not valid: its median is NaN.")
    if name == "norm":
        return Normals(like.new_tensor(median), like.new_tensor(source.std()))
    if hasattr(source, "logpmf"):
        return _discrete(source, like.double().new_tensor(median), name)

    def quantile(v: np.ndarray) -> np.ndarray:
        tail = log_ndtr(-torch.from_numpy(abs(v))).exp().numpy().reshape(-1, *median.shape)
        is_upper = v.reshape(tail.shape) > 0  # a side that is not wanted gets a chance that costs no root finding
        return np.where(is_upper, above(tail * is_upper), below(tail * ~is_upper)).reshape(v.shape)

    def slope(v: np.ndarray) -> np.ndarray:
        heights = source.logpdf(quantile(v).reshape(-1, *median.shape)).reshape(v.shape)
        return np.nan_to_num(np.exp(-(v**2 + math.log(2 * math.pi)) / 2 - heights), posinf=0)

    return Mapped(lambda v: _Elementwise.apply(v, quantile, slope), median.shape, name)


def _discrete(source: Any, median: Tensor, name: str) -> Steps:
    def log_mass(values: Tensor) -> Tensor:
        return values.new_tensor(source.logpmf(values.cpu().numpy()))

    own = getattr(source, "dist", source)
    if hasattr(own, "xk"):  # a table of the user's own
        values = median.new_tensor(own.xk + source.support()[0] - own.xk[0])[:, None]
        return Steps(values, median.new_tensor(own.pk).log()[:, None], (), name)
    return tabulated_steps(log_mass, median, name)


def _differenced(function: OnArrays) -> OnArrays:
    return lambda v: (function(v + _STEP) - function(v - _STEP)) / (2 * _STEP)


class _Elementwise(torch.autograd.Function):
    @staticmethod
    def forward(v: Tensor, function: OnArrays, slope: OnArrays) -> Tensor:
        with np.errstate(all="ignore"):
            return v.new_tensor(function(v.detach().cpu().double().numpy()))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.slope = inputs[2]

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], v: Tensor, *functions: OnArrays) -> tuple[Tensor, int]:
        return _Elementwise.apply(v.movedim(axes[0], 0), *functions), 0

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return cotangent * _Elementwise.apply(ctx.saved_tensors[0], ctx.slope, _differenced(ctx.slope)), None, None
