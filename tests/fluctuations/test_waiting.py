import math

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, sparse, special
from scipy.sparse.linalg import spsolve

import ldtorch as ld

WELL = ld.SDE(lambda x: x - x**3)
OU = ld.SDE(lambda x: -x)


def exact_time(drift, variance, start, low, high, eps, absorbs_below=False):
    """The mean time to reach `high` in one dimension, with a wall or a second exit at `low`."""
    x = np.linspace(low, high, 40001)
    potential = -integrate.cumulative_trapezoid(2 * drift(x) / variance(x), x, initial=0) / eps
    potential -= np.interp(start, x, potential)
    mass = integrate.cumulative_trapezoid(2 * np.exp(-potential) / (eps * variance(x)), x, initial=0)
    times, scale = (integrate.cumulative_trapezoid(np.exp(potential) * m, x, initial=0) for m in (mass, 1))
    share = np.interp(start, x, scale) / scale[-1] if absorbs_below else 1
    return share * times[-1] - np.interp(start, x, times)


def well(x):
    return x - x**3


@pytest.mark.parametrize("variance", [lambda x: 1 + 0 * x, lambda x: 1 + 0.5 * x**2 + 0.3 * x])
def test_one_dimensional_waits_approach_the_exact_integral(variance):
    eps = np.array([0.02, 0.01])
    wait = ld.transition_time(ld.SDE(well, lambda x: variance(x).sqrt()), [-1], [1], eps=eps)
    errors = wait.log_value.numpy() - np.log([exact_time(well, variance, -1, -2, 1, each) for each in eps])
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)
    assert abs(2 * errors[1] - errors[0]) < 1e-3  # what is left at ε = 0


def test_kramers_formula_with_and_without_inertia():
    assert ld.transition_time(WELL, [-1], [1], eps=0.1).value == pytest.approx(2**0.5 * math.pi * math.exp(5), rel=1e-5)
    model = ld.SDE(lambda x: (x[1], x[0] - x[0] ** 3 - x[1]), [0, 2**0.5])
    wait = ld.transition_time(model, [-1, 0], [1, 0], eps=0.05)
    assert abs(math.log(wait.prefactor * 2**0.5 * (5**0.5 - 1) / (4 * math.pi))) < wait.log_error < 1e-3


@pytest.mark.parametrize(("beta", "mu"), [(2.0, 1.0), (0.5, 0.3)])
def test_the_correction_for_a_non_gradient_drift_is_that_of_bouchet_and_reygner(beta, mu):
    def along_the_axis(t, z):
        x, stiffness, _ = z
        decay = mu * (1 + x * x)
        return -well(x), 2 * decay * stiffness - stiffness**2 - 4 * beta * x * well(x), stiffness / 2 - decay

    divergence = integrate.solve_ivp(along_the_axis, (0, 80), [-1 + 1e-8, 4 * mu, 0], rtol=1e-11, atol=1e-14).y[2, -1]
    model = ld.SDE(lambda x: (well(x[0]) - beta * x[0] * x[1] ** 2, -mu * (1 + x[0] ** 2) * x[1]))
    wait = ld.transition_time(model, [-1, 0], [1, 0], eps=0.05)
    assert wait.prefactor == pytest.approx(math.pi * math.exp(divergence), rel=1e-4)


