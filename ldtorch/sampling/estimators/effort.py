"""How long `estimate` samples, and the loop that does so."""

from dataclasses import dataclass, replace
from typing import Any

from ldtorch.binding.arguments import positive_number, whole_number
from ldtorch.errors import InputError
from ldtorch.sampling.estimators.doubts import has_collapsed
from ldtorch.sampling.estimators.sampler import Sampler
from ldtorch.sampling.smc.rounds import Rounds, more_needed
from ldtorch.sampling.smc.tally import Tally
from ldtorch.tuning import tuning

_DEFAULT_SAMPLES = 10_000
# Where each call of the observable counts: the default, and what `rtol` draws first.
_COSTLY_SAMPLES, _FIRST_COSTLY = 500, 200
# However few their steps, particles cost at least so many numbers each.
_LEAST_WORK = 100
# What `rtol` draws before it believes an error bar: particles that are independent, or else groups.
_FIRST_PARTICLES, _FIRST_GROUPS = 2000, 24
# A grid is fine enough when its bias is this share of the statistical error, or has fallen to this.
_BIAS_SHARE, _LEAST_BIAS = 0.3, 3e-4


@dataclass(frozen=True)
class Effort:
    """How long to sample: `repeats` times `samples` particles, or until `rtol` with `samples` as the budget."""

    samples: int | None
    rtol: float | None
    repeats: int | None

    @classmethod
    def read(cls, samples: Any, rtol: Any, repeats: Any, is_costly: bool = False) -> "Effort":
        if rtol is not None and repeats is not None:
            raise InputError("repeats runs experiments of a fixed size. Give samples instead of rtol.")
        if rtol is not None and not positive_number(rtol, "rtol") < 1:
            raise InputError(f"rtol is a relative error, so it must be below 1, not {rtol!r}.")
        default = None if rtol is not None else _COSTLY_SAMPLES if is_costly else _DEFAULT_SAMPLES
        return cls(
            default if samples is None else whole_number(samples, "samples", least=4),
            None if rtol is None else float(rtol),
            None if repeats is None else whole_number(repeats, "repeats"),
        )

    @property
    def bias_tolerance(self) -> float:
        error = self.rtol or ((self.samples or 1) * (self.repeats or 1)) ** -0.5
        return max(_BIAS_SHARE * min(error, 0.1), _LEAST_BIAS)

    def budget(self, sampler: Sampler, ranks: int) -> int:
        """The most replicates to draw."""
        work = max(sampler.task.steps, 1) * sampler.task.kernel.width * sampler.cost
        allowed = ranks * tuning(sampler.task.times.device).sampling_work
        samples = self.samples or max(int(allowed / max(work, _LEAST_WORK)), _DEFAULT_SAMPLES)
        return max(samples // sampler.members, 2) * (self.repeats or 1)

    def wanted(self, sampler: Sampler, tally: Tally, budget: int) -> int:
        """How many more replicates seem to be needed. For an `rtol` they may exceed the `budget`."""
        count = tally.replicates.count
        if self.rtol is None:
            return budget - count
        first = _FIRST_COSTLY if sampler.task.kernel.functional.is_costly else _FIRST_PARTICLES
        first = first if sampler.members == 1 else _FIRST_GROUPS
        if count < min(first, budget):
            return first - count
        if not tally.hits or has_collapsed(sampler, tally):
            return 0 if sampler.task.is_hopeless else 3 * count
        room = max(self.rtol**2 - sampler.task.own_bias**2, self.rtol**2 / 4)
        return more_needed(count, min(sampler.relative_error(tally.answers) ** 2 / room, budget))

    def spend(self, sampler: Sampler, rounds: Rounds) -> tuple[Tally, bool]:
        """Draw round after round. Returns the tally, and whether the effort was enough."""
        tally, budget, members = rounds.state or Tally(), self.budget(sampler, rounds.ranks.size), sampler.members
        while (
            not tally.undecided
            and (left := min(self.wanted(sampler, tally, budget), budget - tally.replicates.count)) > 0
        ):
            count = min(left, sampler.capacity * rounds.ranks.size)
            work = (tally.replicates.count + left) * members * sampler.task.steps / rounds.ranks.size
            model = sampler.model.compiled(min(sampler.capacity, budget) * members, work)
            drawn = replace(sampler, model=model).draw_together(count, rounds)
            tally += drawn if self.repeats else replace(drawn, logs=())
            rounds.finish(
                tally,
                count * members,
                samples=tally.replicates.count * members,
                hits=tally.hits,
                log_value=tally.answers.log_mean,
                relative_error=sampler.relative_error(tally.answers),
            )
        return tally, not tally.undecided and self.wanted(sampler, tally, budget) <= 0
