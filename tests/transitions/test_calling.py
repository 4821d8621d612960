import math

import numpy as np
import pytest
import torch

import ldtorch as ld

WELL = ld.SDE(lambda x: (x[0] - x[0] ** 3, -x[1]))
CYCLE = ld.SDE(lambda x: (x[0] * (1 - x @ x) - x[1], x[1] * (1 - x @ x) + x[0]))


def number(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("state", [[1, 0], [0.3, 0.4]])
def test_equal_end_points_cost_nothing(state):
    found = ld.find_transition(WELL, state, state)
    assert found.action == 0 and found.converged and found.saddle is None


def test_a_descent_from_the_saddle_costs_nothing():
    found = ld.find_transition(WELL, [0, 0], [1, 0])
    assert found.action <= found.action_error < 1e-8


def test_a_start_to_three_digits_is_polished():
    found = ld.find_transition(ld.SDE(lambda x: 2 * x - x**3), np.array([-1.41]), [1.41])
    assert found.path[[0, -1], 0].tolist() == pytest.approx([-(2**0.5), 2**0.5])
    assert found.action == pytest.approx(2, rel=1e-6)


def test_an_end_just_short_of_extinction_is_not_taken_for_it():
    left = 4e-4
    exact = math.log(2) * (1 - left) - 0.5 - (1 - left) * -math.log(1 - left) + left
    assert ld.find_transition(ld.examples.sis(R=2), [0.5], [left]).action == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("points", [2, 3, 4])
def test_very_few_points(points):
    found = ld.find_transition(WELL, [-1, 0], [1, 0], points=points, starts=1)
    assert len(found.path) == points and found.path[[0, -1], 0].tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": [-0.8, 0]}, "not a fixed point"),
        ({"model": CYCLE, "start": [1, 0], "end": [0, 0]}, "ld.find_cycle"),
        ({"model": ld.SDE(WELL.drift, [1, 0]), "end": [1, 1]}, "cannot reach"),
        ({"model": ld.SDE(WELL.drift, 0.0)}, "cannot reach"),
        ({"model": ld.SDE(lambda t, x: t - x)}, "depends on time"),
        ({"model": WELL.drift}, "ldtorch model"),
        ({"end": [1, 0, 0]}, "end has shape"),
        ({"end": [math.nan, 0]}, "NaN"),
        ({"guess": [[1, 2, 3]]}, "guess has shape"),
        ({"horizon": -1}, "horizon"),
        ({"horizon": 5, "method": "gmam"}, "has no horizon"),
        ({"method": "neb"}, "method must be"),
        ({"points": 1}, "points"),
        ({"rtol": 0}, "rtol"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ld.InputError, match=message):
        ld.find_transition(**{"model": WELL, "start": [-1, 0], "end": [1, 0], "starts": 1, **arguments})


def test_a_solve_that_runs_out_of_rounds_says_so(monkeypatch):
    monkeypatch.setattr("ldtorch.transitions.mam.refinement._ROUNDS", 2)
    with pytest.raises(ld.ConvergenceError, match="short of rtol") as caught:
        ld.find_transition(WELL, [-1, 0], [1, 0])
    assert not caught.value.result.converged
    assert not ld.find_transition(WELL, [-1, 0], [1, 0], strict=False).converged


@pytest.mark.parametrize("method", ["gmam", ld.GMAM(simplified=True), "string", "control"], ids=str)
def test_float32_in_inference_mode_with_no_default_device(method):
    start, random_state = torch.tensor([-1.0, 0.0]), torch.get_rng_state()
    with torch.device("meta"), torch.inference_mode():
        found = ld.find_transition(WELL, start, [1, 0], method=method)
    assert found.action.dtype == found.path.dtype == torch.float32
    assert found.action == pytest.approx(0.5, rel=1e-4)
    assert torch.equal(random_state, torch.get_rng_state())


def test_a_network_in_float32_with_no_default_device():
    start = torch.tensor([0.5])
    with torch.device("meta"):
        assert ld.find_transition(ld.examples.sis(R=2), start, [0]).action == pytest.approx(math.log(2) - 0.5, rel=1e-4)


def test_an_interrupted_solve_resumes_to_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setenv("LDTORCH_CHECKPOINT_SECONDS", "0")
    arguments, file, seen = (ld.examples.maier_stein(), [-1, 0], [1, 0]), tmp_path / "solve", []

    def interrupt(figures):
        if figures["round"] == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ld.find_transition(*arguments, starts=1, checkpoint=file, callback=interrupt)
    resumed = ld.find_transition(*arguments, starts=1, checkpoint=file, callback=seen.append)
    assert seen[0]["round"] > 1
    assert torch.equal(resumed.path, ld.find_transition(*arguments, starts=1).path)
    with pytest.raises(ld.InputError, match="different problem"):
        ld.find_transition(WELL, [-1, 0], [1, 0], starts=1, checkpoint=file)
    ld.save(resumed, tmp_path / "result")
    assert repr(ld.load(tmp_path / "result")) == repr(resumed)


def test_an_earlier_result_makes_a_nearby_solve_cheaper():
    cold = ld.find_transition(ld.examples.maier_stein(beta=10.1), [-1, 0], [1, 0])
    warm = ld.find_transition(ld.examples.maier_stein(), [-1, 0], [1, 0], guess=cold)
    assert warm.action == pytest.approx(0.3400414, rel=1e-6) and warm.iterations < cold.iterations / 3


@pytest.mark.parametrize("method", ["gmam", "string", "control"])
def test_the_gradient_follows_fixed_points_that_move(method):
    depth, noise = number(1.3), number(0.7)
    model = ld.SDE(lambda x: depth * x - x**3, noise)
    action = ld.find_transition(model, [-1.14], [1.14], method=method).action  # depth² / (2 noise²)
    assert torch.autograd.grad(action, [depth, noise]) == pytest.approx([1.3 / 0.49, -1.69 / 0.343], rel=1e-6)


def test_gradients_to_the_ends_on_a_finite_horizon():
    start, end = number([0.5]), number([1.0])
    action = ld.find_transition(ld.SDE(lambda x: -x), start, end, horizon=1).action
    exact = ((end - start * math.exp(-1)) ** 2 / (1 - math.exp(-2))).sum()
    assert torch.cat(torch.autograd.grad(action, [start, end])) == pytest.approx(
        torch.cat(torch.autograd.grad(exact, [start, end])), rel=1e-6
    )


def test_the_gradient_of_a_curved_path_matches_differences():
    def action(beta):
        return ld.find_transition(ld.examples.maier_stein(beta=beta), [-1, 0], [1, 0], starts=1, rtol=1e-9).action

    beta = number(10.0)
    (slope,) = torch.autograd.grad(action(beta), beta)
    assert slope.item() == pytest.approx(float(action(10.01) - action(9.99)) / 0.02, rel=1e-5)


def test_the_gradient_of_extinction():
    reproduction = number(2.0)
    ld.find_transition(ld.examples.sis(R=reproduction), [0.5], [0]).action.backward()
    assert reproduction.grad == pytest.approx(0.25, rel=1e-5)
