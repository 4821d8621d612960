"""Batches of instantons, against closed forms and single solves."""

import math

import numpy as np
import pytest
import torch

import ldtorch as ld
from ldtorch.numerics.optimise.rowwise import Memory

VARIANCE = (1 - math.exp(-2)) / 2


def line(low, high, count=6):
    return torch.linspace(low, high, count, dtype=torch.float64)


def first(x):
    return x[0]


def linear(start=(0.0,), observable=first, horizon=1.0):
    return ld.Problem(ld.SDE(lambda x: -x), observable, start, horizon)


def engines(batch):
    return {instanton.engine for instanton in batch}


def assert_close(found, expected, rtol=1e-6):
    torch.testing.assert_close(found, expected, rtol=rtol, atol=1e-12)


def test_targets_match_the_closed_form_with_time_first():
    z = line(-2, 2)
    batch = ld.find_instanton(linear(), target=z, batch=True)
    assert engines(batch) == {"lockstep"} and batch.converged.all() and len(batch) == 6
    assert ((batch.action - z**2 / (2 * VARIANCE)).abs() <= batch.action_error + 1e-14).all()
    assert (batch.action_error <= 1e-6 * batch.action).all()
    assert_close(batch.value, z)
    assert_close(batch.multiplier, z / VARIANCE)
    t = batch.times[:, None]
    assert_close(batch.path[..., 0], z * t.sinh() / math.sinh(1))
    assert_close(batch.control[..., 0], z / VARIANCE * (t - 1).exp())
    assert_close(batch.momentum, batch.control)
    assert_close(batch.hamiltonian, ((z / VARIANCE) ** 2 / (2 * math.e**2)).expand_as(batch.hamiltonian), 1e-5)
    assert isinstance(batch[-1], ld.Instanton) and batch[-1].action == batch.action[-1]


def test_lotka_volterra_reaches_its_published_multiplier_and_target():
    problem = ld.examples.lotka_volterra_problem()
    at_multipliers = ld.find_instanton(problem, multiplier=line(0.05, 0.2106, 4), batch=True)
    at_targets = ld.find_instanton(problem, target=line(0.1, 0.35, 4), batch=True)
    assert engines(at_multipliers) == engines(at_targets) == {"lockstep"}
    assert float(at_multipliers.action[-1]) == pytest.approx(0.03027879, rel=1e-6)
    assert float(at_targets.action[-1]) == pytest.approx(0.02983289, rel=1e-6)


def test_targets_where_the_rate_function_is_not_convex():
    z = line(0.3, 8)
    batch = ld.find_instanton(ld.Problem(ld.SDE(lambda x: 0 * x, lambda x: x), first, [1.0], 1.0), target=z, batch=True)
    assert engines(batch) == {"lockstep"}
    assert_close(batch.action, z.log() ** 2 / 2)


@pytest.mark.parametrize(("kind", "sign"), [("above", 1), ("below", -1)])
def test_thresholds_that_are_met_cost_nothing(kind, sign):
    starts = line(-2, 2, 8)[:, None]
    batch = ld.find_instanton(linear(starts), **{kind: 0.2}, batch=True)
    assert engines(batch) == {"lockstep"}
    assert_close(batch.action, (sign * (0.2 - starts[:, 0] / math.e)).clamp(min=0) ** 2 / (2 * VARIANCE))


def test_vector_targets_and_integrals():
    z = torch.stack([line(0.5, 1), line(-1, 1)], 1)
    problem = ld.Problem(ld.SDE(lambda x: 0 * x), ld.TimeIntegral(lambda x: x), [0.0, 0.0], 2.0)
    batch = ld.find_instanton(problem, target=z, batch=True)
    assert engines(batch) == {"lockstep"} and batch.multiplier.shape == (6, 2)
    assert_close(batch.action, 3 * z.square().sum(1) / 16)


