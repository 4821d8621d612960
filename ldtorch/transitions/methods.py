"""The methods for a transition, and their settings."""

from dataclasses import dataclass

from ldtorch.errors import InputError


@dataclass(frozen=True)
class MAM:
    """The minimum action method (E, Ren and Vanden-Eijnden, 2004), on an adaptive grid in time.

    Attributes:
        optimizer: "newton", "lbfgs" (a preconditioned `torch.optim.LBFGS`, for additive noise), or "auto", which
            takes Newton's method for small states.
    """

    optimizer: str = "auto"

    def __post_init__(self) -> None:
        if self.optimizer not in ("auto", "newton", "lbfgs"):
            raise InputError(f"optimizer must be 'auto', 'newton' or 'lbfgs', not {self.optimizer!r}.")


@dataclass(frozen=True)
class GMAM(MAM):
    """The geometric minimum (Heymann and Vanden-Eijnden, 2008): over the horizon too, so that `H = 0` on the path.

    Attributes:
        simplified: whether to find the route by the iteration in arclength of Grafke, Schäfer and Vanden-Eijnden
            (2017) before it is polished. That needs noise in every direction.
    """

    simplified: bool = False


@dataclass(frozen=True)
class StringMethod:
    """The string method (E, Ren and Vanden-Eijnden, 2007), for gradient systems with constant noise."""


@dataclass(frozen=True)
class ControlMethod:
    """The control is the unknown and the path its rollout, as for an instanton. It never inverts the noise."""


Method = MAM | StringMethod | ControlMethod
METHODS: dict[str, type[Method]] = {
    "auto": MAM,
    "gmam": GMAM,
    "mam": MAM,
    "string": StringMethod,
    "control": ControlMethod,
}
