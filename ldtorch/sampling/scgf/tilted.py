"""The generator that each multiplier tilts, as it acts on a trial function `exp(G/ε)`, and the fit of `G`."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.fluctuations.expansion.hamilton import noise_weights
from ldtorch.models.parts.noise import GaussianNoise
from ldtorch.problems.counters import noise_columns
from ldtorch.problems.problem import BoundProblem
from ldtorch.sampling.kernels.kernel import MarkovKernel
from ldtorch.sampling.scgf.trial import LINEAR_SIZE, QUADRATIC_SIZE, REACH, Trial

# The most harmonics of an angle among the features. Their products in `G` reach twice as many.
_HARMONICS = 3
_NEWTON_STEPS, _STEP_LENGTHS = 4, (1.0, 0.5, 0.25, 0.125)
# Directions of the fit that are weaker than this share of the strongest are left alone: conserved quantities, say.
_CUT_OFF = 1e-9


class Tilted:
    """The model of a `kernel` at each of the `multipliers`. States are `(multipliers, count, size)`.

    `G` is a function of *features*: the coordinates, and the cosines and sines of the angles, which have `periods`.
    The phase of a forcing is one more angle. States are at the phase 0, unless `timed` has put their time behind them.
    """

    def __init__(self, kernel: MarkovKernel, multipliers: Tensor, periods: Mapping[int, float]) -> None:
        self.kernel, self.multipliers, self.system = kernel, multipliers, kernel.system
        self.is_counted = kernel.functional.is_final
        """Whether the last coordinate counts a current."""
        self.is_current = self.is_counted or kernel.functional.on_noise
        like, size, period = self.system.start.detach(), kernel.size, self.system.time_period
        angles = {**periods, **({size: period} if period else {})}
        orders = range(1, min((QUADRATIC_SIZE - size) // (2 * len(angles) or 1), _HARMONICS) + 1)
        waves = [(index, 2 * math.pi * order / length) for index, length in angles.items() for order in orders]
        frequencies = like.new_zeros(size + 1, len(waves))
        for column, (index, frequency) in enumerate(waves):
            frequencies[index, column] = frequency
        self._waves, self._clock = frequencies[:-1], frequencies[-1]
        self._pulls, self._zero = multipliers.to(like)[:, None, None], like.new_zeros(())

    def states(self, rows: Tensor) -> Tensor:
        """The states in a kernel's `rows`, with nothing counted yet."""
        return pad(rows[..., : self.kernel.size - 1], (0, 1)) if self.is_counted else rows[..., : self.kernel.size]

    def timed(self, t: Tensor, x: Tensor) -> Tensor:
        """The states `x` at the time `t`."""
        return torch.cat([x, t.expand_as(x[..., :1])], -1) if self.system.time_period else x

    def flat(self, x: Tensor) -> Trial:
        """`G = 0`."""
        return Trial.flat(self._features(x[:, :1]))

    def height(self, trial: Trial, x: Tensor) -> Tensor:
        """`G`, `(multipliers, count)`."""
        return trial.height(self._features(x))

    def control(self, trial: Trial, states: Tensor) -> Tensor:
        """The push of `∇G`, and of a current, which gains from the noise itself."""
        t, x = self._apart(states)
        u = self.system.optimal_control(t, x, self._slopes(trial, states)[1])
        if not self.kernel.functional.on_noise:
            return u
        return (
            u + self._pulls * noise_weights(BoundProblem(self.system, self.kernel.functional, 0, None), t, x).detach()
        )

    def growth(self, trial: Trial, states: Tensor) -> Tensor:
        """`λf + ∂G/∂t + H(x, ∇G)`, ε times the rate at which a guided weight grows. The ideal `G` makes it constant."""
        (t, x), functional = self._apart(states), self.kernel.functional
        gain = 0 * x[..., 0] if self.is_counted else (self._pulls * functional.at(t, x))[..., 0]
        if trial.is_flat and not self.is_current:
            return gain
        by_time, theta = self._slopes(trial, states)
        if functional.on_noise:
            energy = (theta * self.system.drift(t, x)).sum(-1) + self.control(trial, states).square().sum(-1) / 2
            return gain + by_time + energy
        gain = gain + by_time + self.system.hamiltonian(t, x, theta)
        if (diffusion := self._diffusion(states)) is None:
            return gain
        bend = (diffusion[1] * trial.curvature[:, None]).sum((-2, -1))
        return gain + (diffusion[0] * trial.momentum(self._features(states))).sum(-1) + bend / 2

    def refitted(self, trial: Trial, x: Tensor, used: Tensor) -> Trial:
        """The guess in the `used` coordinates whose growth is most even over `x`, by Gauss–Newton steps."""
        if self.kernel.size > LINEAR_SIZE:
            return trial
        features, used = self._features(x), pad(used, (0, 2 * self._waves.shape[1]), value=True)
        centre = features.mean(1, keepdim=True)
        trial = Trial(centre, REACH * features.std(1, keepdim=True), trial.momentum(centre), trial.curvature)
        least = self.growth(trial, x).var(1)
        for _ in range(_NEWTON_STEPS):
            origin, (theta, curvature) = trial, self._newton_step(trial, x, used)
            for length in _STEP_LENGTHS:
                other = replace(
                    origin, theta=origin.theta + length * theta, curvature=origin.curvature + length * curvature
                )
                variance = self.growth(other, x).var(1)
                trial, least = other.where(variance < least, trial), torch.fmin(variance, least)
        return trial

    def _newton_step(self, trial: Trial, x: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of θ and `W` that leave the linearised growth the least variance."""
        size, width = trial.curvature.shape[1:]
        scale = torch.where(used & (trial.reach > 0), REACH / trial.reach, 0.0).double()
        i, j = torch.triu_indices(width, width, device=x.device)
        speed = self._speeds(x, self.system.velocity(*self._apart(x), self.control(trial, x)), self._clock)
        y, spreading = trial.offsets(self._features(x)) * scale, scale.new_zeros(())
        if (diffusion := self._diffusion(x)) is not None:
            speed, spreading = speed + diffusion[0], diffusion[1][..., i, j] * scale[..., i] * scale[..., j]
        speed = speed * scale
        rates = torch.cat([speed, speed[..., i] * y[..., j] + y[..., i] * speed[..., j] + spreading], -1)
        terms = (rates - rates.mean(1, keepdim=True)).mT
        growth = self.growth(trial, x).double()[..., None]
        matrix = (terms @ rates).nan_to_num(0, 0, 0)
        change = -(torch.linalg.pinv(matrix, rtol=_CUT_OFF) @ (terms @ growth).nan_to_num(0, 0, 0)).mT
        upper = torch.zeros_like(trial.curvature, dtype=torch.float64)
        upper[:, i, j] = change[:, 0, size:]
        curvature = (upper + upper.mT) * scale * scale.mT if width else upper
        return (change[..., :size] * scale).to(x), curvature.to(x)

    def _apart(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The times and the bare states."""
        return (states[..., -1], states[..., :-1]) if states.shape[-1] > self.kernel.size else (self._zero, states)

    def _phases(self, states: Tensor) -> Tensor:
        t, x = self._apart(states)
        return x @ self._waves + t[..., None] * self._clock

    def _features(self, states: Tensor) -> Tensor:
        if not self._waves.numel():
            return self._apart(states)[1]
        phases = self._phases(states)
        return torch.cat([self._apart(states)[1], phases.cos(), phases.sin()], -1)

    def _speeds(self, states: Tensor, velocity: Tensor, clock: Tensor | float = 0.0) -> Tensor:
        """How fast the features change at this `velocity`, while time adds `clock` to the phases."""
        phases, turning = self._phases(states), velocity @ self._waves + clock
        return torch.cat([velocity, -phases.sin() * turning, phases.cos() * turning], -1)

    def _slopes(self, trial: Trial, states: Tensor) -> tuple[Tensor, Tensor]:
        """`∂G/∂t` and `∇G`, which has the multiplier on any counter."""
        features, (size, waves) = self._features(states), self._waves.shape
        by_time, theta = self._zero, trial.momentum(features)
        if waves:
            (theta, on_cos, on_sin), (_, cos, sin) = (z.split([size, waves, waves], -1) for z in (theta, features))
            by_phase = on_sin * cos - on_cos * sin
            by_time, theta = by_phase @ self._clock, theta + by_phase @ self._waves.T
        return by_time, theta + pad(self._pulls, (size - 1, 0)) if self.is_counted else theta

    def _diffusion(self, states: Tensor) -> tuple[Tensor, Tensor] | None:
        """Itô's drift of the features, and their covariance. Without waves they change the growth too little."""
        if not (self._waves.numel() and isinstance(self.system.noise, GaussianNoise)):
            return None
        (t, x), eps = self._apart(states), self.kernel.eps
        columns = noise_columns(self.system, t, x)
        decay, speeds = (columns @ self._waves).square().sum(0), self._speeds(states, columns)
        drift = -eps / 2 * self._features(states) * torch.cat([torch.zeros_like(x), decay, decay], -1)
        return drift, eps * torch.einsum("k...i,k...j->...ij", speeds, speeds)
