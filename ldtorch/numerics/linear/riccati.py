"""The backward Riccati recursion of a discrete linear-quadratic problem (Jacobson and Mayne, 1970).

With `z = (y, u)`, a step's Jacobian `A`, and the cost to go `s·δy + ½ δy·P δy` after it, the step has the gradient
`q = g + Aᵀs` and the Hessian `Q = H + AᵀPA`. The best control is `δu = −Q_uu⁻¹ (Q_uy δy + q_u)`, and eliminating it
gives the `s` and `P` before the step.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class RiccatiSweep(NamedTuple):
    """For each step: the law `δu = −gains @ (δy, 1)`, the slope `s` before it, and the `decrement` `q_u·Q_uu⁻¹q_u`."""

    gains: Tensor
    slopes: Tensor
    decrements: Tensor


def riccati_sweep(
    jacobians: Tensor,
    gradients: Tensor,
    hessians: Tensor,
    slope: Tensor,
    curvature: Tensor,
    bending: Tensor | None = None,
) -> RiccatiSweep | None:
    """The recursion from the last `slope` and `curvature`, or None unless every `Q_uu` is positive definite.

    The `jacobians` are `(steps, width, d)`, and the steps' costs have `gradients` `(steps, d)` and `hessians`.
    `bending` `(steps, width, d, d)`, the steps' own second derivatives, adds `s·bending` to each `Q`.
    """
    width, rows = len(slope), []
    for n, (jacobian, gradient, hessian) in reversed(list(enumerate(zip(jacobians, gradients, hessians, strict=True)))):
        hessian = hessian if bending is None else hessian + torch.tensordot(slope, bending[n], 1)
        total, pull = torch.addmm(hessian, jacobian.T, curvature @ jacobian), torch.addmv(gradient, jacobian.T, slope)
        root, failure = torch.linalg.cholesky_ex(total[width:, width:])
        coupling = torch.cat([total[width:, :width], pull[width:, None]], 1)
        gains = torch.cholesky_solve(coupling, root)
        saved = coupling.T @ gains
        curvature, slope = total[:width, :width] - saved[:-1, :-1], pull[:width] - saved[:-1, -1]
        curvature = (curvature + curvature.T) / 2
        rows.append((gains, slope, saved[-1, -1], failure))
    gains, slopes, decrements, failures = (torch.stack(column[::-1]) for column in zip(*rows, strict=True))
    return None if failures.any() or not gains.isfinite().all() else RiccatiSweep(gains, slopes, decrements)
