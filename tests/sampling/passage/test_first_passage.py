import math

import pytest
import torch
from scipy import integrate
from scipy.stats import norm

import ldtorch as ld

BROWNIAN, OU, WELL = ld.SDE(lambda x: 0 * x), ld.SDE(lambda x: -x), ld.SDE(lambda x: x - x**3)
DYING = ld.ReactionNetwork([[1], [-1]], lambda x: (x[0], 2 * x[0]))


def first(x):
    return x[0]


def passage(model, start, horizon, avoid=None, steps=None):
    return ld.Problem(model, ld.FirstPassage(first, avoid), start, horizon, steps)


def agrees(result, exact, error):
    return abs(result.value - exact) < 3.5 * result.std_error and result.relative_error < error


def well_committor(start, eps):
    """The chance to get to 1 before −1, from the scale function."""

    def scale(end):
        return integrate.quad(lambda x: math.exp((x**4 / 2 - x**2) / eps), -1, end, epsabs=0)[0]

    return scale(start) / scale(1)


@pytest.mark.parametrize(("method", "error"), [("importance", 0.02), ("cloning", 0.04), ("splitting", 0.2)])
def test_brownian_passage_at_1e_10_and_all_earlier_times(method, error):
    result = ld.estimate(passage(BROWNIAN, [0.0], 1.0), above=6.4, method=method, samples=30_000, starts=1, seed=1)
    assert agrees(result, 2 * norm.sf(6.4), error)
    for time in (0.85, 0.93):
        assert abs(result.cdf(time) - 2 * norm.sf(6.4 / time**0.5)) < 3.5 * result.cdf_error(time)
    assert result.hitting_states.sub(6.4).abs().max() < 1e-3


def test_hitting_times_follow_levys_law_on_a_coarse_grid():
    result = ld.estimate(passage(BROWNIAN, [0.0], 2.0, steps=4), above=1, method="monte_carlo", samples=50_000, seed=0)
    times = torch.tensor([0.2, 0.7, 1.3, 2.0], dtype=torch.float64)
    exact = torch.tensor(2 * norm.sf(times.numpy() ** -0.5))
    assert ((result.cdf(times) - exact).abs() < 3.5 * result.cdf_error(times)).all()
    torch.testing.assert_close(result.cdf_error(times), (exact * (1 - exact) / 50_000).sqrt(), rtol=0.05, atol=0)


@pytest.mark.parametrize(("method", "error"), [("auto", 0.03), ("splitting", 0.2)])
def test_ornstein_uhlenbeck_reaches_its_mean_as_a_brownian_motion_on_another_clock(method, error):
    result = ld.estimate(passage(OU, [-1.0], 1.0), above=0, eps=0.0075, method=method, starts=1, seed=0)
    assert agrees(result, 2 * norm.sf((0.0075 * math.expm1(2) / 2) ** -0.5), error)  # 1.0e-10


@pytest.mark.parametrize(
    ("method", "eps", "samples", "error"), [("monte_carlo", 0.5, 10_000, 0.06), ("auto", 0.022, 60_000, 0.15)]
)
@pytest.mark.long("auto-0.022-60000-0.15")
def test_the_committor_of_a_double_well(method, eps, samples, error):
    problem = passage(WELL, [-0.9], math.inf, lambda x: -1 - x[0], steps=25)
    result = ld.estimate(problem, above=1, eps=eps, method=method, samples=samples, seed=0)
    assert agrees(result, well_committor(-0.9, eps), error)  # 7e-11 at the lesser noise


@pytest.mark.parametrize("avoid", [lambda x: -x[0], lambda x: x[0] < 0, lambda x: ~(x > 0).all() | (x > 9)[0]])
def test_a_barrier_is_watched_between_steps_even_as_a_condition(avoid):
    problem = passage(BROWNIAN, [0.3], math.inf, avoid, steps=50)
    assert agrees(ld.estimate(problem, above=1, method="monte_carlo", samples=40_000, seed=0), 0.3, 0.01)


def test_a_finite_horizon_with_avoid_matches_the_method_of_images():
    result = ld.estimate(passage(BROWNIAN, [0.3], 1.0, lambda x: -x[0]), above=5, starts=1, seed=1)
    assert agrees(result, 2 * (norm.sf(4.7) - norm.sf(5.3)), 0.02)


def test_a_tipping_may_come_later_than_its_instanton():
    """The instanton drifts down from the saddle slowly, so it climbs early. The value is the backward equation's."""
    problem = passage(WELL, [-1.0], 10.0, steps=120)
    ask = {"method": "importance", "scheme": "second_order", "samples": 4000, "starts": 1}
    assert agrees(ld.estimate(problem, above=0.5, eps=0.031, seed=0, **ask), 1.114e-7, 0.08)


def test_a_moving_barrier():
    problem = ld.Problem(BROWNIAN, ld.FirstPassage(lambda t, x: x[0] - t), [0.0], 1.0, steps=20)
    result = ld.estimate(problem, above=3, method="splitting", guide=False, seed=0)
    assert agrees(result, norm.sf(4) + math.exp(-6) * norm.sf(2), 0.15)


def test_a_population_that_dies_out_needs_no_avoid():
    assert agrees(ld.estimate(passage(DYING, [1.0], math.inf), above=10, samples=3000, seed=0), 1 / (2**10 - 1), 0.2)