def test_a_poisson_process_from_several_starts():
    starts, gain = line(0, 1)[:, None], line(0.5, 4)
    problem = ld.Problem(ld.ReactionNetwork([[1]], lambda x: 1 + 0 * x), first, starts, 1.0)
    batch = ld.find_instanton(problem, target=starts[:, 0] + gain, batch=True)
    assert engines(batch) == {"lockstep"}
    assert_close(batch.action, gain * gain.log() - gain + 1)


def test_a_saddle_of_the_action_is_never_returned():
    """Past z = ½, the straight path to `x + y²` is a saddle, and the two minima have `x = ½`."""
    z = line(0.05, 0.65, 4)
    batch = ld.find_instanton(linear([0.0, 0.0], lambda x: x[0] + x[1] ** 2), target=z, batch=True)
    assert_close(batch.action, torch.where(z > 0.5, z - 0.25, z**2) / (2 * VARIANCE))
    assert engines(batch) == {"lockstep"}


def test_a_cheaper_way_on_the_other_side_is_found():
    """The gradient leads to positive x, but the last two targets are met sooner at negative x."""
    problem = linear(observable=lambda x: 0.3 * x[0] + x[0] ** 2 - 0.5 * x[0] ** 3)
    z = line(0.2, 0.9, 4)
    roots = torch.tensor([min(abs(r) for r in np.roots([-0.5, 1, 0.3, -v]) if abs(r.imag) < 1e-9) for v in z.tolist()])
    assert_close(ld.find_instanton(problem, target=z, batch=True).action, roots**2 / (2 * VARIANCE))


def test_a_lower_minimum_on_another_route_is_found():
    """The way from rest bends towards y ≈ 1, and never meets the steep rise that reaches 0.8 at x = −0.61."""
    problem = linear([0.0, 0.0], lambda x: 0.1 * x[0] + 0.05 * x[1] + x[1].tanh() ** 2 + 30 * (-x[0] - 0.3).relu() ** 3)
    z = line(0.7, 0.8, 4)
    batch = ld.find_instanton(problem, target=z, batch=True, rtol=1e-4)
    assert (batch.path[-1, :, 0] < -0.5).all() and (batch.action < 0.62**2 / (2 * VARIANCE)).all()


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (linear(horizon=math.inf), lambda z: z**2),
        (linear(observable=ld.TimeMaximum(first)), lambda z: z**2 / (2 * VARIANCE)),
        (
            ld.Problem(ld.RandomParameters(torch.distributions.Exponential(line(1, 1, 2))), lambda theta: theta.sum()),
            lambda z: z - 2 - 2 * (z / 2).log(),
        ),
    ],
)
def test_other_kinds_of_problem(problem, expected):
    z = line(0.5, 1.5, 2)
    batch = ld.find_instanton(problem, target=z, batch=True)
    assert_close(batch.action, expected(z))
    assert_close(batch.path[-1].sum(-1), z, 1e-5)
    assert batch.control.shape[:2] == batch.hamiltonian.shape == (len(batch.times), 2)


def test_a_failure_is_nan_and_spares_the_rest():
    z = torch.tensor([0.1, 0.5, 1.5, -0.3, 0.7], dtype=torch.float64)
    with pytest.raises(ld.ConvergenceError, match=r"1 of 5 items failed \(at 2\)") as caught:
        ld.find_instanton(linear(observable=lambda x: x[0].tanh()), target=z, batch=True)
    batch, fine = caught.value.result, z < 1
    assert torch.equal(batch.converged, fine) and not batch[2].converged and "reach" in batch.failures[2]
    assert_close(batch.action[fine], z[fine].atanh() ** 2 / (2 * VARIANCE))
    for field in (batch.action, batch.action_error, batch.value, batch.multiplier, batch.path[-1, :, 0]):
        assert torch.equal(field.isnan(), ~fine)
    assert batch[2].action.isnan()


