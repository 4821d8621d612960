"""Steps of `ẋ = Lx + N(x) + σu` that treat the stiff linear part exactly (Cox and Matthews, 2002)."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ldtorch.models.stiff import Stiff
from ldtorch.models.system import System
from ldtorch.rollout.steppers.pieces import controls_at
from ldtorch.rollout.steppers.stepper import Integrand, Step, Stepper
from ldtorch.rollout.steppers.tableaus import TABLEAUS

# A driven mode that decays by fewer e-folds than this over the horizon is resolved well enough by equal steps.
_GRADING_ONSET = 8.0
# Equal steps get as large a share of a graded grid as this many e-folds of the time that remains.
_EVEN_SHARE = 6.0
# Noise is rough when it drives modes with this share of the fastest decay rate that the grid holds.
_ROUGH_SHARE = 0.4
# Newton's method inverts the grading from one side, and reaches rounding in fewer iterations than this.
_GRADING_ITERATIONS = 40


class Exponential(Stepper):
    """Exponential time differencing of second or fourth order, for dynamics with a `stiff` part."""

    def __init__(self, system: System, integrand: Integrand | None = None, integrals: int = 0, order: int = 4) -> None:
        super().__init__(system, integrand, integrals)
        stiff = self.stiff
        forced_linearly = not stiff.terms and stiff.constant_noise and integrand is None
        self.order = order
        self.tableau = TABLEAUS[2 if forced_linearly else order]  # two stages are then exact

    @property
    def stiff(self) -> Stiff:
        """The split of the drift, as the model's tensors now stand."""
        stiff = self.system.flow.stiff
        assert stiff is not None
        return stiff

    def __call__(self, t: Tensor, dt: Tensor, y: Tensor, piece: Tensor) -> Tensor:
        stiff = self.stiff
        return self._step(stiff, self.tableau.table(stiff.stepping, dt), t, dt, y, piece)

    def along(self, times: Tensor) -> Iterator[Step]:
        stiff = self.stiff
        steps = zip(self.tableau.tables_along(stiff.stepping, times), times[:-1], times.diff(dim=0), strict=True)
        return (partial(self._step, stiff, *step) for step in steps)

    def _step(self, stiff: Stiff, table: Tensor, t: Tensor, dt: Tensor, y: Tensor, piece: Tensor) -> Tensor:
        basis, nodes, size = stiff.stepping.basis, self.tableau.nodes, self.system.size
        controls, gains = controls_at(piece, nodes), []

        def slope(j: int, stage: Tensor) -> Tensor:
            moment = torch.add(t, dt, alpha=nodes[j])
            if self.integrand is not None:
                gains.append(self.tableau.quadrature[j] * self.integrand(moment, basis.to_flat(stage), controls[j]))
            return stiff.explicit(moment, stage, stiff.forcing(moment, stage, controls[j]))

        c = basis.from_flat(y if self.integrand is None else y[..., :size])
        x = basis.to_flat(self.tableau.step(stiff.stepping, self.tableau.weights(stiff.stepping, table, c), c, slope))
        return x if self.integrand is None else torch.cat([x, y[..., size:] + dt[..., None] * sum(gains)], -1)

    def explicit_drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.stiff.remainder(t, x)

    def given_grid(self, horizon: float, steps: int) -> Tensor:
        """Equal steps, unless the noise is so rough that they would lose the order, and with it the error estimate."""
        is_rough = self.stiff.forced_rate() >= _ROUGH_SHARE * self.stiff.fastest_decay()
        return self.grid(horizon, steps) if is_rough else self.even_grid(horizon, steps)

    def grid(self, horizon: float, steps: int) -> Tensor:
        """Steps that shrink towards the end, where the control on a mode of decay rate `r` has a layer `1/r` wide.

        They are equal in `share·s + log(1 + folds·s)`, with `s` the fraction of the horizon that remains. So the
        count that all layers need grows with the logarithm of the stiffness, and doubling it refines the grid.
        """
        start = self.system.start
        # The shortest steps must stay well above the rounding of the times.
        folds = min(self.stiff.forced_rate() * horizon, torch.finfo(start.dtype).eps ** -0.6)
        if folds <= _GRADING_ONSET:
            return self.even_grid(horizon, steps)
        levels = torch.linspace(_EVEN_SHARE + math.log1p(folds), 0, steps + 1, dtype=torch.float64, device="cpu")
        logarithm = levels.clamp(max=math.log1p(folds))
        for _ in range(_GRADING_ITERATIONS):
            even = _EVEN_SHARE / folds * logarithm.expm1()
            logarithm = logarithm - (even + logarithm - levels) / (even + _EVEN_SHARE / folds + 1)
        remaining = logarithm.expm1()
        return (horizon * (1 - remaining / remaining[0])).to(start)


def exponential_euler(stiff: Stiff, dt: Tensor) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """The step `(t, x, u) ↦ x(t + dt)` of first order, for flat states and a control `u` `(..., controls)`.

    With `u = √(ε/dt)` times standard normals it samples the model in Itô's sense, and a linear one with the exact
    variance at any `dt`. A tilt adds to `u`, at the usual cost `½‖u‖² dt`.
    """
    linear = stiff.stepping
    decay, response = ((phi.symbol.to(linear.basis.dtype)) for phi in (linear * dt).phi(1))
    response, forcing = response * linear.per_mode(dt), stiff.mean_forcing(dt)

    def step(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        c = linear.basis.from_flat(x)
        moved = linear.multiply(decay, c) + forcing(t, c, u * dt[..., None])
        if stiff.terms:
            moved = moved + linear.multiply(response, stiff.explicit(t, c, c.new_zeros(())))
        return linear.basis.to_flat(moved)

    return step
