import functools
import math

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats
from torch.distributions import Exponential, Normal, Poisson

import ldtorch as ld

OU = ld.SDE(lambda x: -x)
BROWNIAN = ld.SDE(lambda x: 0 * x)
GEOMETRIC = ld.Problem(ld.SDE(lambda x: 0 * x, lambda x: x), lambda x: x[0], [1.0], 1.0)
OU_VARIANCE = (1 - math.exp(-2)) / 2
PUBLISHED = ld.Problem(
    ld.SDE(lambda x: (-x[0] - x[0] * x[1], -4 * x[1] + x[0] ** 2), [1.0, 0.5]), lambda x: x[0] + 2 * x[1], [0, 0], 1.0
)
NORMALS = ld.RandomParameters(Normal(torch.zeros(2, dtype=torch.float64), 1.0))


def first(x):
    return x[0]


@pytest.mark.parametrize(
    ("problem", "variance"),
    [
        (ld.Problem(OU, first, [0.0], 1.0), OU_VARIANCE),
        (ld.Problem(OU, first, [0.0], math.inf), 0.5),
        (ld.Problem(BROWNIAN, ld.TimeIntegral(first), [0.0], 1.0), 1 / 3),
        (ld.Problem(ld.SDE(lambda x: 0 * x, lambda t, x: t + 0 * x), first, [0.0], 1.0), 1 / 3),
        (ld.Problem(OU, first, Normal(torch.zeros(1, dtype=torch.float64), 2.0), 1.0), OU_VARIANCE + 4 / math.e**2),
    ],
)
def test_linear_models_are_exact(problem, variance):
    tail = ld.tail_probability(problem, below=-1.0, eps=0.1)
    assert tail.prefactor == pytest.approx(variance**0.5, rel=1e-6)
    assert abs(tail.log_value - stats.norm.logcdf(-1 / math.sqrt(0.1 * variance))) <= tail.log_error < 1e-4


def test_geometric_brownian_motion_through_the_blow_up_of_the_riccati_equation():
    levels = np.array([2, math.e, math.e**2])  # Q blows up never, at the end, and halfway
    tail = ld.tail_probability(GEOMETRIC, above=levels, eps=0.1)
    assert tail.prefactor.numpy() == pytest.approx(1 / (levels**0.5 * np.log(levels)), rel=1e-5)


def test_the_error_of_the_expansion_is_proportional_to_eps():
    eps = np.array([0.04, 0.02, 0.01])
    errors = ld.tail_probability(GEOMETRIC, above=3, eps=eps).log_value.numpy()
    errors -= stats.norm.logcdf(-(math.log(3) + eps / 2) / eps**0.5)
    assert errors[:-1] / errors[1:] == pytest.approx([2, 2], rel=0.05)


def test_the_determinant_route_holds_the_ito_term():
    tail = ld.tail_probability(GEOMETRIC, above=5, eps=0.1, method="determinant", starts=1)
    assert abs(math.log(tail.prefactor * 5**0.5 * math.log(5))) < tail.log_error < 0.01


@functools.cache
def published_determinant():
    """By shooting, and the Riccati equation written out by hand."""

    def equations(t, z):
        (x, y, p, q), Q = z[:4], z[4:8].reshape(2, 2)
        J, a, W = np.array([[-1 - y, -x], [2 * x, -4]]), np.diag([1, 0.25]), np.array([[2 * q, -p], [-p, 0]])
        riccati = a + J @ Q + Q @ J.T + Q @ W @ Q
        return [
            -x - x * y + p,
            -4 * y + x * x + q / 4,
            *(-J.T @ z[2:4]),
            *riccati.ravel(),
            np.trace(W @ Q),
            p * p + q * q / 4,
        ]

    def end(momentum):
        return integrate.solve_ivp(equations, (0, 1), [0, 0, *momentum, *[0] * 6], rtol=1e-11, atol=1e-13).y[:, -1]

    def miss(momentum):
        x, y, p, q = end(momentum)[:4]
        return x + 2 * y - 3, q - 2 * p

    last = end(optimize.fsolve(miss, [2.0, -0.5], xtol=1e-12))
    normal = np.array([1, 2])
    return last[2] ** 2 * (normal @ last[4:8].reshape(2, 2) @ normal) / (last[9] * math.exp(last[8]))


