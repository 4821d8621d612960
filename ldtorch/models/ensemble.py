"""A start that is one of a list of states: `P(x(0) = xᵢ) = wᵢ`, whatever the noise level."""

from typing import Any

from torch import Tensor, searchsorted

from ldtorch.binding.arguments import finite_tensor, placement
from ldtorch.errors import InputError
from ldtorch.models.parts.start import Start
from ldtorch.numerics.repeatable import running_sum

# A member is overlooked if it has under this share of the heaviest one's chance, and expects fewer draws than this.
_LIGHT, _FEWEST_DRAWS = 0.01, 5


class Ensemble:
    """An uncertain start for sampling: each path begins at one of `states`, `(members, *state)`.

    `weights` `(members,)` are their relative chances, by default equal. The members are taken for the law of the
    start itself, so no error bar covers how well they stand for another.
    """

    def __init__(self, states: Any, weights: Any = None) -> None:
        self.states = states
        checked = finite_tensor(states, "states", placement(states))
        if checked.ndim == 0:
            raise InputError("states must list the members along its first axis, as in Ensemble([[0.0], [0.1]]).")
        like = checked.detach().double()
        shares = like.new_ones(len(like)) if weights is None else finite_tensor(weights, "weights", like).detach()
        if shares.shape != (len(like),) or (shares < 0).any() or not shares.any():
            raise InputError(f"weights must be {len(like)} chances, one for each member: none negative, not all zero.")
        self.weights = shares / shares.sum()

    def __repr__(self) -> str:
        return f"Ensemble({len(self.weights)} members)"


class EnsembleStart(Start):
    """An `Ensemble` as flat `states` that are placed like `like`. `first` is a member in the user's shape."""

    def __init__(self, ensemble: Ensemble, like: Tensor) -> None:
        states = finite_tensor(ensemble.states, "states", like).detach()
        states = states[:, None] if states.ndim == 1 else states
        super().__init__(states[0])
        self.first, self.states = states[0], states.flatten(1)
        self.weights = ensemble.weights.to(like.device)
        self.edges = running_sum(self.weights)[:-1]

    def overlooked(self, draws: int) -> float:
        """The total chance of the members that are far lighter than the others, and that `draws` hardly ever pick."""
        is_light = (self.weights < _LIGHT * self.weights.max()) & (self.weights * draws < _FEWEST_DRAWS)
        return float(self.weights[is_light].sum())

    def at(self, quantiles: Tensor) -> Tensor:
        """The states `(count, size)` at float64 `quantiles` in [0, 1)."""
        return self.states[searchsorted(self.edges, quantiles, right=True)]


Members = EnsembleStart  # its name in release 0.1.0, for a `Dynamics` that sets its own `ensemble`