def test_starts_that_blow_up_or_lie_outside_the_domain_spare_the_rest():
    starts = torch.tensor([[-5.0], [0.1], [3.0], [0.2], [0.3], [0.0]], dtype=torch.float64)
    model = ld.SDE(lambda x: x**2 + 0 * (x + 4).sqrt())
    batch = ld.find_instanton(ld.Problem(model, first, starts, 1.0, 50), target=0.6, batch=True, strict=False)
    assert batch.converged.tolist() == [False, True, False, True, True, True]
    assert "NaN" in batch.failures[0] and "blows up" in batch.failures[2]
    assert_close(batch.action[1], ld.find_instanton(ld.Problem(model, first, [0.1], 1.0, 50), target=0.6).action)


def test_a_result_saves_loads_and_serves_as_a_guess(tmp_path):
    problem, z = ld.examples.lotka_volterra_problem(), line(0.25, 0.35, 4)
    ld.save(ld.find_instanton(problem, target=z / 1.01, batch=True), tmp_path / "batch.pt")
    earlier = ld.load(tmp_path / "batch.pt")
    warm = ld.find_instanton(problem, target=z, batch=True, guess=earlier)
    assert float(warm.action[-1]) == pytest.approx(0.02983289, rel=1e-6)
    assert warm[-1].iterations < earlier[-1].iterations
    assert_close(ld.find_instanton(problem, target=0.35, guess=earlier[-1]).action, warm.action[-1])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.device("meta")])
def test_float32_in_a_callers_modes(mode):
    problem, z = linear(torch.zeros(5, 1)), torch.linspace(0.5, 2, 5)
    with mode():
        batch = ld.find_instanton(problem, target=z, batch=True)
        path = batch.path
    assert engines(batch) == {"lockstep"} and path.dtype == torch.float32
    assert_close(batch.action, z**2 / (2 * VARIANCE), 1e-4)


def test_which_arguments_have_the_batch_axis():
    square = [[0.0, 1.0], [2.0, 3.0]]
    total = linear(square, lambda x: x.sum())
    by_rows = ld.find_instanton(total, target=[0, 0], batch=True)
    whole = ld.find_instanton(total, target=[0, 0], batch="level")
    assert by_rows.action.tolist() == pytest.approx([v**2 / math.e**2 / (4 * VARIANCE) for v in (1, 5)])
    assert whole.action.tolist() == pytest.approx([36 / math.e**2 / (8 * VARIANCE)] * 2)
    assert len(ld.find_instanton(linear(square, lambda x: x[0, 1]), target=[0, 1, 2], batch=True)) == 3
    assert len(ld.find_instanton(linear(np.array([0.0, 1.0, 2.0])), target=1, batch=True)) == 3


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        ([[0.0], [1.0]], {"target": [1, 2, 3]}, "2 rows and target has 3"),
        ([0.0], {"target": [[1, 2]]}, "for each item"),
        ([0.0], {"target": [1, math.nan]}, "NaN"),
        ([0.0], {"target": 1, "batch": "level"}, "leading axis"),
        ([0.0], {"target": [1], "batch": 2}, "batch must be"),
        ([0.0], {"target": [1, 2], "guess": torch.zeros(4, 3)}, "guess has shape"),
        ([0.0], {"target": [1, 2], "group": "world"}, "process group"),
        ([0.0], {"target": 1, "batch": False, "group": "world"}, "batch=True"),
    ],
)
def test_bad_input(start, options, message):
    with pytest.raises(ld.InputError, match=message):
        ld.find_instanton(linear(start), **{"batch": True, **options})


