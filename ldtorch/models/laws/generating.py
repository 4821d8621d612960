"""A law that the user gives by its cumulant generating function Λ: `θ = ∇Λ(η)` has the rate `η·θ − Λ(η)`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import whole_number
from ldtorch.binding.probes import probe
from ldtorch.errors import InputError
from ldtorch.models.laws.law import Law
from ldtorch.numerics.derivatives import autograd_on, pull_back

# Up to this many parameters the covariance is factored whole. Beyond, only its diagonal scales the inputs.
_DENSE_SIZE = 512
# Λ(0) may differ from zero by this many roundings.
_ROUNDINGS = 1e4


class GeneratingFunction:
    """A law for `RandomParameters`, given by `cumulant(η) = log E exp(η·θ)`. It has a rate, but cannot be sampled.

    Args:
        cumulant: a function of a tensor η of this `shape`. It returns one number, or one for each coordinate if they
            are independent. Where the expectation is infinite it should give infinity or NaN, as a logarithm does.
        shape: the shape of the parameters θ, or their number.
    """

    def __init__(self, cumulant: Callable[[Tensor], Any], shape: int | Sequence[int] = ()) -> None:
        if not callable(cumulant):
            raise InputError(f"cumulant must be a function of the tilt η, not {cumulant!r:.60}.")
        sizes = shape if isinstance(shape, Sequence) else [shape]
        self.cumulant, self.shape = cumulant, torch.Size(whole_number(size, "shape") for size in sizes)

    def __repr__(self) -> str:
        return f"GeneratingFunction(shape={tuple(self.shape)})"


class Generated(Law):
    """The inputs are the tilt η, whitened by the covariance `∇²Λ(0)`."""

    is_normal = False

    def __init__(self, given: GeneratingFunction, like: Tensor) -> None:
        super().__init__(given.shape)
        self._zero = like.new_zeros(())
        self._function = probe(given.cumulant, "cumulant", like.new_zeros(given.shape), time_dependent=False)
        if self._function.shape.numel() not in (1, self.size):
            raise InputError(
                f"cumulant returned shape {tuple(self._function.shape)} for a tilt of shape {tuple(self.shape)}. "
                "Return one number, or one for each coordinate."
            )
        self._is_separable = self._function.shape.numel() == self.size
        if not self._terms(like.new_zeros(self.size)).abs().max() <= _ROUNDINGS * torch.finfo(like.dtype).eps:
            raise InputError("cumulant is not zero at η = 0. Give the logarithm of the moment generating function.")
        self._root = self._covariance_root(like)

    def _terms(self, tilt: Tensor) -> Tensor:
        return self._function(self._zero, tilt).reshape(*tilt.shape[:-1], -1)

    def _covariance_root(self, like: Tensor) -> Tensor:
        """The Cholesky factor of the covariance, or the root of its diagonal."""
        is_dense = not self._is_separable and self.size <= _DENSE_SIZE
        with autograd_on():
            tilt = like.new_zeros((self.size, self.size) if is_dense else self.size).requires_grad_()
            mean = self._mean(tilt)
            if is_dense or self._is_separable:
                (covariance,) = pull_back((mean.diagonal() if is_dense else mean).sum(), [tilt])
            else:
                covariance = torch.stack([pull_back(entry, [tilt])[0][n] for n, entry in enumerate(mean)])
        root, failed = torch.linalg.cholesky_ex(covariance) if is_dense else (covariance.sqrt(), covariance <= 0)
        if failed.any() or not root.isfinite().all():
            raise InputError(
                "cumulant's second derivative at η = 0, the covariance, is not finite and positive definite. Check its "
                "sign, and write it so that it is smooth at zero."
            )
        return root

    def _mean(self, tilt: Tensor) -> Tensor:
        tracking = torch.is_grad_enabled()
        with autograd_on():
            leaf = tilt if tracking and tilt.requires_grad else tilt.detach().requires_grad_()
            terms = self._terms(leaf)
            # The graph is kept only if something in it is being differentiated.
            is_needed = tracking and (tilt.requires_grad or self._terms(tilt).requires_grad)
            (mean,) = pull_back(terms.sum(), [leaf], create_graph=is_needed)
        return mean.masked_fill(~terms.isfinite().all(-1, keepdim=True), torch.nan)

    def tilt(self, inputs: Tensor) -> Tensor:
        if self._root.ndim == 1:
            return inputs / self._root
        return torch.linalg.solve_triangular(self._root.T, inputs[..., None], upper=True)[..., 0]

    def parameters(self, inputs: Tensor) -> Tensor:
        return self._mean(self.tilt(inputs))

    def contributions(self, inputs: Tensor) -> Tensor:
        tilt = self.tilt(inputs)
        mean, terms = self._mean(tilt), self._terms(tilt)
        if self._is_separable:
            return tilt * mean - terms
        # Dependent parameters share the cost as those of a normal law do.
        pulls = (tilt * (mean - self._mean(torch.zeros_like(tilt)))).detach()
        shares = (pulls / pulls.sum(-1, keepdim=True)).nan_to_num(1 / self.size)
        return shares * ((tilt * mean).sum(-1, keepdim=True) - terms)

    def cost(self, inputs: Tensor) -> Tensor:
        tilt = self.tilt(inputs)
        return (tilt * self._mean(tilt)).sum(-1) - self._terms(tilt).sum(-1)

    def inputs_of(self, theta: Tensor) -> Tensor:
        """Only near: the inputs of a normal law with the same mean and covariance, shortened until they are valid."""
        offset = theta - self._mean(torch.zeros_like(theta))
        if self._root.ndim == 1:
            inputs = offset / self._root
        else:
            inputs = torch.linalg.solve_triangular(self._root, offset[..., None], upper=False)[..., 0]
        while not (self.parameters(inputs) - theta).mul(self.tilt(inputs)).sum() <= 0 and inputs.any():
            inputs = 0.9 * inputs
        return inputs

    def log_prefactor(self, inputs: Tensor) -> Tensor:
        raise InputError("A GeneratingFunction does not tell whether its law has a density, so it has no prefactor.")

    def require_family(self, eps: float) -> None:
        raise InputError(
            "A GeneratingFunction gives a rate, but no way to draw samples. To estimate a probability, give the law "
            'as a torch.distributions object, with rate="normal" if it has no Cramér rate here.'
        )
