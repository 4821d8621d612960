"""The tail at one threshold."""

from dataclasses import dataclass

from torch import Tensor

from ldtorch.fluctuations.contribution import Contribution
from ldtorch.instantons.result import Instanton


@dataclass(frozen=True)
class LevelTail:
    """The tail at one threshold and every ε."""

    term: Contribution
    action: Tensor
    instantons: tuple[Instanton, ...]
    method: str
    zero_modes: int
    products: int
    expansion_error: float
    is_complement: bool = False
    """Whether all but the `term` belongs to the opposite tail."""