def maier_stein_exit_time(eps, cells=120):
    """The mean time to reach `x = 0` for β = 10, from the backward equation on the half plane `y > 0`."""
    h = 1.8 / cells
    x, y = np.meshgrid(-h * np.arange(cells, 0, -1), h * (np.arange(cells // 2) + 0.5), indexing="ij")

    def generator(count, absorbs):
        first, second = (sparse.diags(d, [-1, 0, 1], (count, count)).tolil() for d in ([-0.5, 0, 0.5], [1.0, -2, 1]))
        first[0, 0], second[0, 0] = -0.5, -1
        if not absorbs:
            first[-1, -1], second[-1, -1] = 0.5, -1
        return first / h, eps / 2 * second / h**2

    (dx, dxx), (dy, dyy) = generator(cells, True), generator(cells // 2, False)
    across, along = sparse.eye(cells // 2), sparse.eye(cells)
    operator = sparse.kron(dxx, across) + sparse.diags((well(x) - 10 * x * y * y).ravel()) @ sparse.kron(dx, across)
    operator += sparse.kron(along, dyy) - sparse.diags(((1 + x * x) * y).ravel()) @ sparse.kron(along, dy)
    return spsolve(operator.tocsc(), -np.ones(x.size)).reshape(x.shape)[np.abs(x[:, 0] + 1).argmin(), 0]


def test_mirror_paths_add_and_the_separatrix_takes_half_the_time():
    model, eps = ld.examples.maier_stein(), 0.025
    wait = ld.transition_time(model, [-1, 0], [1, 0], eps=eps)
    leaving = ld.exit_time(model, [-1, 0], lambda x: x[0], eps=eps)
    coarse, fine = (math.log(maier_stein_exit_time(eps, cells)) for cells in (120, 240))
    assert len(wait.transitions) == 2
    assert leaving.log_value == pytest.approx(fine + (fine - coarse) / 3, abs=eps / 0.34)
    assert wait.value == pytest.approx(2 * float(leaving.value), rel=1e-4)
    assert leaving.exit_point.abs().max() < 1e-6


def test_a_non_gradient_wait_matches_simulation():
    model, eps, options = ld.examples.maier_stein(), 0.085, {"steps": 600, "scheme": "second_order", "seed": 0}
    paths = ld.simulate(model, [-1, 0], 30.0, eps=eps, samples=2000, times=torch.linspace(0, 30, 31), **options)
    waiting = (paths.states[..., 0].cummax(0).values < 0.5).sum(1)[7:].double()
    simulated = torch.trapezoid(waiting) / (waiting[0] - waiting[-1])
    wait = ld.transition_time(model, [-1, 0], [1, 0], eps=eps)
    assert abs(wait.log_value - simulated.log()) < eps / wait.action


def birth_and_death_time(up, down, first, last, eps):
    """The mean time to fall from the count `first` to `last`."""
    x = eps * np.arange(last + 1, 4 * first)
    steps = [0.0]
    for births, deaths in zip(up(x)[::-1], down(x)[::-1], strict=True):
        steps.append((eps + max(births, 0) * steps[-1]) / deaths)
    return sum(steps[last - first :])


def test_one_species_switches_and_dies_out_as_its_master_equation_says():
    switch = birth_and_death_time(lambda x: 6 + 6 * x**2, lambda x: 11 * x + x**3, 30000, 10000, 1e-4)
    assert ld.transition_time(ld.examples.schlogl(), [3], [1], eps=1e-4).value == pytest.approx(switch, rel=0.01)
    extinction = birth_and_death_time(lambda x: 2 * x * (1 - x), lambda x: x, 500, 0, 1e-3)
    assert ld.transition_time(ld.examples.sis(), [0.5], [0], eps=1e-3).value == pytest.approx(extinction, rel=0.01)
    assert ld.exit_time(ld.examples.sis(), [0.5], lambda x: -x[0], eps=1e-3).value == pytest.approx(
        extinction, rel=0.01
    )


def allen_cahn(diffusivity):
    return ld.SPDE(ld.Grid(64, 1.0), lambda k: -diffusivity * k**2, lambda u: u - u**3)


def nucleation_prefactor(diffusivity, eps, count=256):
    """Berglund and Gentz's formula for a saddle that can sit anywhere, on a finer grid and with its tail."""
    k = 2 * np.pi * np.fft.fftfreq(count, 1 / count)
    stiffness = linalg.circulant(np.fft.ifft(diffusivity * k**2).real)
    u = 0.9 * np.cos(2 * np.pi * np.arange(count) / count)
    for _ in range(12):
        hessian = stiffness + np.diag(3 * u**2 - 1)
        u -= np.linalg.pinv(hessian, 1e-9, hermitian=True) @ (stiffness @ u + u**3 - u)
    unstable, _, *others = np.linalg.eigvalsh(hessian)
    beyond = (3 * np.mean(u**2) - 3) / (diffusivity * np.pi**2 * count)
    ratio = np.log(others).sum() + np.log(-unstable) - np.log(diffusivity * k**2 + 2).sum() + beyond
    orbit = np.sqrt(np.mean(u * (stiffness @ u)) / diffusivity)
    return 2 * np.pi / -unstable * np.exp(ratio / 2) * np.sqrt(np.pi * eps) / orbit


def test_a_nucleus_that_can_sit_anywhere_is_integrated_over_its_shifts():
    ones, wave = torch.ones(64, dtype=torch.float64), torch.cos(2 * math.pi * torch.arange(64) / 64)
    options = {"guess": torch.stack([-ones, 0.9 * wave, ones]), "starts": 1, "rtol": 1e-4}
    wait = ld.transition_time(allen_cahn(0.012), -ones, ones, eps=0.02, **options)
    assert abs(math.log(wait.prefactor / nucleation_prefactor(0.012, 0.02))) < wait.log_error < 0.05


def test_allen_cahn_has_the_determinant_of_the_continuum():
    model, ones = allen_cahn(0.05), torch.ones(64, dtype=torch.float64)
    wait = ld.transition_time(model, -ones, ones, eps=0.05, guess=torch.stack([-ones, ones]), starts=1)
    expected = 2 * math.pi * math.sin(0.5 / 0.05**0.5) / math.sinh(0.5 * 40**0.5)
    assert abs(math.log(wait.prefactor / expected)) < wait.log_error < 0.01


@pytest.mark.parametrize(
    ("model", "start", "end", "cause"),
    [
        (WELL, [-1], [-0.5], "crosses no saddle"),
        (WELL, [-1], [0], "saddle itself"),
        (WELL, [-1], [-1], "no wait"),
        (ld.examples.maier_stein(beta=4.0), [-1, 0], [1, 0], "zero mode"),
    ],
)
def test_a_wait_outside_the_formula_is_refused(model, start, end, cause):
    with pytest.raises(ld.InputError, match=cause):
        ld.transition_time(model, start, end, eps=0.05, starts=1)


def test_a_second_way_out_of_the_basin_is_reported():
    with pytest.warns(ld.AccuracyWarning, match="another saddle"):
        ld.transition_time(ld.SDE(lambda x: -torch.sin(x)), [0], [2 * math.pi], eps=0.5)


def three_wells(x):
    return -(x + 2) * (x + 1) * x * (x - 1.1) * (x - 2) / 4


@pytest.mark.parametrize("start", [-2, 0], ids=["a well on the way", "a trap behind"])
def test_a_wait_over_several_basins_approaches_the_exact_integral(start):
    eps = np.array([0.05, 0.025])
    wait = ld.transition_time(ld.SDE(three_wells), [start], [2], eps=eps)
    exact = np.log([exact_time(three_wells, np.ones_like, start, -2.5, 2, each) for each in eps])
    errors = wait.log_value.numpy() - exact
    assert abs(errors[0]) < 0.04 and abs(2 * errors[1] - errors[0]) < 3e-3
    assert wait.action == pytest.approx(-2 * integrate.quad(three_wells, -2, 1.1)[0], rel=1e-5)


def test_a_way_out_to_infinity_is_reported():
    with pytest.warns(ld.AccuracyWarning, match="may be a trap"):
        ld.transition_time(ld.SDE(lambda x: (x + 1) * x * (1 - x) * (x + 1.8)), [-1], [1], eps=0.05)


def test_a_wait_does_not_depend_on_the_units():
    units, plain = torch.tensor([1e-7, 1e7], dtype=torch.float64), ld.examples.maier_stein(beta=2.0)
    model = ld.SDE(lambda x: units * torch.stack(list(plain.drift(x / units))), units)
    expected = ld.transition_time(plain, [-1, 0], [1, 0], eps=0.05, starts=1).value.item()
    assert ld.transition_time(model, [-1e-7, 0], [1e-7, 0], eps=0.05, starts=1).value == pytest.approx(expected, 1e-3)


def test_a_scalar_state_has_a_wait():
    assert ld.transition_time(WELL, -1.0, 1.0, eps=0.1).prefactor == pytest.approx(2**0.5 * math.pi, rel=1e-5)


def test_a_low_barrier_warns_and_a_time_refuses_its_gradient():
    depth = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    with pytest.warns(ld.AccuracyWarning, match="not rare"):
        wait = ld.transition_time(ld.SDE(lambda x: depth * well(x)), [-1], [1], eps=1.0)
    assert torch.autograd.grad(wait.action, depth, retain_graph=True)[0] == pytest.approx(0.5, rel=1e-5)
    with pytest.raises(RuntimeError, match="no gradient"):
        wait.log_value.backward()


@pytest.mark.parametrize(
    ("domain", "low", "high", "point"),
    [
        (lambda x: x[0] + 0.4, -2, -0.4, -0.4),
        (lambda x: x[0], -2, 0, 0),
        (lambda x: x[0] - 0.05, -2, 0.05, 0.05),
        (lambda x: x[0] - 0.8, -2, 0.8, 0.8),
        (lambda x: x[0] * (x[0] + 1.4), -1.4, 0, -1.4),
    ],
    ids=["entered", "separatrix", "just beyond", "far beyond", "mixed"],
)
def test_exits_from_an_interval_approach_the_exact_integral(domain, low, high, point):
    eps = np.array([0.004, 0.002])
    leaving = ld.exit_time(WELL, [-1], domain, eps=eps)
    exact = [exact_time(well, np.ones_like, -1, max(low, -1.45), high, each, low > -2) for each in eps]
    errors = np.abs(leaving.log_value.numpy() - np.log(exact))
    assert errors[1] < min(0.01, 0.75 * errors[0])
    assert leaving.exit_point == pytest.approx(point, abs=1e-5)


def test_a_disc_is_left_at_two_points_at_the_flux_of_the_stationary_law():
    # The rotation is along the level sets of V = x² + 2y², so it changes the paths and not the rate.
    model = ld.SDE(lambda x: (-x[0] - 2 * x[1], -2 * x[1] + x[0]))
    leaving = ld.exit_time(model, [0, 0], lambda x: x @ x - 1, eps=0.05)
    assert leaving.barrier == pytest.approx(1, rel=1e-6)
    assert leaving.exit_points.abs().flatten().tolist() == pytest.approx([1, 0, 1, 0], abs=1e-5)
    assert leaving.shares.tolist() == pytest.approx([0.5, 0.5], rel=1e-4)
    assert leaving.prefactor == pytest.approx(math.sqrt(math.pi * 0.05 / 8), rel=0.02)


def test_a_network_leaves_by_a_step_of_its_lattice():
    model = ld.ReactionNetwork([[1], [-1]], lambda x: (1 + 0 * x, x))
    exact = birth_and_death_time(np.ones_like, lambda x: x, 1000, 499, 1e-3)
    assert ld.exit_time(model, [1], lambda x: 0.4995 - x[0], eps=1e-3).value == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    ("model", "start", "domain", "cause"),
    [
        (WELL, [-1], lambda x: -x[0], "not inside"),
        (WELL, [-1], lambda x: x[0] - 1.5, "another attractor"),
        (OU, [0, 0], lambda x: x - 1, "one number"),
        (ld.examples.maier_stein(beta=1.0), [-1, 0], lambda x: x[0] + 0.5 * x[1], "at an angle"),
    ],
)
def test_an_exit_outside_the_formula_is_refused(model, start, domain, cause):
    with pytest.raises(ld.InputError, match=cause):
        ld.exit_time(model, start, domain, eps=0.05)


@pytest.mark.long
def test_waits_follow_their_device():
    start, model = torch.tensor([-1.0], dtype=torch.float64), ld.SDE(well, lambda x: 1 + 0 * x)
    with torch.device("meta"), torch.no_grad():
        wait = ld.transition_time(model, start, -start, eps=0.1)
        leaving = ld.exit_time(model, start, lambda x: (x[0] - 0.5) * (x[0] + 2), eps=0.01)
    assert [wait.prefactor, leaving.prefactor] == pytest.approx([2**0.5 * math.pi] * 2, rel=1e-4)


def test_a_trap_behind_the_start_counts_in_a_large_state():
    model = ld.SDE(lambda x: torch.cat([three_wells(x[:1]), -2 * x[1:]]))
    wait = ld.transition_time(model, [0] * 20, [2] + [0] * 19, eps=0.05, starts=1, rtol=1e-4)
    assert abs(wait.log_value - math.log(exact_time(three_wells, np.ones_like, 0, -2.5, 2, 0.05))) < 0.04
    assert wait.search.minimisers == len(wait.transitions)


@pytest.mark.parametrize("scales", [(1, 1, 1), (30, 0.01, 1)])
def test_every_wall_of_a_box_is_found_however_its_function_is_scaled(scales):
    rates, barriers, widths, scales = torch.tensor([(3, 0.5, 1), (1, 1.1, 1.05), (0.2, 2, 1), scales]).double()
    model, eps = ld.SDE(lambda x: -rates * x, widths * (rates / barriers).sqrt()), 0.05
    leaving = ld.exit_time(model, [0, 0, 0], lambda x: (scales * (x.abs() - widths)).max(), eps=eps, rtol=1e-4)
    areas = [integrate.quad(lambda u: math.exp(u * u) * special.erf(u), 0, (b / eps) ** 0.5)[0] for b in barriers]
    assert leaving.value == pytest.approx(math.pi**0.5 / float((rates / torch.tensor(areas)).sum()), rel=eps)
    assert leaving.search.minimisers == len(leaving.paths) == 6
    assert "RouteSearch(starts=" in repr(leaving)


def test_a_periodic_domain_is_left_by_its_nearest_walls():
    leaving = ld.exit_time(ld.SDE(lambda x: -x.sin()), [0], lambda x: math.cos(2.2) - x[0].cos(), eps=0.1, rtol=1e-4)
    assert sorted(leaving.exit_points.flatten().tolist()) == pytest.approx([-2.2, 2.2], abs=1e-3)
    assert leaving.value == pytest.approx(exact_time(lambda x: -np.sin(x), np.ones_like, 0, 0, 2.2, 0.1), rel=0.05)
