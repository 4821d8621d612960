"""The real model that a complex one stands for. The real and the imaginary part each get the stated noise."""

import copy
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.wrappers import TakesBatches, converting
from ldtorch.errors import InputError
from ldtorch.models.fields.complex_field import ComplexField
from ldtorch.models.fields.spde import SPDE
from ldtorch.models.model import Model
from ldtorch.models.pairing import Pairing, between, numbers_of, real_matrix
from ldtorch.models.parameters import RandomParameters
from ldtorch.models.sde import SDE


def paired(model: Model, state: Tensor | None) -> Model:
    """The model of pairs for a `model` with complex states. `state` is one of them or a stack, if any is known."""
    if isinstance(model, SPDE):
        return ComplexField(model)
    if isinstance(model, SDE):
        return _paired_sde(model, state)
    if isinstance(model, RandomParameters) and isinstance(model.drift, Model):
        real = copy.copy(model)
        real.drift = inner = paired(model.drift, state)
        real.pairing = inner.pairing
        return real
    raise InputError(
        f"A {type(model).__name__} has real states; only an SDE or an SPDE takes complex ones. Give the real and the "
        "imaginary part as separate coordinates."
    )


def _paired_sde(model: SDE, state: Tensor | None) -> SDE:
    if model.wrap:
        raise InputError("wrap names real coordinates, and this state is complex. Leave it out, or use real ones.")
    real, pairing = copy.copy(model), Pairing(-1)
    real.pairing, slope = pairing, model.drift.function if isinstance(model.drift, TakesBatches) else model.drift
    if hasattr(slope, "potential"):  # which is real, and is differentiated in both parts
        real.drift = converting(model.drift, -1, pairing.join)
    else:
        real.drift = between(model.drift, pairing.join, lambda value, z: pairing.split(value))
    if callable(model.noise):
        real.noise = between(model.noise, pairing.join, lambda sigma, z: _noise(sigma, z.shape, int(model.batched)))
    elif (sigma := numbers_of(model.noise)).ndim or sigma.is_complex():
        # A stack of states ends in the shape of one. Unless the noise does too, it is a matrix on a vector.
        given = sigma.shape if state is None else state.shape
        is_diagonal = sigma.ndim < 2 or given[-sigma.ndim :] == sigma.shape
        real.noise = _noise(sigma, sigma.shape if is_diagonal and sigma.ndim else given[-1:], 0)
    if model.linear is not None:
        real.linear = _matrix(numbers_of(_dense(model.linear)))
    if model.weights is not None:
        real.weights = torch.stack([numbers_of(model.weights)] * 2, -1)
    return real


def _noise(sigma: Tensor, state: torch.Size, lead: int) -> Tensor:
    """σ for the pairs of states of this shape, whose first `lead` axes are a batch."""
    batch, own, size = state[:lead], sigma.shape[lead:], state[lead:].numel()
    if own not in ((), (1,), state[lead:]):
        return _matrix(sigma.reshape(*batch, size, -1)) if own[:-1].numel() == size else sigma
    if sigma.is_complex():
        return _matrix(sigma.reshape(*batch, -1).expand(*batch, size).diag_embed())
    return sigma.reshape(batch) if own.numel() == 1 else torch.stack([sigma] * 2, -1)


def _matrix(matrix: Tensor) -> Tensor:
    return real_matrix(*Pairing(-1).split(matrix).unbind(-1)) if matrix.ndim >= 2 else matrix


def _dense(matrix: Any) -> Any:
    if isinstance(matrix, Tensor):
        return matrix.to_dense()
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix
