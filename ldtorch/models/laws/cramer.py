"""Laws with Cramér's rate, the Legendre transform `I(θ) = η·θ − Λ(η)` of the cumulant generating function.

Each is written in its tilt η, with `θ = Λ'(η)`, which needs no transform and never leaves the support. The inputs are
close to arc length in the Fisher metric, so a linear observable gives the solver a curvature near 1 at every level.
"""

import math
from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ldtorch.models.laws import quantiles
from ldtorch.models.laws.law import Law, invert, require_unit_noise
from ldtorch.models.laws.quantiles import Quantile
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.linear.exponentials import phi_functions
from ldtorch.numerics.poisson import poisson

# Below 1, where the closed forms of the uniform law cancel, this many terms of sinh's series reach rounding.
_SINH_TERMS = 9
# No tilt has its mean on the edge of the support, so a count there is moved this share of the way to the middle.
_INSIDE = 0.1


class Family(Law):
    """Independent coordinates `θ = loc + scale·s`, where the statistic `s` follows a standard law.

    `loc`, `scale` and the standard law's `form`, if it has one, all have the law's shape.
    """

    is_normal = False

    def __init__(self, loc: Tensor, scale: Tensor, form: Tensor | None = None) -> None:
        super().__init__(loc.shape)
        self.loc, self.scale = loc.reshape(-1), scale.reshape(-1)
        self.form = torch.ones_like(self.loc) if form is None else form.reshape(-1)
        self._quantiles: dict[float, Quantile] = {}

    @abstractmethod
    def mean(self, inputs: Tensor) -> Tensor:
        """The mean of the statistic under the `tilt` of these inputs."""

    def parameters(self, inputs: Tensor) -> Tensor:
        return self.from_statistic(self.mean(inputs))

    def from_statistic(self, statistic: Tensor) -> Tensor:
        return torch.addcmul(self.loc, self.scale, statistic)

    def inputs_of(self, theta: Tensor) -> Tensor:
        return invert(self.mean, (theta - self.loc) / self.scale)

    def inputs_at(self, statistic: Tensor) -> Tensor:
        inputs, typical = invert(self.mean, statistic), self.mean(torch.zeros_like(statistic))
        return torch.where(inputs.isnan(), invert(self.mean, statistic.lerp(typical, _INSIDE)), inputs)

    def log_prefactor(self, inputs: Tensor) -> Tensor:
        # The saddle-point density of s is Λ''^(−1/2), and ds/dv = Λ'' dη/dv.
        tracking = torch.is_grad_enabled()
        with autograd_on():
            leaf = inputs if inputs.requires_grad else inputs.detach().requires_grad_()
            rise, turn = (pull_back(f(leaf).sum(), [leaf], create_graph=tracking)[0] for f in (self.mean, self.tilt))
        return (rise * turn).log().sum(-1) / 2

    def _scaled_quantile(self, tabulate: Callable[[Tensor], Quantile], normals: Tensor, eps: float) -> Tensor:
        """`from_normals` for a law that at noise level ε is ε times itself with the form `form/ε`."""
        if eps not in self._quantiles:
            self._quantiles[eps] = tabulate(self.form.detach().double() / eps)
        return eps * self._quantiles[eps](normals)


class Gamma(Family):
    """`Λ = −k log(1 − η)`, with `form` the concentration k. At noise level ε it is `ε·Gamma(k/ε)`."""

    def _exponent(self, inputs: Tensor) -> Tensor:
        return inputs * self.form.rsqrt()

    def mean(self, inputs: Tensor) -> Tensor:
        return self.form * self._exponent(inputs).exp()

    def contributions(self, inputs: Tensor) -> Tensor:
        return inputs.square() * phi_functions(self._exponent(inputs), 2)[2]

    def tilt(self, inputs: Tensor) -> Tensor:
        return -(-self._exponent(inputs)).expm1()

    def cumulant(self, tilt: Tensor) -> Tensor:
        return -(self.form * (-tilt).log1p()).sum(-1)

    def draw(self, tilt: Tensor, eps: float, generator: torch.Generator) -> Tensor:
        return eps * _draw_gamma(self.form.to(tilt).expand_as(tilt) / eps, generator) / (1 - tilt)

    def from_normals(self, normals: Tensor, eps: float) -> Tensor:
        return self._scaled_quantile(quantiles.gamma, normals, eps)


class Laplace(Family):
    """`Λ = −log(1 − η²)`. It is the difference of two exponentials, and at noise level ε of two gammas."""

    def __init__(self, loc: Tensor, scale: Tensor, form: Tensor | None = None) -> None:
        super().__init__(loc, scale)
        self._half = Gamma(self.loc, self.scale)
        self.normals = 2 * self.size

    def mean(self, inputs: Tensor) -> Tensor:
        return (2**0.5 * inputs).sinh()

    def contributions(self, inputs: Tensor) -> Tensor:
        squared = (inputs / 2**0.5).sinh().square()
        return 2 * squared - squared.log1p()

    def tilt(self, inputs: Tensor) -> Tensor:
        return (inputs / 2**0.5).tanh()

    def cumulant(self, tilt: Tensor) -> Tensor:
        return -(-tilt.square()).log1p().sum(-1)

    def draw(self, tilt: Tensor, eps: float, generator: torch.Generator) -> Tensor:
        return self._half.draw(tilt, eps, generator) - self._half.draw(-tilt, eps, generator)

    def from_normals(self, normals: Tensor, eps: float) -> Tensor:
        up, down = normals.tensor_split(2, -1)
        return self._half.from_normals(up, eps) - self._half.from_normals(-down, eps)


