"""A scaled cumulant generating function with its errors and Legendre transform, from the growth of populations."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldtorch.binding.arguments import finite_tensor
from ldtorch.runtime.results import Result
from ldtorch.sampling.kernels.kernel import FAILURE_CURE, MarkovKernel
from ldtorch.sampling.scgf.pilot import Plan
from ldtorch.sampling.smc.rounds import Batch
from ldtorch.sampling.smc.tally import ROUNDINGS, standard_error

# A change between the halves of a run is real beyond the first number of standard errors, and told beyond the second.
_REAL, _TOLD = 2.0, 5.0
# One that is less than this share of the value is not worth a warning.
_SLIGHT = 2e-3
# When a group's log weight gains more variance than this in a span, its bias is no longer half of that.
_TRUSTED_VARIANCE = 0.1
# The points between two multipliers at which the Legendre transform looks.
_BETWEEN = 257
_CURE = "Use more samples, smaller multipliers or a greater eps."
_COLLAPSED = (
    f"a few particles carry each group, so the value is too low by more than its error, or is infinite. {_CURE}"
)
_UNRESOLVED = f"paths can also stay in another state, whose growth could not be measured and may be greater. {_CURE}"


@dataclass(frozen=True, eq=False, repr=False)
class SCGF(Result):
    """`Λ(λ) = lim (ε/T) log E exp(λ∫f dt/ε)` and the rate `I` in `P(∫f dt/T ≈ a) ≍ exp(−T·I(a)/ε)`.

    All tensors but `start` are float64, in the shape of the multipliers.

    Attributes:
        multipliers, values: λ and `Λ(λ)`.
        errors: of `values` and of `rates`: the statistical error and the three biases below, in quadrature, with any
            lead of a rival population that may be only noise.
        averages, average_errors: `a = Λ′(λ)`, the average of `f` on the paths that λ selects, and its error.
        rates: the Legendre transform `I(a) = λa − Λ` at `averages`. `legendre` gives it between them.
        population_bias: what the finite groups took off, as their spread tells it. It has been added back.
        time_bias: how much the growth was still changing, beyond its noise.
        step_bias: what the time step adds, from a run with twice the step. NaN if the step was the user's choice.
        reliable: False where a warning says that the error cannot be trusted.
        start: the state from which the paths began.
        samples, horizon, dt: the particles for each multiplier, for how long they ran, and their time step.
        seed: the seed that repeats the run.
    """

    multipliers: Tensor
    values: Tensor
    errors: Tensor
    averages: Tensor
    average_errors: Tensor
    rates: Tensor
    population_bias: Tensor
    time_bias: Tensor
    step_bias: Tensor
    reliable: Tensor
    start: Tensor
    samples: int
    horizon: float
    dt: float
    seed: int

    headline = ("multipliers", "values", "errors")

    def legendre(self, averages: Any) -> Tensor:
        """`I(a) = max (λa − Λ)` over a cubic through the values and slopes. It is NaN beyond the multipliers' reach."""
        wanted = finite_tensor(averages, "averages", self.values)
        knots, order = self.multipliers.flatten().sort()
        values, slopes, errors = (each.flatten()[order] for each in (self.values, self.averages, self.average_errors))
        s = torch.linspace(0, 1, _BETWEEN, dtype=knots.dtype, device=knots.device)[:, None]
        gaps, rises = knots.diff(), values.diff()
        bends = (1 - s) * (slopes[:-1] * gaps - rises) - s * (slopes[1:] * gaps - rises)
        # A convex function lies above its tangents, which a cubic over a kink does not.
        tangents = torch.maximum(values[:-1] + s * gaps * slopes[:-1], values[1:] - (1 - s) * gaps * slopes[1:])
        curve = torch.maximum(values[:-1] + s * rises + s * (1 - s) * bends.clamp(max=0), tangents)
        multipliers, curve = torch.cat([knots, (knots[:-1] + s * gaps).flatten()]), torch.cat([values, curve.flatten()])
        is_reached = (wanted >= slopes[0] - _REAL * errors[0]) & (wanted <= slopes[-1] + _REAL * errors[-1])
        return torch.where(is_reached, (wanted[..., None] * multipliers - curve).amax(-1), torch.nan)


