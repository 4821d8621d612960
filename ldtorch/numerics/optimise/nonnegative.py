"""A small quadratic programme with signs, by the active-set method of Lawson and Hanson (1974)."""

import numpy as np

from ldtorch.numerics.rows import Array


def least_nonnegative(matrix: Array, pull: Array) -> Array:
    """The `w ≥ 0` that minimises `½ w·Aw − pull·w`, for a positive semidefinite `A` on the host."""
    rounding = 100 * np.finfo(float).eps
    matrix = matrix + rounding * np.diag(matrix.diagonal())  # more constraints may meet than there are unknowns
    weights, is_free = np.zeros(len(pull)), np.zeros(len(pull), bool)
    for _ in range(3 * len(pull)):
        excess = np.where(is_free, -np.inf, pull - matrix @ weights - rounding * abs(pull))
        if not excess.max() > 0:
            break
        is_free[excess.argmax()] = True
        while is_free.any():
            best = np.zeros_like(weights)
            best[is_free] = np.linalg.lstsq(matrix[np.ix_(is_free, is_free)], pull[is_free], rcond=0)[0]
            if not (is_blocked := is_free & (best <= 0)).any():
                weights = best
                break
            shares = np.where(is_blocked, weights / np.maximum(weights - best, np.finfo(float).tiny), np.inf)
            weights = weights + shares.min() * (best - weights)
            is_free[shares.argmin()] = False
            weights = np.where(is_free, weights, 0)
    return weights