@pytest.mark.parametrize("kind", ["target", "multiplier"])
@pytest.mark.parametrize("jumps", [False, True])
def test_gradients_match_finite_differences(kind, jumps):
    def loss(p):
        model = ld.SDE(lambda x: p[0] - p[1] * x**3, lambda x: (1 + p[2] * x**2).sqrt())
        if jumps:
            model = ld.ReactionNetwork([[1], [-1]], lambda x: (p[0] + p[2] * x[0], p[1] * x[0] ** 2))
        observable = ld.TimeIntegral(lambda x: p[3] * x[0]) if jumps else lambda x: p[3] * x[0]
        problem = ld.Problem(model, observable, p[4] * line(1, 1.3, 4)[:, None], 1.0, 40)
        batch = ld.find_instanton(
            problem, **{kind: p[5] * line(1, 1.5, 4)}, batch=True, rtol=1e-9, keep=5 if jumps else None
        )
        assert engines(batch) == {"lockstep"}
        return batch.action @ line(1, 2, 4)

    p, direction = torch.tensor([0.4, 0.8, 0.3, 0.9, 0.5, 0.9], dtype=torch.float64, requires_grad=True), line(1, 0.4)
    (gradient,) = torch.autograd.grad(loss(p), p)
    with torch.no_grad():
        assert_close(gradient @ direction, (loss(p + 1e-4 * direction) - loss(p - 1e-4 * direction)) / 2e-4, 1e-5)


class Interrupt(Exception):
    pass


def interrupt_after(count):
    def callback(figures):
        if figures["finished"] >= count:
            raise Interrupt

    return callback


@pytest.mark.parametrize(("horizon", "count", "stop"), [(1.0, 4, 4), (math.inf, 3, 2)])
def test_a_batch_resumes_with_its_gradients(tmp_path, horizon, count, stop):
    k, z = torch.tensor(1.0, dtype=torch.float64, requires_grad=True), line(0.5, 1, count)
    problem, file, seen = ld.Problem(ld.SDE(lambda x: -k * x), first, [0.0], horizon), tmp_path / "run.pt", []
    with pytest.raises(Interrupt):
        ld.find_instanton(problem, target=z, batch=True, checkpoint=file, callback=interrupt_after(stop))
    batch = ld.find_instanton(problem, target=z, batch=True, checkpoint=file, callback=seen.append)
    assert seen[0]["finished"] == stop and seen[-1]["finished"] == count
    expected = k * z**2 / (1 - (torch.exp(-2 * k) if horizon == 1 else 0))
    assert_close(batch.action, expected)
    assert_close(*(torch.autograd.grad(action.sum(), k) for action in (batch.action, expected)), 1e-5)
    with pytest.raises(ld.InputError, match="different problem"):
        ld.find_instanton(problem, target=2 * z, batch=True, checkpoint=file)


def test_an_extreme_and_an_extinction_keep_their_gradients_through_a_checkpoint(tmp_path):
    k = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    extreme = ld.Problem(ld.SDE(lambda x: -k * x), ld.TimeMaximum(first), [0.0], 1.0, 16)
    deaths = ld.Problem(ld.ReactionNetwork([[-1]], lambda x: k * x), first, [1.0], 1.0)
    for problem, level, expected in ((extreme, 1.0, k / (1 - (-2 * k).exp())), (deaths, 0.0, -(1 - (-k).exp()).log())):
        for _ in range(2):
            batch = ld.find_instanton(problem, target=[level], batch=True, rtol=1e-4, checkpoint=tmp_path / str(level))
        assert_close(*(torch.autograd.grad(action.sum(), k) for action in (batch.action, expected)), 3e-4)


def test_the_lock_step_remembers_as_many_rounds_as_it_is_told(monkeypatch):
    def direction(memory, gradient, scaling, real=Memory.direction):
        lengths.add(memory.steps.shape[1])
        return real(memory, gradient, scaling)

    monkeypatch.setattr(Memory, "direction", direction)
    problem, actions = ld.examples.lotka_volterra_problem(steps=100), []
    for history in (2, 3):
        lengths = set()
        options = {"batch": True, "starts": 1, "method": ld.LBFGS(history=history)}
        actions.append(ld.find_instanton(problem, target=[0.25, 0.3, 0.33, 0.35], **options).action)
        assert max(lengths) == history
    torch.testing.assert_close(*actions, rtol=2e-6, atol=0)