@pytest.mark.parametrize("method", ["riccati", ld.Determinant(rtol=1e-4)])
def test_the_published_example_by_both_routes(method):
    tail = ld.tail_probability(PUBLISHED, above=3, eps=0.5, method=method, starts=1)
    assert tail.action == pytest.approx(4.61038, abs=5e-6)
    assert tail.prefactor == pytest.approx(0.3230, abs=5e-5)
    assert tail.determinant == pytest.approx(published_determinant(), rel=1e-5)
    assert tail.determinant == pytest.approx(1.0397, rel=3e-4)  # the paper's is a product of leading eigenvalues


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_sir_has_its_continuous_time_prefactor(dtype):
    problem = ld.Problem(ld.examples.sir(), lambda x: x[1], torch.tensor([0.375, 0.175], dtype=dtype), 100.0)
    tail = ld.tail_probability(problem, above=0.2, eps=0.1)
    assert tail.value.dtype == dtype
    assert tail.prefactor == pytest.approx(0.842385, rel=2e-6 if dtype == torch.float64 else 1e-3)


def test_units_change_nothing():
    model = ld.SDE(lambda x: (-x[0] - 1e6 * x[0] * x[1], -4 * x[1] + 1e-18 * x[0] ** 2), [1e6, 0.5e-6])
    problem = ld.Problem(model, lambda x: x[0] / 1e6 + 2e6 * x[1], [0, 0], 1.0)
    assert ld.tail_probability(problem, above=3, starts=1).prefactor == pytest.approx(0.3230, abs=5e-5)


def test_an_ito_integral_differs_from_a_stratonovich_one():
    # ∫W dW = (W² − εT)/2, which passes 1 on both sides of W.
    tail = ld.tail_probability(ld.Problem(BROWNIAN, ld.NoiseIntegral(lambda x: x), [0.0], 1.0), above=1, eps=0.1)
    assert tail.prefactor == pytest.approx(2 * math.exp(-0.5) / 2**0.5, rel=1e-5)


@pytest.mark.long
def test_the_stationary_law_holds_modes_that_the_instanton_leaves_alone():
    # The slow y, of variance 5, tilts the law of x by E exp(λ·0.03∫e^{-s} y² ds).
    problem = ld.Problem(ld.SDE(lambda x: (-x[0] + 0.03 * x[1] ** 2, -0.1 * x[1])), first, [0, 0], math.inf)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    roots, ages = (weights / 2) ** 0.5, -np.log((nodes + 1) / 2)
    kernel = roots[:, None] * 5 * np.exp(-0.1 * np.abs(ages[:, None] - ages)) * roots
    expected = 2**0.5 / np.linalg.det(np.eye(400) - 2 * 0.03 * kernel) ** 0.5
    for method, rel in (("riccati", 1e-5), ("determinant", 1e-3)):
        tail = ld.tail_probability(problem, above=0.5, eps=0.01, method=method, starts=1)
        assert tail.prefactor == pytest.approx(expected, rel=rel)


def test_poisson_tail_on_and_off_its_lattice():
    problem = ld.Problem(ld.ReactionNetwork([[1]], lambda x: 1 + 0 * x), first, [0.0], 1.0)
    tail = ld.tail_probability(problem, above=[2.0, 2.0003], eps=0.001)
    assert tail.prefactor[0] == pytest.approx(1 / (2**0.5 * (1 - 1 / 2)), rel=1e-5)
    assert tail.log_value.numpy() == pytest.approx(stats.poisson.logsf([1999, 2000], 1000), abs=2e-3)


def test_a_lattice_of_double_steps_with_a_start_between_counts():
    problem = ld.Problem(ld.ReactionNetwork([[2]], lambda x: 1 + 0 * x), first, [0.0012], 1.0)
    tail = ld.tail_probability(problem, below=1.0, eps=0.001, starts=1)
    assert tail.log_value == pytest.approx(stats.poisson.logcdf(499, 1000), abs=5e-3)


