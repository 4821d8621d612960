"""Cramér's rates against Legendre transforms, and the map to normals against SciPy's tails."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats
from torch import distributions as D

import ldtorch as ld
from ldtorch.models.laws.reading import read_law


def t(*values):
    return torch.tensor(values if len(values) > 1 else values[0], dtype=torch.float64)


def solve(distribution, target, rate="cramer"):
    problem = ld.Problem(ld.RandomParameters(distribution, rate=rate), lambda theta: theta.sum())
    return ld.find_instanton(problem, target=target)


def legendre(cumulant, bounds, z):
    options = {"xatol": 1e-13}
    return -optimize.minimize_scalar(lambda e: cumulant(e) - e * z, bounds=bounds, options=options).fun


CRAMER = {
    "normal": (D.Normal(t(1), 2), lambda e: e + 2 * e**2, (-9, 9), (-7, 20)),
    "exponential": (D.Exponential(t(2)), lambda e: -math.log(1 - e / 2), (-2e4, 2), (1e-4, 40)),
    "gamma": (D.Gamma(t(0.3), 5), lambda e: -0.3 * math.log(1 - e / 5), (-1e3, 5), (0.001, 3)),
    "uniform": (D.Uniform(t(1), 3), lambda e: 2 * e + math.log(math.sinh(e) / e), (-600, 601), (1.002, 2.1, 2.9)),
    "poisson": (D.Poisson(t(3)), lambda e: 3 * math.expm1(e), (-20, 9), (0.01, 50)),
    "bernoulli": (D.Bernoulli(t(1e-20)), lambda e: math.log1p(1e-20 * math.expm1(e)), (0, 90), (0.01, 0.99)),
    "logits": (
        D.Bernoulli(logits=t(2)),
        lambda e: math.log((1 + math.exp(2 + e)) / (1 + math.exp(2))),
        (-20, 9),
        (0.1,),
    ),
    "laplace": (D.Laplace(t(1), 2), lambda e: e - math.log(1 - 4 * e**2), (-0.5, 0.5), (-30, 2)),
    "reflected": (
        D.TransformedDistribution(D.Gamma(t(2), 1), D.AffineTransform(5.0, -3.0)),
        lambda e: 5 * e - 2 * math.log(1 + 3 * e),
        (-1 / 3, 90),
        (-40, 4),
    ),
    "generated": (ld.GeneratingFunction(lambda e: e.cosh().log()), lambda e: math.log(math.cosh(e)), (-9, 9), (0.95,)),
}


@pytest.mark.parametrize("name", CRAMER)
@pytest.mark.long("bernoulli")
def test_the_action_is_the_legendre_transform_of_the_cumulants(name):
    distribution, cumulant, bounds, targets = CRAMER[name]
    for z in targets:
        instanton = solve(distribution, z)
        assert instanton.action == pytest.approx(legendre(cumulant, bounds, z), rel=1e-7)
        assert instanton.parameters == pytest.approx(z, rel=1e-6)
        assert instanton.contributions == pytest.approx(float(instanton.action), rel=1e-6)


@pytest.mark.parametrize("name", [name for name in CRAMER if name != "generated"])
def test_near_the_mean_the_cost_is_half_the_squared_inputs_even_in_float32(name):
    law, inputs = read_law(CRAMER[name][0], "cramer", torch.empty(0)), torch.tensor([[1e-18], [-1e-18]])
    assert law.cost(inputs) / 1e-36 == pytest.approx([0.5, 0.5], rel=1e-4)


@pytest.mark.parametrize("name", [name for name in CRAMER if name != "generated"])
def test_a_guess_is_read_in_the_users_units(name):
    law, inputs = read_law(CRAMER[name][0], "cramer", t(0)), t(-1.5, 0, 0.7)[:, None]
    assert law.inputs_of(law.parameters(inputs)) == pytest.approx(inputs, abs=1e-6)


def test_a_joint_generating_function_gives_the_normal_rate():
    covariance, c = t([4e12, 1e6], [1e6, 1.0]), t(1e-6, 2)
    law = ld.GeneratingFunction(lambda eta: eta @ covariance @ eta / 2, 2)
    instanton = ld.find_instanton(ld.Problem(ld.RandomParameters(law), lambda theta: c @ theta), target=6)
    assert instanton.action == pytest.approx(18 / 12, rel=1e-9)
    assert instanton.contributions == pytest.approx([0.75, 0.75], rel=1e-6)


def test_the_prefactor_of_the_inputs_is_the_saddle_point_density():
    law, inputs = read_law(D.Laplace(t(0), 1), "cramer", t(0)), t(1.3)[None].requires_grad_()
    tilt, (slope,) = math.tanh(1.3 / 2**0.5), torch.autograd.grad(law.parameters(inputs).sum(), inputs)
    variance = 2 * (1 + tilt**2) / (1 - tilt**2) ** 2
    assert law.log_prefactor(inputs).item() == pytest.approx(math.log(slope.item() / variance**0.5))


class Rayleigh(D.Distribution):
    """A law of the user's own, with nothing but a distribution function."""

    support, arg_constraints = D.constraints.positive, {}

    def cdf(self, value):
        return 1 - (-(value**2) / 2).exp()


class Logistic(D.Distribution):
    support, arg_constraints = D.constraints.real, {}

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale
        super().__init__(loc.shape)

    def cdf(self, value):
        return ((value - self.loc) / self.scale).sigmoid()

    def log_prob(self, value):
        z = ((value - self.loc) / self.scale).abs()
        return -z - 2 * (-z).exp().log1p() - self.scale.log()


