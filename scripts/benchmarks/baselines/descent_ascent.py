"""The descent–ascent form of the simplified geometric method, in NumPy, with the genetic switch written out by hand.

It follows Grafke and Vanden-Eijnden (2019): the momentum ascends, the path descends, and the points are respaced. It is
given the saddle, so that it has no corner to turn, and begins each grid from the answer on the last.
"""

from collections.abc import Iterator

import numpy as np

Array = np.ndarray

# Points, descent step and ascent step of each grid, tuned for the least time to an error of 1e-5.
_GRIDS = ((65, 1e-2, 0.3), (257, 3e-3, 0.05), (1025, 1e-3, 0.01))
# A grid is left once this many iterations change the action by less than 3/points² of it: half the grid's own error.
_PATIENCE = 200


def _derivatives(x: Array, theta: Array) -> tuple[Array, Array, Array, Array]:
    """`H`, `∂H/∂θ`, the diagonal of `∂²H/∂θ²`, and `∂H/∂x`, for states and momenta `(2, n)`."""
    (a, b), up, down = x, np.exp(theta), np.exp(-theta)
    made = np.stack([156 / (1 + b**3), 30 / (1 + a)])
    gains, losses = made * up, x * down
    across = np.stack([-(made[1] ** 2) / 30 * (up[1] - 1), -3 * b**2 * made[0] ** 2 / 156 * (up[0] - 1)])
    return (gains + losses - made - x).sum(0), gains - losses, gains + losses, down - 1 + across


def _respaced(values: Array, path: Array, points: int) -> Array:
    lengths = np.concatenate([[0], np.hypot(*np.diff(path)).cumsum()])
    marks = np.linspace(0, lengths[-1], points)
    return np.stack([np.interp(marks, lengths, row) for row in values])


def descent_ascent(path: Array, theta: Array, step: float, ascent: float) -> Iterator[tuple[float, Array, Array]]:
    """The action, the path `(2, n)` and the momenta `(2, n − 1)` between its points, after each iteration."""
    count = path.shape[1] - 1
    while True:
        tangent = np.diff(path) * count
        energy, velocity, curvature, force = _derivatives((path[:, 1:] + path[:, :-1]) / 2, theta)
        # The pace 1/μ at which a full Newton step for θ would land on H = 0.
        pace = np.sqrt(np.maximum((velocity**2 / curvature).sum(0) - 2 * energy, 0) / (tangent**2 / curvature).sum(0))
        theta = theta + ascent * (pace * tangent - velocity) / curvature
        pace, force, curvature = ((v[..., 1:] + v[..., :-1]) / 2 for v in (pace, force, curvature))
        path = path.copy()
        path[:, 1:-1] += step * curvature * (pace * np.diff(theta) * count + force)
        path = _respaced(np.maximum(path, 0), path, count + 1)
        yield float((theta * np.diff(path)).sum()), path, theta


def _refined(path: Array, theta: Array, points: int) -> tuple[Array, Array]:
    """A path and its momenta on another number of points."""
    old, new = ((np.arange(n) + 0.5) / n for n in (theta.shape[1], points - 1))
    return _respaced(path, path, points), np.stack([np.interp(new, old, row) for row in theta])


def climb(start: list[float], saddle: list[float]) -> tuple[float, int]:
    """The action from `start` up to the `saddle`, and the iterations that it took."""
    path, theta, iterations = np.array([start, saddle]).T, np.zeros((2, 1)), 0
    for points, step, ascent in _GRIDS:
        actions: list[float] = []
        for action, *reached in descent_ascent(*_refined(path, theta, points), step, ascent):  # noqa: B007
            actions.append(action)
            if (
                len(actions) % 50 == 0
                and len(actions) >= _PATIENCE
                and not np.ptp(actions[-_PATIENCE:]) > 3 * action / points**2
            ):
                break
        (path, theta), iterations = reached, iterations + len(actions)
    return action, iterations