def test_reliability_problems():
    curved = ld.Problem(NORMALS, lambda x: 2.5 - (x[0] + x[1]) / 2**0.5 + 0.1 * (x[0] - x[1]) ** 2)
    assert ld.tail_probability(curved, below=0).value == pytest.approx(4.3909e-3, abs=5e-8)
    product = ld.tail_probability(ld.Problem(NORMALS, lambda x: 3 - x[0] * x[1]), below=0)
    assert len(product.instantons) == 2
    assert product.value == pytest.approx(2 * stats.norm.sf(6**0.5) / 2**0.5, rel=1e-5)


@pytest.mark.parametrize("count", [20, 400])
def test_a_sum_of_exponentials_has_the_prefactor_of_bahadur_and_rao(count):
    model = ld.RandomParameters(Exponential(torch.ones(count, dtype=torch.float64)))
    tail = ld.tail_probability(ld.Problem(model, torch.sum), above=2 * count, starts=1)
    assert abs(math.log(tail.prefactor * count**0.5)) <= tail.log_error < 0.02


def test_a_maximum_over_time_of_a_random_start_moves_its_moment():
    # The greatest position of a harmonic oscillator is the radius in its phase plane.
    law = Normal(torch.zeros(2, dtype=torch.float64), torch.tensor([0.5, 1.0], dtype=torch.float64))
    model = ld.RandomParameters(law, lambda x, theta: (x[1], -x[0]))
    tail = ld.tail_probability(ld.Problem(model, ld.TimeMaximum(first), lambda theta: theta, 3.0), above=4, starts=1)
    assert tail.value == pytest.approx(stats.norm.sf(4) / math.sqrt(1 - 0.25), rel=1e-4)


@pytest.mark.parametrize(
    ("observable", "level", "count", "prefactor"),
    [
        (lambda x: x[0] ** 4 + x[1] ** 4, 1.0, 4, 4 * OU_VARIANCE**0.5),
        (lambda x: x.max(), 1.0, 2, 2 * OU_VARIANCE**0.5),
        (lambda x: x[0] + x[1] ** 2, 1.5, 2, 2 * OU_VARIANCE**0.5),
    ],
)
def test_equal_instantons_add(observable, level, count, prefactor):
    tail = ld.tail_probability(ld.Problem(OU, observable, [0, 0], 1.0), above=level, eps=0.05)
    assert len(tail.instantons) == count
    assert tail.prefactor == pytest.approx(prefactor, rel=1e-5)


def test_thresholds_and_noise_levels_broadcast():
    levels, eps = np.array([1, 2, 1.5]), np.array([[0.1], [1e-4]])
    tail = ld.tail_probability(ld.Problem(OU, first, [0], 1), above=levels, eps=eps)
    assert tail.log_value.numpy() == pytest.approx(stats.norm.logsf(levels / (eps * OU_VARIANCE) ** 0.5), rel=1e-6)
    assert [float(found[0].value) for found in tail.instantons] == pytest.approx(levels)
    assert not tail.value[1].any()


def test_the_maximum_of_brownian_motion_has_twice_the_tail():
    problem = ld.Problem(BROWNIAN, ld.TimeMaximum(first), [0.0], 1.0)
    tail = ld.tail_probability(problem, above=1, eps=[0.02, 0.2], starts=1)
    assert tail.value.numpy() == pytest.approx(2 * stats.norm.sf(np.array([0.02, 0.2]) ** -0.5), rel=1e-4)


def test_a_smooth_extreme_follows_rices_formula():
    problem = ld.Problem(ld.SDE(lambda x: (x[1], -x[0] - x[1]), [0, 1]), ld.TimeMinimum(first), [0, 0], 12.0)

    def lyapunov(t, z):
        xx, xv, vv, _ = z
        if xx < 1e-3:
            return 2 * xv, vv - xx - xv, 1 - 2 * xv - 2 * vv, 0
        mean, spread = xv / xx, math.sqrt(0.1 * (vv - xv**2 / xx))
        speed = mean * stats.norm.cdf(mean / spread) + spread * stats.norm.pdf(mean / spread)
        return 2 * xv, vv - xx - xv, 1 - 2 * xv - 2 * vv, 1e4 * speed * stats.norm.pdf(1, 0, math.sqrt(0.1 * xx))

    crossings = integrate.solve_ivp(lyapunov, (0, 12), [0] * 4, rtol=1e-6, atol=1e-9).y[3, -1] / 1e4
    tail = ld.tail_probability(problem, below=-1, eps=0.1, starts=1)
    assert abs(tail.log_value - math.log(crossings)) < tail.log_error < 5e-3