MAPPED = [
    (D.Exponential(t(2)), stats.expon(scale=0.5)),
    (D.Gamma(t(0.5), 2), stats.gamma(0.5, scale=0.5)),
    (D.Gamma(t(1e4), 2), stats.gamma(1e4, scale=0.5)),
    (D.Beta(t(2), 300), stats.beta(2, 300)),
    (D.StudentT(t(5), 1, 2), stats.t(5, 1, 2)),
    (D.Cauchy(t(1), 2), stats.cauchy(1, 2)),
    (D.HalfCauchy(t(2)), stats.halfcauchy(0, 2)),
    (D.Gumbel(t(1), 2), stats.gumbel_r(1, 2)),
    (D.Weibull(t(2), 0.5), stats.weibull_min(0.5, scale=2)),
    (D.Pareto(t(2), 3), stats.pareto(3, scale=2)),
    (D.LogNormal(t(0), 2), stats.lognorm(2)),
    (D.Laplace(t(1), 2), stats.laplace(1, 2)),
    (D.Uniform(t(0), 2), stats.uniform(0, 2)),
    (Rayleigh(), stats.rayleigh()),
    (Logistic(t(1e6), t(1e-2)), stats.logistic(1e6, 1e-2)),
]
if hasattr(D, "GeneralizedPareto"):
    MAPPED.append((D.GeneralizedPareto(t(0), t(1), t(0.3)), stats.genpareto(0.3)))


@pytest.mark.parametrize(("distribution", "reference"), MAPPED, ids=lambda law: type(law).__name__)
def test_quantiles_keep_their_digits_out_to_1e_minus_88(distribution, reference):
    v = np.array([-20, -8.5, -2, -0.3, 0.01, 1, 8.5, 20])
    expected = np.where(v < 0, reference.ppf(special.ndtr(v)), reference.isf(special.ndtr(-v)))
    theta = read_law(distribution, "normal", t(0)).parameters(torch.tensor(v)[:, None])[:, 0]
    np.testing.assert_allclose(theta, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("distribution", "z", "tail"),
    [
        (D.HalfNormal(t(2)), 1e-30, special.erf(1e-30 / 8**0.5)),
        (D.FisherSnedecor(t(3), 5), 1e9, stats.f.sf(1e9, 3, 5)),
        (D.InverseGamma(t(3), 2), 1e8, stats.invgamma.sf(1e8, 3, scale=2)),
        (D.Kumaraswamy(t(2), 30), 0.9, 0.19**30),
        (
            D.MixtureSameFamily(D.Categorical(t(0.3, 0.7)), D.Normal(t(-4, 3), t(1, 0.5))),
            -14,
            0.3 * special.ndtr(-10),
        ),
    ],
    ids=lambda law: type(law).__name__,
)
def test_the_normal_rate_is_half_the_squared_score(distribution, z, tail):
    problem = ld.Problem(ld.RandomParameters(distribution, rate="normal"), lambda theta: theta.abs().log())
    instanton = ld.find_instanton(problem, target=math.log(abs(z)), guess=z / 2, starts=1)
    assert instanton.action == pytest.approx(special.ndtri(tail) ** 2 / 2, rel=1e-7)


def test_each_coordinate_has_its_own_table_and_two_derivatives():
    shapes, v = t(0.7, 9, 0.7), t(-3, 0.4, 6).requires_grad_()
    law = read_law(D.Gamma(shapes, 1), "normal", t(0))
    assert law.parameters(v).detach() == pytest.approx(
        stats.gamma.isf(special.ndtr(-v.detach().numpy()), shapes), rel=1e-9
    )
    assert torch.autograd.gradgradcheck(law.parameters, v)


@pytest.mark.parametrize(
    ("distribution", "rate", "message"),
    [
        (D.LogNormal(0.0, 1.0), "cramer", 'heavy tail.*rate="normal"'),
        (D.StudentT(4.0), "cramer", 'heavy tail.*rate="normal"'),
        (D.Weibull(1.0, 0.5), "cramer", "heavy tail"),
        (D.Beta(2.0, 3.0), "cramer", 'not Beta.*rate="normal"'),
        (D.Dirichlet(torch.ones(3)), "normal", "distribution function"),
        (D.Bernoulli(t(0.5, 1)), "cramer", "certain"),
        (D.Normal(0.0, 1.0), "gaussian", "rate must be"),
        ([D.Normal(0.0, 1.0), 3.0], "cramer", "distribution must be"),
        ([], "cramer", "distribution must be"),
        (ld.GeneratingFunction(lambda eta: (eta**2 / 2).exp()), "cramer", "logarithm"),
        (ld.GeneratingFunction(lambda eta: -(eta**2)), "cramer", "positive definite"),
        (ld.GeneratingFunction(lambda eta: eta**2), "normal", "no distribution function"),
    ],
)
def test_an_unsupported_law_is_refused_with_its_cure(distribution, rate, message):
    with pytest.raises(ld.InputError, match=message):
        ld.RandomParameters(distribution, rate=rate)


def test_a_density_that_does_not_match_its_cdf_is_refused():
    class Mismatched(Logistic):
        def log_prob(self, value):
            return -(value**2) / 2

    with pytest.raises(ld.InputError, match="does not integrate"):
        ld.RandomParameters(Mismatched(t(0), t(1)), rate="normal")
