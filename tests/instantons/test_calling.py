import contextlib
import math

import numpy as np
import pytest
import torch

import ldtorch as ld

OU_ACTION = 1 / (1 - math.exp(-2))


def ornstein_uhlenbeck(start=(0,), drift=lambda x: -x, horizon=1):
    return ld.Problem(ld.SDE(drift), lambda x: x.sum(), start, horizon)


@pytest.mark.parametrize("start", [0, [0], (0.0,), np.zeros(1, dtype=int), torch.zeros(1, dtype=torch.int64), [[0]]])
def test_any_kind_of_start_keeps_its_shape_in_float64(start):
    found = ld.find_instanton(ornstein_uhlenbeck(start), target=np.int64(1))
    assert (found.path.shape[1:], found.path.dtype) == (np.shape(start), torch.float64)
    assert found.action == pytest.approx(OU_ACTION)


@pytest.mark.parametrize(("horizon", "question"), [(10, {"target": 0.35}), (10, {"multiplier": 0.2101484})])
def test_float32_works_to_its_own_precision(horizon, question):
    base = ld.examples.lotka_volterra_problem()
    found = ld.find_instanton(ld.Problem(base.model, base.observable, base.start.float(), horizon), **question)
    assert found.path.dtype == torch.float32
    assert abs(found.action - 0.02983289) <= found.action_error <= 3e-4 * found.action


def test_float32_past_a_separatrix():
    found = ld.find_instanton(ornstein_uhlenbeck(-torch.ones(1), lambda x: x - x**3, 10), target=0.9)
    assert found.action == pytest.approx(0.5014470, rel=1e-4)


def by_autograd(x):
    return -torch.autograd.grad(x.square().sum() / 2, x, create_graph=True)[0]


def by_own_autograd(x):
    with torch.enable_grad():
        return by_autograd(x.requires_grad_())


@pytest.mark.parametrize("context", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("drift", [by_autograd, by_own_autograd])
def test_a_drift_that_calls_autograd(drift, context):
    with context(), pytest.warns(ld.PerformanceWarning, match="torch.func.grad") as caught:
        found = ld.find_instanton(ornstein_uhlenbeck(drift=drift), target=1, starts=1)
    assert len(caught) == 1
    assert found.action.item() == pytest.approx(OU_ACTION)


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_a_potential_where_autograd_is_off(context):
    with context():
        model = ld.SDE.from_potential(lambda x: x @ x / 2)
        found = ld.find_instanton(ld.Problem(model, lambda x: x[0], torch.zeros(1).double(), 1), target=1)
    assert found.action == pytest.approx(OU_ACTION / 2)


def test_a_branch_on_the_state_runs_unbatched():
    with pytest.warns(ld.PerformanceWarning, match="torch.where"):
        found = ld.find_instanton(ornstein_uhlenbeck(drift=lambda x: -x if x[0] > -5 else 0 * x), target=1)
    assert found.action == pytest.approx(OU_ACTION)


@pytest.mark.long
def test_a_drift_with_a_kink():
    found = ld.find_instanton(ornstein_uhlenbeck(drift=lambda x: -x - torch.relu(x - 0.5), horizon=math.inf), target=1)
    assert found.action == pytest.approx(1.25, rel=1e-5)


def test_each_kind_of_guess_selects_its_minimiser():
    problem = ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0] ** 2, [0], 1)
    control = ld.Control(problem)
    torch.nn.init.constant_(control.scaled, -0.01)
    below = ld.find_instanton(problem, target=1, guess=-torch.ones(7, 1))
    ends = [ld.find_instanton(problem, target=4, guess=guess).path[-1, 0] for guess in (below, control, [1, 2], 1.0)]
    assert ends == pytest.approx([-2, -2, 2, 2])
    assert len(ld.find_instanton(problem, target=1, starts=[[1, 1], below]).minimisers) == 2


def test_a_warm_loop_keeps_its_grid():
    problem, found = ld.examples.lotka_volterra_problem(), None
    grids = [(found := ld.find_instanton(problem, multiplier=0.2 + n / 1000, guess=found)).steps for n in range(3)]
    assert grids[2] == grids[0]