def sde_case(p):
    model = ld.SDE(lambda x: (-p[0] * x[0] - x[0] * x[1], -4 * x[1] + x[0] ** 2), lambda x: 0.7 + p[1] * x**2)
    return ld.Problem(model, lambda x: x[0] + x[1] ** 2, [p[2], 0.0], 1.0), 1.5 + p[3], 0.2


def stationary_case(p):
    model = ld.SDE(lambda x: (1e-3 * p[1] - p[0] * x[0] - x[0] * x[1], -2 * x[1] + x[0] ** 2), 1 + p[2])
    return ld.Problem(model, first, [0.0, 0.0], math.inf), 1 + p[3], 0.2


def network_case(p):
    model = ld.ReactionNetwork([[1], [-1]], lambda x: (p[0] + p[1] * x, (1 + p[2] + p[3]) * x * x))
    return ld.Problem(model, first, [1.0], 1.0), 2.0, 0.1


def parameters_case(p):
    law = torch.distributions.Gamma(3 + p[:2], 1 + p[2])
    return ld.Problem(ld.RandomParameters(law), lambda x: x[0] * x[1]), 40 + p[3], 1.0


@pytest.mark.parametrize("case", [sde_case, stationary_case, network_case, parameters_case])
def test_gradients_match_finite_differences(case):
    def log_value(p):
        problem, level, eps = case(p)
        return ld.tail_probability(problem, above=level, eps=eps, starts=1).log_value

    point = torch.tensor([1.0, 0.1, 0.1, 0.2], dtype=torch.float64, requires_grad=True)
    direction = torch.tensor([1.0, -0.7, 0.4, 0.9], dtype=torch.float64)
    (gradient,) = torch.autograd.grad(log_value(point), point)
    with torch.no_grad():
        difference = (log_value(point + 1e-4 * direction) - log_value(point - 1e-4 * direction)) / 2e-4
    assert gradient @ direction == pytest.approx(float(difference), rel=1e-5)


def test_a_gradient_that_is_not_whole_raises():
    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    problem = ld.Problem(ld.SDE(lambda x: -rate * x), first, [0.0], 1.0)
    tail = ld.tail_probability(problem, above=1, eps=0.1, method="determinant", starts=1)
    with pytest.raises(RuntimeError, match="no gradient of its prefactor"):
        tail.log_value.backward()
    log_value = ld.tail_probability(problem, above=1, eps=0.1, starts=1).log_value
    (gradient,) = torch.autograd.grad(log_value, rate, create_graph=True)
    with pytest.raises(RuntimeError, match="Only first derivatives"):
        gradient.backward()


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (ld.Problem(OU, first, [2.0], 0.1), {}, "not rare"),
        (ld.Problem(NORMALS, lambda x: x @ x / 9), {"starts": 1}, "zero mode"),
        (ld.Problem(OU, lambda x: x @ x, [0, 0], 1.0), {"starts": 1}, "zero mode"),
        (ld.Problem(NORMALS, lambda x: x[0] / 3 - x[1].abs() / 10), {}, "corner|kink"),
        (ld.Problem(ld.SDE(lambda x: -x - (x - 0.5).relu()), first, [0], 1), {"rtol": 1e-3}, "two derivatives"),
        (ld.Problem(OU, ld.TimeMinimum(first), [2.0], 1.0), {}, "stretch of time"),
        (ld.Problem(ld.RandomParameters(Poisson(torch.ones(2))), torch.mean), {}, "discrete law"),
        (ld.Problem(ld.examples.sis(), lambda x: 1 - x[0], [0.5], 2.0), {}, "extinction"),
    ],
)
def test_what_has_no_expansion_points_to_sampling(problem, options, cause):
    with pytest.raises((ld.InputError, ld.ConvergenceError), match=f"(?s)({cause}).*ld.estimate"):
        ld.tail_probability(problem, above=1, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "exactly one"),
        ({"above": 1, "eps": 0}, "eps must be positive"),
        ({"above": math.nan}, "NaN"),
        ({"above": [1, 2, 3], "eps": [0.1, 0.2]}, "do not broadcast"),
        ({"above": 1, "method": "exact"}, "method must be"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ld.InputError, match=cause):
        ld.tail_probability(ld.Problem(OU, first, [0.0], 1.0), **options)


