from typing import Any

from ldtorch import examples, plot  # noqa: F401
from ldtorch._exports import find
from ldtorch.errors import AccuracyWarning, ConvergenceError, InputError, PerformanceWarning  # noqa: F401
from ldtorch.models.sde import SDE  # noqa: F401
from ldtorch.problems.observables import NoiseIntegral, TimeIntegral, TimeMaximum, TimeMinimum  # noqa: F401
from ldtorch.problems.problem import Problem  # noqa: F401
from ldtorch.runtime.storage import load, save  # noqa: F401


def __getattr__(name: str) -> Any:
    globals()[name] = value = find(__name__, name)
    return value