@dataclass(frozen=True)
class Growth:
    """What groups gained in a unit of time, `(groups, 2, multipliers, 3)`: in each half of a measuring `time`."""

    halves: Tensor
    time: float
    eps: float

    @property
    def whole(self) -> Tensor:
        return self.halves.mean(1)

    @property
    def population_bias(self) -> Tensor:
        """A group's weight is unbiased and about lognormal, so its logarithm is low by half its variance."""
        return self.whole[..., 0].var(0) * self.time / self.eps / 2

    @property
    def values(self) -> Tensor:
        return self.whole[..., 0].mean(0) + self.population_bias

    def drifts(self, errors: float) -> Tensor:
        """What is left beyond so many `errors` of the changes in the growth, the average and `G`."""
        changes = torch.cat([self.halves.diff(dim=1)[:, 0, :, :2], self.whole[..., 2:]], -1)
        return (changes.mean(0).square() - (errors * standard_error(changes)).square()).clamp(min=0).sqrt()


def summarise(fine: Growth, coarse: Growth | None, kernel: MarkovKernel, multipliers: Tensor) -> dict[str, Tensor]:
    """The fields of an `SCGF` that have a number for each multiplier, but for `reliable`."""
    values, averages, noise = fine.values, fine.whole[..., 1].mean(0), standard_error(fine.whole)
    drifts = fine.drifts(_REAL)
    time_bias = drifts[:, 0].hypot(fine.drifts(_TOLD)[:, 2])
    step_bias = torch.full_like(values, 0.0 if kernel.exact else torch.nan)
    if coarse is not None:
        step_bias = (coarse.values - values) / (2**kernel.order - 1)
    rounding = ROUNDINGS * torch.finfo(kernel.system.start.dtype).eps * values
    parts = torch.stack([noise[:, 0], rounding, fine.population_bias, time_bias, step_bias.nan_to_num(0)])
    return {
        "values": values,
        "errors": parts.norm(dim=0),
        "averages": averages,
        "average_errors": noise[:, 1].hypot(drifts[:, 1]),
        "rates": multipliers * averages - values,
        "population_bias": -fine.population_bias,
        "time_bias": time_bias,
        "step_bias": step_bias,
    }


def flaws(fine: Growth, plan: Plan, found: Batch) -> dict[str, Tensor]:
    """Each reason to distrust the errors, and the multipliers at which it holds."""
    drifts, variance = fine.drifts(_TOLD), 2 * fine.population_bias * plan.span / fine.eps
    return {
        _COLLAPSED: ~(variance <= _TRUSTED_VARIANCE),
        "the growth had not settled. Give a longer horizon.": (
            drifts[:, 0].hypot(drifts[:, 2]) > _SLIGHT * fine.values.abs()
        ),
        f"particles turned NaN or infinite, and were dropped. {FAILURE_CURE}": found["failures"].sum(0) > 0,
    }


def contest(fine: Growth, fields: Batch, doubts: Batch, owners: Tensor) -> tuple[Batch, Batch]:
    """The `fields` and `doubts` of each multiplier's best population. Each can only fall short, so the greater wins."""
    values, errors, count = fields["values"], fields["errors"], int(owners.max()) + 1
    own, rival = owners[count:], torch.arange(count, len(owners), device=owners.device)
    lead, noise = values[rival] - values[own], _REAL * errors[rival].hypot(errors[own])
    wins = (lead > noise) | ((lead > -noise) & (errors[rival] < errors[own]))
    averages, spreads = fields["averages"], fields["average_errors"]
    gap = (averages[rival] - averages[own]).abs()
    # Groups that were on their way over to the winner have uneven weights for that very reason.
    has_crossed = wins & ((fine.halves[:, :, own, 1] - averages[rival]).abs().amin((0, 1)) < gap / 2)
    is_apart = ~(has_crossed | (gap <= _TOLD * spreads[rival].hypot(spreads[own])))
    is_open = is_apart & doubts[_COLLAPSED][own.where(wins, rival)] & ~doubts[_COLLAPSED][rival.where(wins, own)]
    best = owners[:count].index_put((own,), rival.where(wins, own))
    fields, doubts = ({name: value[best] for name, value in each.items()} for each in (fields, doubts))
    fields["errors"][own] = fields["errors"][own].hypot(lead.nan_to_num(0, 0, 0).clamp(min=0) * ~wins)
    return fields, doubts | {_UNRESOLVED: torch.zeros_like(best, dtype=torch.bool).index_put((own,), is_open)}