@pytest.mark.parametrize(
    ("problem", "level", "exact"),
    [
        (passage(BROWNIAN, [0.0], 1.0, steps=25), 4, 2 * norm.sf(4)),
        (passage(ld.SDE(lambda x: 0 * x - 1), [0.5], math.inf, lambda x: -x[0], 5), 4, math.expm1(1) / math.expm1(8)),
    ],
)
@pytest.mark.long("problem1-4-0.0005766127696870056")
def test_splitting_error_bars_are_calibrated(problem, level, exact):
    result = ld.estimate(problem, above=level, method="splitting", samples=1000, repeats=200, guide=False, seed=0)
    values = result.repeat_log_values.exp()
    assert 0.9 <= ((values - exact).abs() < 1.96 * values * result.repeat_relative_errors).double().mean() <= 0.99
    assert agrees(result, exact, 0.03)


def test_an_uncertain_start():
    ensemble = ld.Ensemble([[0.0], [1.0], [5.0]], weights=[6, 3, 0.01])
    result = ld.estimate(passage(BROWNIAN, ensemble, 1.0, steps=20), above=3, method="splitting", seed=0)
    assert agrees(result, (12 * norm.sf(3) + 6 * norm.sf(2) + 0.01) / 9.01, 0.1)

    normal = torch.distributions.Normal(torch.zeros(1, dtype=torch.float64), 1.0)
    exact = integrate.quad(lambda x: norm.pdf(x) * min(1, 2 * norm.sf(6 - x)), -8, 12)[0]
    assert agrees(ld.estimate(passage(BROWNIAN, normal, 1.0), above=6, starts=1, seed=0), exact, 0.02)


def test_the_instanton_tells_when_it_arrives():
    assert ld.find_instanton(passage(ld.SDE(lambda x: 0 * x - 1), [0.0], 5.0), above=2).event_time == pytest.approx(
        2, 1e-3
    )


@pytest.mark.parametrize("horizon", [1.0, math.inf])
@pytest.mark.parametrize("method", ["auto", "monte_carlo", "splitting"])
def test_a_start_past_the_threshold_has_arrived_at_time_zero(method, horizon):
    result = ld.estimate(passage(OU, [2.0], horizon), above=1, method=method, samples=200, seed=0)
    assert (float(result.value), float(result.cdf(0))) == pytest.approx((1, 1), abs=1e-12)
    assert not result.hitting_times.any() and (result.hitting_states == 2).all()


def test_a_start_that_is_to_be_avoided_has_no_chance():
    with pytest.warns(ld.AccuracyWarning, match="exactly 0"):
        result = ld.estimate(passage(OU, [-1.0], math.inf, lambda x: -x[0]), above=1, rtol=0.1, seed=0)
    assert (result.value, result.std_error) == (0, 0)


@pytest.mark.parametrize("method", ["auto", "monte_carlo"])
def test_a_passage_that_never_comes_hits_the_budget(method):
    problem = passage(ld.SDE(lambda x: 0 * x - 1), [0.0], math.inf, steps=10)
    with pytest.raises(ld.ConvergenceError, match="max_steps=200 .* lower bound") as caught:
        ld.estimate(problem, above=1, method=method, max_steps=200, samples=4000, seed=0)
    assert agrees(caught.value.result, math.exp(-2), 0.1) and not caught.value.result.converged


def test_questions_without_an_answer_are_refused():
    with pytest.raises(ld.InputError, match="True or False"):
        ld.estimate(ld.Problem(OU, ld.FirstPassage(lambda x: x[0] > 1), [0.0], 1.0), above=0)
    with pytest.raises(ld.InputError, match="exchange the two"):
        ld.estimate(passage(OU, [0.0], 1.0, lambda x: -1 - x[0]), below=1)
    with pytest.raises(ld.InputError, match="no instanton of its own"):
        ld.find_instanton(passage(OU, [0.0], math.inf), above=1)


@pytest.mark.parametrize("until", [lambda x: x[0].abs() - 1, lambda x: (x[0] >= 1) | (x[0] <= -1)])
def test_stopped_paths_stay_on_the_boundary(until):
    paths = ld.simulate(BROWNIAN, [0.0], math.inf, samples=20_000, steps=40, times=[0.5], until=until, seed=0)
    assert paths.hitting_times.mean() == pytest.approx(1, abs=3.5 * (2 / 3 / 20_000) ** 0.5)
    assert paths.hitting_states.abs().sub(1).abs().max() < 1e-3
    early = paths.hitting_times <= 0.5
    assert torch.equal(paths.states[0, early], paths.hitting_states[early])
    assert paths.states[0, ~early].abs().max() < 1
    assert paths.steps == math.ceil(40 * paths.hitting_times.max())


def test_a_network_stops_at_the_very_event():
    paths = ld.simulate(DYING, [1.0], math.inf, samples=10_000, until=lambda x: x[0] <= 0, seed=0)
    assert abs(paths.hitting_times.mean() - math.log(2)) < 3.5 * paths.hitting_times.std() / 100


def test_until_tells_what_it_cannot_do():
    with pytest.raises(ld.ConvergenceError, match="max_steps=50"):
        ld.simulate(OU, [0.0], math.inf, eps=0.01, steps=10, until=lambda x: x[0] - 5, max_steps=50)
    with pytest.warns(ld.AccuracyWarning, match="time grid only"):
        ld.simulate(OU, [0.0], 1.0, steps=4, until=lambda x: x[0].floor() == 1)
