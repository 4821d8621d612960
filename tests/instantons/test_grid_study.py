import math
from types import SimpleNamespace

import pytest
import torch

import ldtorch as ld


def made_up(action, error=1e-12):
    def solve(points, guess):
        value = torch.tensor(action(points[0] if isinstance(points, tuple) else points), dtype=torch.float64)
        return SimpleNamespace(action=value, action_error=error, guess=guess)

    return solve


def test_kpz_warns_on_one_grid_and_converges_at_first_order(tmp_path):
    def solve(points, guess=None):
        problem = ld.examples.kpz_problem(points=points)
        return ld.find_instanton(problem, target=-1.0, guess=guess, starts=1, rtol=2e-5)

    study = ld.refine_grid(solve, 32, rtol=1e-3)
    assert abs(study.value - 0.655564) <= study.error <= 1e-3 * study.value
    assert study.order == pytest.approx(1, abs=0.05)
    with pytest.warns(ld.AccuracyWarning, match="256 points does not resolve.*refine_grid"):
        solve(256, study.results[-1])
    ld.save(study, tmp_path / "study.pt")
    assert ld.load(tmp_path / "study.pt").points == study.points


@pytest.mark.parametrize(
    ("action", "points", "order"),
    [
        (lambda n: 1 + 3 / n - 20 / n**2, 8, 1),
        (lambda n: 1 - 5 / n**2 + 9 / n**3, (4, 8), 2),
        (lambda n: 1 + n**-0.5, 4, 0.5),
        (lambda n: 1 + 30 / n**3, [10, 14, 20, 33, 50], 3),
        (lambda n: 1 + math.exp(-n), 2, None),
        (lambda n: 1.0, 8, math.inf),
    ],
)
def test_the_error_covers_the_limit(action, points, order):
    study = ld.refine_grid(made_up(action), points, 1e-3)
    assert abs(study.value - 1) <= study.error <= 1e-3
    assert order is None or study.order == pytest.approx(order, rel=0.15)
    assert [each.guess for each in study.results] == [None, *study.results[:-1]]


@pytest.mark.parametrize(
    ("solve", "points", "message"),
    [
        (made_up(math.log), 8, "no limit"),
        (made_up(lambda n: 1 / math.log(n)), 8, "short of rtol"),
        (made_up(lambda n: 1 + 1 / n, error=0.003), 8, "Lower rtol in solve"),
        (made_up(lambda n: 1 + 1 / n), (8, 16, 32), "Allow finer grids"),
    ],
)
def test_a_study_that_falls_short_says_so(solve, points, message):
    with pytest.raises(ld.ConvergenceError, match=message):
        ld.refine_grid(solve, points, 1e-3)
    assert not ld.refine_grid(solve, points, 1e-3, strict=False).converged


@pytest.mark.parametrize(("solve", "points"), [(None, 8), (lambda n, guess: 1.0, 8), (made_up(float), [16, 8])])
def test_bad_arguments_are_refused(solve, points):
    with pytest.raises(ld.InputError):
        ld.refine_grid(solve, points, 1e-3)


def stirred(points, wave):
    """Burgers' equation, forced at one wavenumber. Rescaling x shows that the action is the same for each."""
    grid = ld.Grid(points)
    model = ld.SPDE(
        grid, lambda k: -((k / wave) ** 2) / 2, flux=lambda u: u * u / (2 * wave), spectrum=lambda k: k.abs() == wave
    )
    return ld.Problem(model, lambda u: grid.derivative(u)[0] / wave, 0 * grid.x, 2.0)


@pytest.mark.parametrize(("points", "wave"), [(16, 2), (32, 6)])
def test_harmonics_that_step_over_the_tail_are_warned_of(points, wave):
    with pytest.warns(ld.AccuracyWarning, match="does not resolve"):
        ld.find_instanton(stirred(points, wave), target=-2.0, starts=1, rtol=1e-3)
    with pytest.warns(ld.AccuracyWarning, match="does not resolve"):
        ld.estimate(stirred(points, wave), below=-2.0, eps=0.5, samples=300, starts=1, method="importance", seed=0)


def test_two_grids_that_drop_the_same_harmonic_do_not_end_a_study():
    def solve(points, guess):
        return ld.find_instanton(stirred(points, 6), target=-2.0, guess=guess, starts=1, rtol=1e-4)

    study = ld.refine_grid(solve, 16, rtol=1e-2)
    assert study.value == pytest.approx(2.994, abs=float(study.error))  # by a minimisation in NumPy


def test_a_solve_that_ignores_its_points_is_refused():
    with pytest.raises(ld.InputError, match="Build its grid from points"):
        ld.refine_grid(lambda points, guess: ld.find_instanton(stirred(16, 1), target=-0.1, starts=1), 16)
