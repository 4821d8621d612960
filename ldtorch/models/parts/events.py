"""Events: assignments to the state that are made whenever a condition turns true, as in SBML."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from ldtorch.errors import InputError

Functions = Callable[[Tensor, Tensor], Sequence[Tensor]]
"""From times `(count,)` and states `(count, size)` to several values, each `(count,)`."""

SAME_MOMENT = 1e-12
"""Times that differ by less than this share are the same to a trigger, so that rounding never hides `time == 0.3`."""


@dataclass(frozen=True)
class Event:
    """Sets the coordinates `targets` to `values` times `scales`. The scales are read as it fires."""

    name: str
    targets: list[int]
    values: Functions
    scales: Functions
    starts_true: bool
    """What its trigger was before time 0."""
    is_persistent: bool
    """Whether it still fires once an earlier event of the same moment has made its trigger false."""
    reads_when_triggered: bool
    """Whether the values are read before any such earlier event."""
    has_priority: bool


@dataclass(frozen=True, repr=False)
class Events:
    """All the events of a model, with one of the `triggers` and one of the `priorities` for `each`."""

    each: tuple[Event, ...]
    triggers: Functions
    priorities: Functions
    moments: Functions | None
    """If triggers read the time: moments among which is the next at which one changes, while the state stays."""
    digest: bytes
    """Tells these events from others."""

    def refusal(self, what: str) -> InputError:
        """The error of a call that needs `what`."""
        return InputError(
            f"The network has {self}, which {what} cannot honour. Use ld.simulate, or ld.estimate with no "
            "instanton over a finite horizon. For the network as it is between events, set its events to None."
        )

    def __repr__(self) -> str:
        return f"the event{'s' * (len(self.each) > 1)} {', '.join(event.name for event in self.each):.200}"