def test_keep_thins_the_result_and_not_the_solve():
    by_count = ld.find_instanton(ornstein_uhlenbeck(), target=1, keep=5)
    by_time = ld.find_instanton(ornstein_uhlenbeck(), target=1, keep=[0.25, 0.5])
    assert by_count.times.tolist() == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    torch.testing.assert_close(by_time.path[:, 0], torch.sinh(by_time.times) / math.sinh(1))
    assert by_time.action == pytest.approx(OU_ACTION)


def test_callback_and_bar(capsys):
    seen = []
    found = ld.find_instanton(ld.examples.lotka_volterra_problem(), target=0.35, callback=seen.append)
    assert capsys.readouterr().err == ""
    assert [figures["iteration"] for figures in seen] == list(range(1, found.iterations + 1))
    assert seen[-1]["action"] == pytest.approx(0.02983289)
    ld.find_instanton(ornstein_uhlenbeck(), target=1, progress=True)
    assert "instanton" in capsys.readouterr().err


def test_an_interrupted_solve_resumes_where_it_was(tmp_path):
    def interrupt(figures):
        if figures["iteration"] == 8:
            raise KeyboardInterrupt

    problem, file = ld.examples.lotka_volterra_problem(), tmp_path / "solve.checkpoint"
    whole = ld.find_instanton(problem, target=0.35)
    with pytest.raises(KeyboardInterrupt):
        ld.find_instanton(problem, target=0.35, checkpoint=file, callback=interrupt)
    with pytest.raises(ld.InputError, match="different problem"):
        ld.find_instanton(problem, target=0.36, checkpoint=file)
    with pytest.raises(ld.InputError, match="different problem"):
        ld.find_instanton(ld.examples.lotka_volterra_problem(beta=4), target=0.35, checkpoint=file)
    resumed = ld.find_instanton(problem, target=0.35, checkpoint=file)
    assert resumed.action == pytest.approx(0.02983289, rel=1e-6)
    assert resumed.iterations <= whole.iterations - 5


def test_global_torch_state_is_left_alone():
    before = torch.get_rng_state()
    ld.find_instanton(ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0] ** 2, [0], 1), target=1)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.is_grad_enabled() and torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("observable", "horizon", "options"),
    [
        (lambda x: x[0] ** 2, 1, {"engine": "parallel"}),
        (lambda x: x[0], 1, {"engine": "torchdiffeq", "method": "newton"}),
        (ld.TimeMaximum(lambda x: x[0]), 1, {"starts": 2}),
        (lambda x: x[0], math.inf, {}),
    ],
)
def test_tensors_follow_the_start_and_not_the_default_device(observable, horizon, options):
    problem = ld.Problem(ld.SDE(lambda x: (-x[0],), [1.0]), observable, torch.zeros(1, dtype=torch.float64), horizon)
    with torch.device("meta"):
        found = ld.rate_function(problem, [1.0], **options)
        rollout = ld.Control(problem)()
    assert found.actions.item() == pytest.approx(OU_ACTION if horizon == 1 else 1)
    assert rollout.path.device.type == "cpu"


@pytest.mark.parametrize("drift", [lambda x, t: t - x, lambda q, time: time - q, lambda x, k: -k * x])
def test_a_state_in_the_place_of_the_time_is_refused(drift):
    with pytest.raises(ld.InputError, match="would be given the time"):
        ld.SDE(drift)


def test_a_change_in_place_that_spares_the_start_is_refused():
    with pytest.raises(ld.InputError, match="in place"):
        ld.find_instanton(ld.Problem(ld.SDE(lambda x: x.mul_(-1)), lambda x: x[0], [0.0], 1.0), target=1.0)


def test_a_condition_as_observable_is_sampled_but_has_no_instanton():
    problem = ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0] > 0, [0.0], 1.0, 4)
    with pytest.raises(ld.InputError, match="True or False"):
        ld.find_instanton(problem, target=1.0)
    assert ld.estimate(problem, above=0.5, seed=0).value.item() == pytest.approx(0.5, abs=0.02)
