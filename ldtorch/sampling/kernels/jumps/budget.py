"""The limit on the events of an exact path."""

from ldtorch.errors import ConvergenceError
from ldtorch.models.parts.jumps import JumpProcess

# A path is given up early only once it has had this share of the events allowed, lest a fast transient be misjudged.
_GRACE = 0.005


class Budget:
    """Counts the events of the busiest path, and stops one that passes the limit or is clearly heading past it."""

    def __init__(self, process: JumpProcess) -> None:
        self.limit, self.events_of_model, self.time = process.max_events, process.events, 0.0
        self._restart()

    def _restart(self) -> None:
        self.events, self.next_look, self.rate_then = 0, _GRACE * self.limit / 2, float("inf")

    def resume(self, time: float) -> None:
        """An interval begins. One that is no later than the last belongs to new paths."""
        if time <= self.time:
            self._restart()
        self.time = time

    def spend(self, events: int, rate: float, end: float, horizon: float, imminent: float) -> None:
        """Count `events`. At the present `rate`, `imminent` more come before `end`, and others until the `horizon`."""
        self.events += events
        projected = self.events
        if self.events >= self.next_look:
            # A rate that falls any faster than this would be gone before the limit is.
            if rate >= self.rate_then * (1 - self.events / 3 / self.limit):
                projected += int(min(imminent + rate * max(horizon - end, 0), 1e300))
            self.next_look, self.rate_then = 1.5 * self.events, rate
        if projected > self.limit:
            cure = "give steps, for tau-leaping"
            if self.events_of_model is not None:
                cure = f"give a smaller molecules_per_unit, since leaps cannot honour {self.events_of_model}"
            raise ConvergenceError(
                f"A path has had {self.events:,} events by the time {end:.4g}, now at {rate:.3g} a unit of time, and "
                f"would pass the limit of {self.limit:,} events. If the population explodes, shorten the horizon. "
                f"Otherwise {cure}, or raise the network's max_events."
            )