class Uniform(Family):
    """Uniform on `(−1, 1)`: `Λ = log(sinh η / η)`."""

    def tilt(self, inputs: Tensor) -> Tensor:
        return 3**0.5 * inputs.sinh()

    def _terms(self, tilt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`Λ`, `Λ'` and the rate `ηΛ' − Λ`."""
        near = tilt.abs() < 1
        small, large = torch.where(near, tilt, 0), torch.where(near, 1, tilt.abs())
        square, excess, slope = small.square(), torch.zeros_like(tilt), torch.zeros_like(tilt)
        for n in range(_SINH_TERMS, 0, -1):
            weight = 1 / math.factorial(2 * n + 1)
            excess, slope = (excess + weight) * square, slope * square + 2 * n * weight
        cumulant, mean = excess.log1p(), small * slope / (1 + excess)
        decay = (-2 * large).exp()
        edge, beyond = (-decay).log1p() - (2 * large).log(), 2 * decay / (1 - decay) - 1 / large
        return (
            torch.where(near, cumulant, large + edge),
            torch.where(near, mean, tilt.sign() * (1 + beyond)),
            torch.where(near, small * mean - cumulant, large * beyond - edge),
        )

    def mean(self, inputs: Tensor) -> Tensor:
        return self._terms(self.tilt(inputs))[1]

    def contributions(self, inputs: Tensor) -> Tensor:
        return self._terms(self.tilt(inputs))[2]

    def cumulant(self, tilt: Tensor) -> Tensor:
        return self._terms(tilt)[0].sum(-1)

    def require_family(self, eps: float) -> None:
        require_unit_noise(eps, "a uniform law")

    def draw(self, tilt: Tensor, eps: float, generator: torch.Generator) -> Tensor:
        uniforms = torch.rand(tilt.shape, generator=generator, dtype=tilt.dtype, device=tilt.device)
        steepness = tilt.abs().clamp(min=torch.finfo(tilt.dtype).eps)
        depth = -(uniforms * (-2 * steepness).expm1()).log1p() / steepness
        return torch.where(tilt < 0, depth - 1, 1 - depth)

    def from_normals(self, normals: Tensor, eps: float) -> Tensor:
        return (normals / 2**0.5).erf()


class Poisson(Family):
    """`Λ = μ(exp η − 1)`, with `form` the mean μ. At noise level ε it is `ε·Poisson(μ/ε)`."""

    is_discrete = True

    def tilt(self, inputs: Tensor) -> Tensor:
        return 2 * (inputs * self.form.rsqrt() / 2).asinh()

    def mean(self, inputs: Tensor) -> Tensor:
        return self.form * self.tilt(inputs).exp()

    def contributions(self, inputs: Tensor) -> Tensor:
        return self.form * _relative_entropy(self.tilt(inputs))

    def cumulant(self, tilt: Tensor) -> Tensor:
        return (self.form * tilt.expm1()).sum(-1)

    def draw(self, tilt: Tensor, eps: float, generator: torch.Generator) -> Tensor:
        return eps * poisson(self.form * tilt.exp() / eps, generator)

    def from_normals(self, normals: Tensor, eps: float) -> Tensor:
        return self._scaled_quantile(quantiles.poisson, normals, eps)


class Bernoulli(Family):
    """`Λ = log(1 − p + p exp η)`, with `form` the logit of p."""

    is_discrete = True

    def tilt(self, inputs: Tensor) -> Tensor:
        return 2 * (inputs * (self.form / 2).cosh()).asinh()

    def mean(self, inputs: Tensor) -> Tensor:
        return (self.form + self.tilt(inputs)).sigmoid()

    def contributions(self, inputs: Tensor) -> Tensor:
        tilt, p, q = self.tilt(inputs), self.form.sigmoid(), (-self.form).sigmoid()
        return p * _relative_entropy(-_log_mean(-tilt, q, p)) + q * _relative_entropy(-_log_mean(tilt, p, q))

    def cumulant(self, tilt: Tensor) -> Tensor:
        return (logsigmoid(-self.form.to(tilt)) - logsigmoid(-self.form - tilt)).sum(-1)

    def require_family(self, eps: float) -> None:
        require_unit_noise(eps, "a Bernoulli law")

    def draw(self, tilt: Tensor, eps: float, generator: torch.Generator) -> Tensor:
        # On CUDA, torch.bernoulli compares with a float32 uniform, which misses a tiny chance.
        uniforms = torch.rand(tilt.shape, generator=generator, dtype=torch.float64, device=tilt.device)
        return (uniforms < (self.form + tilt).sigmoid()).to(tilt)

    def from_normals(self, normals: Tensor, eps: float) -> Tensor:
        return (torch.special.log_ndtr(-normals) < logsigmoid(self.form)).to(normals)


def _relative_entropy(log_ratio: Tensor) -> Tensor:
    """`r log r − r + 1` for `r = exp(log_ratio)`, with no cancellation near `r = 1`."""
    return log_ratio.square() * log_ratio.exp() * phi_functions(-log_ratio, 2)[2]


def _log_mean(tilt: Tensor, p: Tensor, q: Tensor) -> Tensor:
    """`log(q + p exp η)` for `p + q = 1`, accurate both near `η = 0` and where the sum is small."""
    change = p * tilt.expm1()
    return torch.where(change > -0.5, change.clamp(min=-0.5).log1p(), (q + p * tilt.exp()).log())


def _draw_gamma(concentration: Tensor, generator: torch.Generator) -> Tensor:
    # torch.distributions.Gamma calls the same routine, but only with the global generator.
    return torch._standard_gamma(concentration.contiguous(), generator)
