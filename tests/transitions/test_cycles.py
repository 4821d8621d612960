"""Cycles, forcing and angles, against models whose radius or angle moves by itself."""

import math

import pytest
import torch
from scipy import integrate, optimize, stats

import ldtorch as ld
from ldtorch.equilibria.cycles.limit_sets import settled, stretches

TURN = 2 * math.pi


def rotating(growth):
    """`ṙ = r·growth(r²)` and `θ̇ = 1`, whose quasipotential is `−∫growth(s) ds`."""
    return ld.SDE(lambda x: (growth(x @ x) * x[0] - x[1], growth(x @ x) * x[1] + x[0]))


def forced(amplitude):
    return ld.SDE(lambda t, x: x - x**3 + amplitude * torch.cos(t), time_period=TURN)


HOPF, SUBCRITICAL = rotating(lambda s: 1 - s), rotating(lambda s: s - 1)


@pytest.fixture(scope="module")
def circle():
    return ld.find_cycle(HOPF, [0.8, 0.0])


def test_a_cycle_has_its_period_multipliers_and_shape(circle, tmp_path):
    assert circle.stable and circle.period == pytest.approx(TURN, rel=1e-7)
    assert circle.multipliers.real.tolist() == pytest.approx([1, math.exp(-2 * TURN)], rel=1e-5)
    assert (circle.at(torch.linspace(-3, 9, 50)).norm(dim=1) - 1).abs().max() < 1e-7
    ld.save(circle, tmp_path / "cycle.pt")
    assert torch.equal(ld.load(tmp_path / "cycle.pt").states, circle.states)


def test_an_unstable_orbit_of_lorenz_is_found_from_its_period():
    lorenz = ld.SDE(lambda x: (10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]))
    found = ld.find_cycle(lorenz, [-13.76, -19.58, 27.0], 1.56)
    assert found.index == 1 and found.period == pytest.approx(1.5586522, rel=1e-6)  # Viswanath (2003)
    assert float(found.multipliers.abs().log().sum()) == pytest.approx(-41 / 3 * found.period, rel=1e-5)


def test_a_running_angle_closes_after_a_turn():
    found = ld.find_cycle(ld.SDE(lambda x: 2 - x.sin(), wrap={0: TURN}), [0.0])
    assert found.period == pytest.approx(TURN / math.sqrt(3), rel=1e-7)
    assert float(found.states[-1] - found.states[0]) == pytest.approx(TURN)


