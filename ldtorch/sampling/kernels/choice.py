"""Which kernel serves a model."""

from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.models.parts.start import DrawnStart
from ldtorch.models.system import System
from ldtorch.problems.observables import PathFunctional
from ldtorch.sampling.kernels.gaussian import GaussianKernel
from ldtorch.sampling.kernels.jumps.exact import GillespieKernel
from ldtorch.sampling.kernels.jumps.leaping import TauLeapingKernel
from ldtorch.sampling.kernels.kernel import UNOBSERVED, MarkovKernel
from ldtorch.sampling.kernels.parameters import ParameterKernel
from ldtorch.sampling.kernels.schemes import Euler, ExponentialEuler, ExponentialHeun, Platen, WeakScheme
from ldtorch.sampling.kernels.simulator import SimulatorKernel
from ldtorch.sampling.kernels.stopping.absorbing import AbsorbingKernel
from ldtorch.sampling.kernels.stopping.bridges import BridgeKernel
from ldtorch.sampling.kernels.stopping.kernel import StoppingKernel

SCHEMES = ("auto", "euler", "second_order")
# With more multiplicative noises than this, Euler's many steps are cheaper than the second-order scheme's few.
_PLATEN_NOISES = 12


def choose_kernel(
    system: System, eps: float, functional: PathFunctional, scheme: str, steps: int | None
) -> MarkovKernel:
    """The kernel for `system`. The "auto" scheme is of first order if the user gave `steps`, and else the best."""
    if scheme not in SCHEMES:
        raise InputError(f"scheme must be one of {', '.join(map(repr, SCHEMES))}, not {scheme!r}.")
    first_order = scheme == "euler" or (scheme == "auto" and steps is not None)
    if isinstance(system.flow, BlackBox):
        return SimulatorKernel(system, eps, functional)
    if isinstance(system.initial, DrawnStart) and not system.controls:
        return ParameterKernel(system, eps, functional)
    if isinstance(system.noise, GaussianNoise):
        return GaussianKernel(system, eps, functional, _weak_scheme(system, scheme, first_order))
    if isinstance(system.noise, JumpProcess):
        # A leap does not know the order of its events, so it tells neither an extreme nor a trigger between its ends.
        leaps = first_order and not functional.extreme and system.noise.events is None
        return (TauLeapingKernel if leaps else GillespieKernel)(system, eps, functional)
    raise InputError(
        "This model gives the cost of a path but no law to draw paths from. Write it as an SDE or a ReactionNetwork."
    )


def _weak_scheme(system: System, scheme: str, first_order: bool) -> type[WeakScheme]:
    if system.is_discrete:  # Euler's step of unit length is the map itself
        return Euler
    if system.flow.stiff is None:
        is_dear = scheme == "auto" and not system.noise.additive and system.controls > _PLATEN_NOISES
        return Euler if first_order or is_dear else Platen
    if scheme == "second_order" and not system.noise.additive:
        raise InputError('A stiff model has a second-order scheme only for additive noise. Use scheme="euler".')
    return ExponentialHeun if system.noise.additive and not first_order else ExponentialEuler


def stopping_kernel(
    system: System, eps: float, functional: PathFunctional, level: Tensor, scheme: str, steps: int | None, strict: bool
) -> StoppingKernel:
    """The kernel of `system` that stops where `functional` gets to `level`, or beyond it if `strict`."""
    if isinstance(system.noise, JumpProcess):  # a leap does not know the order of its events
        return AbsorbingKernel(GillespieKernel(system, eps, UNOBSERVED), functional, level, strict)
    free = choose_kernel(system, eps, UNOBSERVED, scheme, steps)
    is_continuous = isinstance(free, (GaussianKernel, ParameterKernel)) and not system.is_discrete
    return (BridgeKernel if is_continuous else StoppingKernel)(free, functional, level, strict)
