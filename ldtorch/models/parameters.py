"""Models whose only randomness is drawn once: their parameters, their start, or both.

The action is the rate function `I(θ)` of the draw, and `dx/dt = b(t, x, θ)` from `x(0) = start(θ)` is a constraint
(Dematteis, Grafke and Vanden-Eijnden, SIAM/ASA J. Uncertainty Quantification, 2019).
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ldtorch.binding.arguments import finite_tensor, placement
from ldtorch.binding.batching import Batched, modules_of, signature_of, takes_time
from ldtorch.binding.probes import probe
from ldtorch.binding.wrappers import marked
from ldtorch.errors import InputError
from ldtorch.models.dynamics import as_system
from ldtorch.models.laws.copula import Copula
from ldtorch.models.laws.discrete import Steps
from ldtorch.models.laws.field import GaussianField
from ldtorch.models.laws.foreign import is_foreign, read_foreign
from ldtorch.models.laws.generating import Generated, GeneratingFunction
from ldtorch.models.laws.law import Joint, Law, Mapped
from ldtorch.models.laws.normal import Normals
from ldtorch.models.laws.reading import law_placement, merge_neighbours, read_law, tensors_of
from ldtorch.models.model import Model
from ldtorch.models.parts.flow import Drift, Flow, require_drift_shape
from ldtorch.models.parts.jumps import refuse_events
from ldtorch.models.parts.noiseless import Noiseless
from ldtorch.models.parts.space import NamedSpace, StateSpace
from ldtorch.models.parts.start import DrawnStart
from ldtorch.models.system import System

_RATES = ("cramer", "normal")
Source = Distribution | GaussianField | GeneratingFunction
Placing = Callable[[Tensor], Tensor]


class RandomParameters(Model):
    """Deterministic dynamics `dx/dt = b(x, θ)`, or none, with random parameters θ.

    The problem's `start` may be a function of θ. With no `drift` the observable is a function of θ itself, and the
    problem has neither start nor horizon. An instanton holds the most likely `parameters`, in the shape and units of
    θ, and the `contributions` of each to the action.

    Args:
        distribution: a `torch.distributions` object, a frozen `scipy.stats` law, a `GaussianField` or a
            `GeneratingFunction`; θ has the shape of one of its samples. For a list of them θ is one vector of all
            their numbers. For a dict of them, functions get θ as a dict, and instantons give it as one.
        drift: `b(x, theta)`, `b(t, x, theta)` or `b(x)`, as a function or an `nn.Module`. It may also be a model, such
            as an `SPDE`, which then runs without its noise.
        rate: "cramer" for the Legendre transform of the cumulant generating function, or "normal" for `½‖v‖²`, where
            `v` are the standard normals with the same quantiles as θ. The default is "normal" with SciPy's laws or a
            copula, and otherwise "cramer".
        copula: the correlation matrix of those normals, with a row for each number in θ. By default they are
            independent.
        time_dependent: whether `drift` takes the time first. By default it does if it has three required arguments.
        batched: whether `drift`, or with none the observable, takes a leading axis and so needs no `vmap`.
    """

    def __init__(
        self,
        distribution: Any,
        drift: Callable[..., Any] | Model | None = None,
        rate: str | None = None,
        *,
        copula: Any = None,
        time_dependent: bool | None = None,
        batched: bool = False,
    ) -> None:
        if rate is not None and rate not in _RATES:
            raise InputError(
                f'rate must be "cramer" or "normal", not {rate!r:.60}. A generating function of your own goes in the '
                "place of the distribution, as ld.GeneratingFunction(cumulant, shape)."
            )
        self.distribution, self.drift, self.copula = distribution, marked(drift, batched), copula
        self.evolves, self.batched = drift is not None, batched
        self._names = list(distribution) if isinstance(distribution, Mapping) else None
        listed = list(distribution.values()) if self._names is not None else distribution
        self._is_list = isinstance(listed, (list, tuple))
        self._sources: list[Any] = list(listed) if self._is_list else [listed]
        strangers = [source for source in self._sources if not (isinstance(source, Source) or is_foreign(source))]
        if strangers or not self._sources:
            raise InputError(
                "distribution must be a torch.distributions object, a frozen scipy.stats law, an ld.GaussianField, an "
                f"ld.GeneratingFunction, or a list or a dict of them, not {[*strangers, distribution][0]!r:.60}. A "
                "constant belongs in your function."
            )
        needs_normals = copula is not None or any(map(is_foreign, self._sources))
        self.rate = rate or ("normal" if needs_normals else "cramer")
        if needs_normals and self.rate != "normal":
            raise InputError('SciPy\'s laws and copulas are mapped to normals. Leave rate out, or give "normal".')
        if isinstance(drift, Model) and drift.is_discrete:
            raise InputError("drift cannot be a Map. Loop over the steps in the observable, or use Map.driven.")
        if isinstance(drift, RandomParameters):
            raise InputError("drift has random parameters of its own. Put all the distributions in one list.")
        self._takes_time, self._takes_parameters = _read_signature(drift, time_dependent)
        with torch.no_grad():  # an unsupported law is refused here, where the user wrote it
            self._shape = self._law(like := self._placement(None, ())).shape
            self._shapes = self._names and {
                name: self._read(source, like).shape for name, source in zip(self._names, self._sources, strict=True)
            }

    def by_normals(self) -> "RandomParameters":
        """The same law at `eps=1`, with `rate="normal"`."""
        model = copy.copy(self)
        model.rate = "normal"
        return model

    def modules(self) -> list[nn.Module]:
        return self.drift.modules() if isinstance(self.drift, Model) else modules_of(self.drift)

    def bind(self, start: Any, *, differentiable: bool = True, modules: Iterable[nn.Module] = ()) -> System:
        if isinstance(start, Distribution):
            raise InputError(
                "With RandomParameters a random start belongs in its distribution. Put it there, and make start a "
                "function of the parameters, such as lambda theta: theta."
            )
        like = self._placement(start, modules)
        law = self._law(like)
        typical = law.parameters(like.new_zeros(law.inputs)).detach().reshape(law.shape)
        named = NamedSpace(typical, self._shapes) if self._shapes else None
        space, flow, first, place = self._dynamics(typical, named or StateSpace(typical), start, differentiable)
        is_trained = any(tensor.requires_grad for tensor in tensors_of([self._sources, self.copula]))
        drawn = DrawnStart(first, law, place, (lambda: self._law(like)) if is_trained else None, named)
        noiseless = Noiseless(flow)
        return System(space, noiseless, noiseless, drawn)

    def dynamics_at(self, start: Tensor, differentiable: bool) -> System:
        return self.bind(start, differentiable=differentiable)

    def _dynamics(
        self, typical: Tensor, drawn: StateSpace, start: Any, differentiable: bool
    ) -> tuple[StateSpace, Flow, Tensor, Placing]:
        """The space, the flow, the first state for the `typical` parameters, and that for any."""
        if self.drift is None:  # the state is the parameters
            return drawn, Drift(lambda t, x: torch.zeros_like(x)), typical, lambda theta: theta
        first, place = _read_start(drawn.adapted(start) if callable(start) else start, typical, differentiable)
        if isinstance(self.drift, Model):
            inner = as_system(self.drift.dynamics_at(first, differentiable))
            refuse_events(inner.noise, "its drift alone")
            return StateSpace(first, inner.space.volume), inner.flow, first, place
        arguments = (first, typical) if self._takes_parameters else (first,)
        function = drawn.adapted(self.drift) if self._takes_parameters else self.drift
        drift = probe(function, "drift", *arguments, time_dependent=self._takes_time, differentiable=differentiable)
        require_drift_shape(drift, first, flat=True)
        if not self._takes_parameters:
            return StateSpace(first), Drift(drift), first, place
        space, whole = StateSpace(first, carried=typical.numel()), torch.cat([first.reshape(-1), typical.reshape(-1)])
        return space, _Carrying(drift), whole, lambda theta: torch.cat([place(theta), theta], -1)

    def _placement(self, start: Any, modules: Iterable[nn.Module]) -> Tensor:
        if next(tensors_of(start), None) is not None:
            return placement(start)
        return law_placement(self._sources, [*self.modules(), *modules_of(start), *modules])

    def _law(self, like: Tensor) -> Law:
        laws = [self._read(source, like) for source in self._sources]
        if any(law.size == 0 for law in laws):
            raise InputError("distribution has no coordinates. Give at least one random parameter.")
        law = Joint(merge_neighbours(laws)) if self._is_list else laws[0]
        if self.copula is None:
            return law
        if not all(isinstance(getattr(each, "base", each), (Normals, Mapped, Steps)) for each in laws):
            raise InputError("A copula joins laws of single numbers, and one of these has correlations of its own.")
        return Copula(law, self.copula, like)

    def _read(self, source: Any, like: Tensor) -> Law:
        if isinstance(source, Distribution):
            return read_law(source, self.rate, like)
        if isinstance(source, GaussianField):
            return source.law(like)
        if is_foreign(source):
            return read_foreign(source, like)
        if self.rate != "cramer":
            raise InputError('A GeneratingFunction has no distribution function to map to normals. Use rate="cramer".')
        return Generated(source, like)

    def __repr__(self) -> str:
        count = self._shape.numel()
        name = getattr(self.drift, "__name__", type(self.drift).__name__)
        drift = "no dynamics" if self.drift is None else f"drift={name}"
        return f"RandomParameters({count} parameter{'s' * (count != 1)}, {drift}, rate={self.rate!r})"


class _Carrying(Flow):
    """The flow of `b(x, θ)` on states `(x, θ)`, whose parameters ride behind them unchanged."""

    def __init__(self, function: Batched) -> None:
        self.function, self.time_dependent, self.vectorised = function, function.time_dependent, function.vectorised
        self.seen = function.argument_shapes[0].numel()

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        own, theta = x.tensor_split([self.seen], -1)
        return torch.cat([self.function(t, own, theta).reshape(own.shape), torch.zeros_like(theta)], -1)


def _read_signature(drift: Any, time_dependent: bool | None) -> tuple[bool, bool]:
    """Whether `drift` takes the time, and whether it takes the parameters."""
    if drift is None or isinstance(drift, Model):
        return False, False
    timed = takes_time(drift, "drift", time_dependent, arity=2)
    if (signature := signature_of(drift)) is None:
        return False, False
    try:
        signature.bind(None)
    except TypeError:
        is_of_time_alone = bool(time_dependent) and not timed
        return timed or is_of_time_alone, not is_of_time_alone
    return timed, any(parameter.kind is parameter.VAR_POSITIONAL for parameter in signature.parameters.values())


def _read_start(start: Any, typical: Tensor, differentiable: bool) -> tuple[Tensor, Placing]:
    """The start for `typical` parameters, and the flat start as a function of flat parameters."""
    if start is None:
        raise InputError("start is missing. Give the state at time 0, or a function of the parameters.")
    if not callable(start):
        fixed = finite_tensor(start, "start", typical)
        return fixed, lambda theta: fixed.reshape(-1).expand(*theta.shape[:-1], -1)
    batched, zero = (
        probe(start, "start", typical, time_dependent=False, differentiable=differentiable),
        typical.new_zeros(()),
    )
    with torch.no_grad():
        first = finite_tensor(batched(zero, typical.reshape(-1)), "start", typical)
    return first, lambda theta: batched(zero, theta).reshape(*theta.shape[:-1], first.numel())