def test_a_guess_that_finds_no_cycle_says_what_became_of_it(monkeypatch):
    monkeypatch.setattr("ldtorch.equilibria.cycles.limit_sets._MOST_STEPS", 320)
    with pytest.raises(ld.ConvergenceError, match="settles on a fixed point"):
        ld.find_cycle(SUBCRITICAL, [0.3, 0.0])
    lorenz = ld.SDE(lambda x: (10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]))
    with pytest.raises(ld.ConvergenceError, match="chaotic"):
        ld.find_cycle(lorenz, [5.0, 5.0, 20.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ld.find_cycle(ld.SDE(lambda t, x: t.cos() - x, time_period=6), [0.0]), "does not have time_period=6"),
        (lambda: ld.find_cycle(ld.SDE(lambda t, x: t.cos() - x), [0.0]), "time_period"),
        (lambda: ld.find_cycle(forced(0.3), [1.0], 9.0), "no multiple"),
        (lambda: ld.find_cycle(ld.SDE(lambda x: -x.sin(), wrap={0: math.pi}), [0.0]), "angle of period"),
        (lambda: ld.find_cycle(ld.SDE(lambda x: -x.sin(), wrap={1: TURN}), [0.0]), "coordinate 1"),
        (lambda: ld.find_cycle(ld.SDE(lambda x: -x), torch.ones(65)), "limited to 64"),
        (lambda: ld.SDE(lambda x: -x, calculus="ito "), "calculus"),
        (lambda: ld.find_transition(ld.SDE(lambda x: -x), [0.0], [1.0], eps=0.1), "finite horizon"),
        (lambda: ld.find_transition(ld.SDE(lambda x: -x, torch.cosh), [0.0], [1.0], horizon=1, eps=0.1), "constant"),
        (lambda: ld.find_transition(ld.SDE(lambda x: -x, [0, 1]), [0, 0], [0, 1], horizon=1, eps=0.1), "invertible"),
        (lambda: ld.estimate(ld.Problem(forced(0.3), lambda x: x[0], [1.0], math.inf), above=2), "finite one"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises(ld.InputError, match=message):
        call()


def test_the_quasipotential_of_a_cycle_and_its_gradients(circle):
    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    points = torch.tensor([[0.5, 0], [0, 1], [1, 1]], dtype=torch.float64, requires_grad=True)
    values, exact = (
        ld.quasipotential(rotating(lambda s: rate * (1 - s)), circle, points),
        rate * (1 - points.square().sum(1)) ** 2 / 2,
    )
    torch.testing.assert_close(values, exact, rtol=1e-6, atol=1e-9)
    found, wanted = (torch.autograd.grad(each.sum(), [rate, points]) for each in (values, exact))
    torch.testing.assert_close(found, wanted, rtol=1e-3, atol=1e-3)


def test_an_unstable_cycle_is_found_as_the_barrier():
    model = ld.SDE(lambda x: (x[1], -x[0] - (1 - x[0] ** 2) * x[1]), noise=[0.0, 1.0])
    found = ld.find_transition(model, [0.0, 0.0], [2.5, 0.0])
    assert float(found.action) == pytest.approx(1.332413, abs=2e-6)  # by shooting with Hamilton's equations
    assert [cycle.index for cycle in found.cycles] == [1] and (found.times.diff() > 0).all()
    torch.testing.assert_close(found.path[-1], found.path.new_tensor([2.5, 0.0]))
    assert len(ld.plot.transition(found, model).lines) > 1


def test_the_graph_of_a_shaken_double_well_has_its_barriers():
    def drift(t, x):
        y = x - 0.4 * t.sin()
        return (1 - y**2) * (y - 0.2) + 0.4 * t.cos()

    graph = ld.transition_graph(ld.SDE(drift, time_period=TURN), [[-1.0], [1.0]], rtol=1e-4)
    exact = [-2 * integrate.quad(lambda y: (1 - y**2) * (y - 0.2), well, 0.2)[0] for well in (-1, 1)]
    assert [float(graph.barriers[0, 1]), float(graph.barriers[1, 0])] == pytest.approx(exact, rel=1e-4)
    assert ld.plot.transition(graph.transitions[0, 1]).get_xlabel() == "time"


def test_the_wait_under_forcing_agrees_with_fokker_planck():
    found = ld.transition_time(forced(0.3), [-1.0], [1.0], eps=0.05, starts=2)
    assert float(found.action) == pytest.approx(0.22985, abs=1e-5)
    assert float(found.value) == pytest.approx(2420, rel=0.05)


@pytest.mark.long
def test_under_weak_forcing_the_rate_gains_a_bessel_factor():
    # The barrier swings by the forcing's amplitude times the transform of the unforced path's momentum.
    amplitude, eps = 0.01, torch.tensor([0.02, 0.01], dtype=torch.float64)
    momentum = lambda t: 2 * math.exp(2 * t) / (1 + math.exp(2 * t)) ** 1.5  # noqa: E731
    swing = math.hypot(*(integrate.quad(momentum, -30, 30, weight=wave, wvar=1)[0] for wave in ("cos", "sin")))
    exact = math.pi * math.sqrt(2) * (0.5 / eps).exp() / torch.special.i0(amplitude * swing / eps)
    torch.testing.assert_close(
        ld.transition_time(forced(amplitude), [-1.0], [1.0], eps=eps, starts=1).value, exact, rtol=0.01, atol=0
    )


@pytest.mark.long
def test_the_exit_from_a_focus_over_a_round_cycle():
    found, eps = ld.exit_time(SUBCRITICAL, [0.0, 0.0], lambda x: x @ x - 1, eps=0.05, rtol=1e-4), 0.05
    assert float(found.value) == pytest.approx(math.sqrt(math.pi * eps / 2) * math.exp(0.5 / eps) / 2, rel=5e-3)


def test_the_stationary_tail_and_the_exit_of_a_forced_linear_model():
    model, eps = ld.SDE(lambda t, x: 4 * (0.3 * (8 * t).cos() - x), time_period=TURN / 8), 0.2
    mean = 0.3 / math.sqrt(5) * torch.linspace(0, TURN, 401, dtype=torch.float64)[1:].cos()
    problem, variance = ld.Problem(model, lambda x: x[0], [0.0], math.inf), eps / 8
    tail = ld.tail_probability(problem, above=1, eps=eps, rtol=1e-4)
    assert float(tail.value) == pytest.approx(float(torch.special.ndtr((mean - 1) / variance**0.5).mean()), rel=2e-3)
    for found in (tail, ld.find_instanton(problem, above=1, rtol=1e-4, starts=1)):
        assert float(found.action) == pytest.approx(4 * (1 - float(mean.max())) ** 2, rel=2e-4)


def test_the_sampled_wait_under_forcing():
    found = ld.sample_exit_time(forced(0.3), [-0.87], lambda x: x[0] - 0.8, eps=0.05, samples=1024, steps=8, seed=0)
    assert abs(float(found.value) - 2420) < 3 * float(found.std_error) < 800


def test_both_ways_round_a_ring_are_summed_once():
    ring = ld.SDE(lambda x: -torch.sin(2 * x), wrap={0: TURN})
    assert len(ld.find_fixed_points(ring, bounds=[(-7, 7)])) == 4
    for end in (math.pi, -3 * math.pi):
        assert float(ld.transition_time(ring, [0.0], [end], eps=0.2).value) == pytest.approx(
            math.pi / 2 * math.exp(10), rel=1e-4
        )
    tilted = ld.SDE(lambda x: -0.3 - x.sin(), wrap={0: TURN})
    well = -math.asin(0.3)
    found = ld.find_transition(tilted, [well], [3.0])
    assert float(found.path[-1]) == pytest.approx(3 - TURN)
    assert float(found.action) == pytest.approx(4 * (math.cos(well) - 0.3 * math.acos(0.3)), rel=1e-5)


def test_the_wait_for_a_phase_slip_is_for_the_first_either_way():
    # Four climbs on average take a walk two wells away, and each is over one of two saddles.
    ring = ld.SDE(lambda x: -torch.sin(2 * x), wrap={0: TURN})
    wait = ld.transition_time(ring, [0.0], [TURN], eps=0.2, starts=1)
    assert float(wait.value) == pytest.approx(4 * math.pi / 2 * math.exp(10), rel=1e-3)
    tilted, well = ld.SDE(lambda x: 0.4 - x.sin(), wrap={0: TURN}), math.asin(0.4)
    for turns in (-1, 3):
        with pytest.warns(ld.AccuracyWarning, match="first phase slip"):
            ld.transition_time(tilted, [well], [well + turns * TURN], eps=0.15, starts=1)


def test_the_wait_to_climb_an_endless_washboard_is_doubted():
    well = math.asin(0.4)
    with pytest.warns(ld.AccuracyWarning, match="endless"):
        ld.transition_time(ld.SDE(lambda x: 0.4 - x.sin()), [well], [well - TURN], eps=0.15, starts=1)


def test_a_cycle_reaches_the_origin_at_its_centre():
    model = rotating(lambda s: -(s - 1) * (s - 4) / 4)
    found = ld.find_transition(model, ld.find_cycle(model, [2.1, 0.0]), [0.0, 0.0], rtol=1e-3, starts=1)
    assert float(found.action) == pytest.approx(9 / 8, rel=1e-3)


def test_a_forced_flow_from_beside_zero_keeps_to_its_basin():
    def drift(t, x):  # a double well in a shaken frame
        y = x - 0.25 * torch.sin(2 * t)
        return y - y**3 + 0.5 * torch.cos(2 * t)

    for side in (-1, 1):
        system = ld.SDE(drift, time_period=math.pi).bind([side * 2e-4])
        limit, _ = settled(system, stretches(system, system.start.new_zeros(()), system.start))
        assert float(limit.found.state) == pytest.approx(side, abs=1e-5)


def test_stratonovich_noise_takes_the_noiseless_fixed_point_as_its_start():
    model, eps = ld.SDE(lambda x: 1 - x, lambda x: x, calculus="stratonovich"), 0.05
    tail = ld.tail_probability(ld.Problem(model, lambda x: x[0], [1.0], math.inf), above=2.5, eps=eps, starts=1)
    assert float(tail.value) == pytest.approx(stats.invgamma(2 / eps, scale=2 / eps).sf(2.5), rel=0.05)
    # By the change of variable y = asinh(x), this is a double well with additive noise.
    wells = ld.SDE(
        lambda x: (x.asinh() - x.asinh() ** 3) * (1 + x**2).sqrt(), lambda x: (1 + x**2).sqrt(), calculus="stratonovich"
    )
    wait = ld.transition_time(wells, [-math.sinh(1)], [math.sinh(1)], eps=eps, starts=1)
    assert float(wait.value) == pytest.approx(math.pi * 2**0.5 * math.exp(0.5 / eps), rel=0.05)


def test_stratonovich_noise_obeys_the_chain_rule():
    model = ld.SDE(lambda x: 0 * x, lambda x: x, calculus="stratonovich")
    logs = ld.simulate(model, [1.0, 2.0], 1.0, eps=0.5, samples=4000, steps=40, times=[1.0], seed=0).states[-1].log()
    assert logs.mean(0).tolist() == pytest.approx([0, math.log(2)], abs=0.04)  # Itô's would be 0.25 lower


def test_the_onsager_machlup_action_matches_a_direct_minimisation():
    def least(steps, eps=0.3):
        def action(inner):
            path = torch.cat([inner.new_tensor([-1]), inner.requires_grad_(), inner.new_tensor([1])])
            x, dt = (path[1:] + path[:-1]) / 2, 4 / steps
            total = dt * ((path.diff() / dt - x + x**3) ** 2 / 2 + eps / 2 * (1 - 3 * x**2)).sum()
            return total.item(), torch.autograd.grad(total, inner)[0].numpy()

        # The path that crosses at half time is stationary too, but no minimum.
        guess = 2 * torch.linspace(0, 1, steps + 1, dtype=torch.float64)[1:-1] ** 3 - 1
        return optimize.minimize(lambda x: action(torch.tensor(x)), guess, jac=True, tol=1e-9).fun

    eps, exact = 0.3, (4 * least(100) - least(50)) / 3
    found = ld.find_transition(ld.SDE(lambda x: x - x**3), [-1.0], [1.0], horizon=4, eps=eps)
    assert float(found.action) == pytest.approx(exact, rel=1e-5)  # the extrapolation leaves dt⁴


def test_an_onsager_machlup_action_may_be_negative_and_has_a_gradient():
    k = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    found = ld.find_transition(ld.SDE(lambda x: -k * x, 0.5), [0.0], [0.2], horizon=3, eps=0.4).action
    exact = k * 0.16 / (1 - (-6 * k).exp()) - 0.6 * k
    torch.testing.assert_close(
        (found, *torch.autograd.grad(found, k)), (exact, *torch.autograd.grad(exact, k)), rtol=1e-5, atol=0
    )