@pytest.mark.parametrize(
    ("observable", "level", "cause"),
    [(lambda x: x[0] ** 2, 1e-3, "not rare"), (lambda x: x[0] + 0.165 * x[1] ** 2, 3, "nearly degenerate")],
)
def test_a_poor_expansion_warns_and_stays_a_probability(observable, level, cause):
    with pytest.warns(ld.AccuracyWarning, match=f"{cause}.*ld.estimate"):
        tail = ld.tail_probability(ld.Problem(NORMALS, observable), above=level)
    assert 0 < tail.value <= 1


@pytest.mark.parametrize("method", ["riccati", "determinant"])
def test_the_call_follows_its_device_and_resumes(method, tmp_path):
    problem, figures = ld.Problem(OU, first, torch.zeros(1, dtype=torch.float64), 1.0), []
    options = {"above": 1, "eps": 0.1, "method": method, "checkpoint": tmp_path / "run", "callback": figures.append}
    with torch.device("meta"), torch.inference_mode():
        tail, resumed = (ld.tail_probability(problem, **options) for _ in range(2))
    ld.save(tail, tmp_path / "tail.pt")
    assert ld.load(tmp_path / "tail.pt").prefactor == pytest.approx(OU_VARIANCE**0.5, rel=1e-5)
    assert resumed.log_value == pytest.approx(float(tail.log_value), rel=1e-9)
    assert figures


def normals(count, observable):
    law = torch.distributions.Normal(torch.zeros(count, dtype=torch.float64), 1)
    return ld.Problem(ld.RandomParameters(law), observable)


def test_every_one_of_many_equal_ways_to_fail_is_found():
    tail = ld.tail_probability(normals(10, lambda x: x.abs().max()), above=4.0)
    assert tail.value.item() == pytest.approx(10 * math.erfc(4 / math.sqrt(2)), rel=1e-5)


def test_instantons_that_share_their_paths_are_not_added_in_silence():
    with pytest.warns(ld.AccuracyWarning, match="counted twice"):
        ld.tail_probability(normals(2, lambda x: x[0] + 0.2 * x[1].abs()), above=2.5)


def test_many_curvatures_on_a_near_boundary_warn():
    """The formula gives 3.6 times the gamma law's tail here."""
    law = torch.distributions.Exponential(torch.ones(20, dtype=torch.float64))
    with pytest.warns(ld.AccuracyWarning, match="too curved"):
        ld.tail_probability(ld.Problem(ld.RandomParameters(law, rate="normal"), torch.sum), below=8.951)


@pytest.mark.parametrize("in_drift", [True, False])
def test_an_adjoint_that_cannot_be_differentiated_again_is_refused(in_drift):
    def once(x):
        return x.detach().sinh() + x.detach().cosh() * (x - x.detach())

    model, observable = (ld.SDE(lambda x: -once(x)), first) if in_drift else (OU, lambda x: once(x)[0])
    with pytest.raises(ld.InputError, match="not the slope of the first"):
        ld.tail_probability(ld.Problem(model, observable, [0.0], 1.0), above=1.5, eps=0.1, starts=1, rtol=1e-3)


@pytest.mark.parametrize("method", ["riccati", "determinant"])
def test_a_missing_second_derivative_is_named_whatever_its_error_says(method):
    class Once(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda slope: slope.clone())
        setup_context = staticmethod(lambda *_: None)

        @staticmethod
        def backward(ctx, cotangent):
            raise RuntimeError("no such kernel")

    class Start(Once):
        backward = staticmethod(lambda ctx, cotangent: Once.apply(cotangent))

    model = ld.RandomParameters(Normal(torch.zeros(2, dtype=torch.float64), 1.0), lambda x, theta: -x)
    problem = ld.Problem(model, lambda x: x[0] + x[1], lambda theta: Start.apply(theta.sinh()).sinh(), 1.0)
    with pytest.raises(ld.InputError, match="two derivatives.*no such kernel"):
        ld.tail_probability(problem, above=3, starts=1, method=method)
