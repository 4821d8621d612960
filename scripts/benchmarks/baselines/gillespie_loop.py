"""Gillespie's direct method for the genetic switch, as a compiled loop on one thread."""

import numba
import numpy as np


@numba.njit(fastmath=True)
def switch_paths(
    generator: np.random.Generator, start: np.ndarray, horizon: float, samples: int
) -> tuple[np.ndarray, int]:
    """The final counts `(samples, 2)`, and the number of events in all."""
    ends, events = np.empty((samples, 2)), 0
    for sample in range(samples):
        a, b, t = start[0], start[1], 0.0
        while True:
            first = 156.0 / (1.0 + b * b * b)
            second = first + 30.0 / (1.0 + a)
            third = second + a
            total = third + b
            t += generator.standard_exponential() / total
            if t >= horizon:
                break
            mark = generator.random() * total
            if mark < first:
                a += 1.0
            elif mark < second:
                b += 1.0
            elif mark < third:
                a -= 1.0
            else:
                b -= 1.0
            events += 1
        ends[sample, 0], ends[sample, 1] = a, b
    return ends, events
