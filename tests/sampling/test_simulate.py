"""`simulate` against exact laws, and its schemes against their orders."""

import math

import numpy as np
import pytest
import torch

import ldtorch as ld
from ldtorch.sampling.kernels.schemes import Euler, Platen
from ldtorch.sampling.streams import Stream

OU = ld.SDE(lambda x: -x)


def test_euler_chain_has_its_own_mean_and_variance():
    final = ld.simulate(OU, [1.0], 1.0, eps=0.5, samples=100_000, steps=4, seed=0).states[-1]
    assert final.mean() == pytest.approx(0.75**4, abs=6e-3)
    assert final.var() == pytest.approx(0.5 * 0.25 * sum(0.75 ** (2 * n) for n in range(4)), rel=0.015)


def test_default_steps_are_not_fooled_where_heuns_errors_cancel():
    """On the first grid the rate times the step is exactly 2, at which that scheme does not move at all."""
    assert ld.simulate(OU, [0.0], 100.0, samples=2000, times=[100], seed=0).states.var() == pytest.approx(0.5, rel=0.1)


def _second_moment_error(rule, dt):
    """The error of one step in E xxᵀ for dX = AX dt + Σ BₖX dWₖ, by quadrature over the increments and the signs."""
    a, *b = torch.tensor([[[-1, 0.5], [0, -0.3]], [[0, 1], [0.2, 0]], [[0.5, 0], [-1, 0.1]]], dtype=torch.float64)
    start = torch.tensor([1.0, 0.5], dtype=torch.float64)
    dynamics = ld.SDE(lambda x: a @ x, lambda x: torch.stack([b[0] @ x, b[1] @ x], 1)).bind(start)
    nodes, weights = (torch.tensor(part) for part in np.polynomial.hermite_e.hermegauss(5))
    signs = torch.tensor([-1.0, 1.0], dtype=torch.float64)
    draws = torch.cartesian_prod(nodes, nodes, signs, signs)
    weights = torch.outer(weights, weights).flatten().repeat_interleave(4) / (8 * math.pi)
    step = rule(dynamics, 1.0, False).motion(start.new_tensor(dt))
    x = step(start.new_zeros(()), start.expand(100, 2), draws[:, :2] / dt**0.5, *[draws[:, 2:]] * (rule is Platen))
    eye = torch.eye(2, dtype=torch.float64)
    generator = torch.kron(a, eye) + torch.kron(eye, a) + sum(torch.kron(each, each) for each in b)
    exact = torch.linalg.matrix_exp(dt * generator) @ torch.outer(start, start).flatten()
    return float(((x.T * weights) @ x - exact.view(2, 2)).norm())


@pytest.mark.parametrize(("rule", "order"), [(Euler, 1), (Platen, 2)])
def test_weak_order_with_noises_that_do_not_commute(rule, order):
    local_order = math.log2(_second_moment_error(rule, 0.02) / _second_moment_error(rule, 0.01))
    assert local_order == pytest.approx(order + 1, abs=0.05)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("second_order", 2)])
def test_order_of_the_exponential_schemes(scheme, order):
    model = ld.SPDE(ld.Grid(8), lambda k: -1 - k**2, nonlinear=lambda u: -(u**2))
    exact = 1 / (2 * math.e - 1)

    def error(steps):
        return abs(ld.simulate(model, np.ones(8), 1.0, eps=1e-24, steps=steps, scheme=scheme).states[-1].mean() - exact)

    assert math.log2(error(128) / error(256)) == pytest.approx(order, abs=0.1)


def test_linear_field_has_its_exact_variance_on_two_steps():
    rates = 1 + np.fft.fftfreq(16, 1 / 16) ** 2
    paths = ld.simulate(ld.SPDE(ld.Grid(16), lambda k: -1 - k**2), np.zeros(16), 1.0, samples=20_000, steps=2, seed=0)
    assert paths.states.shape == (3, 20_000, 16)
    assert paths.states[-1].var() == pytest.approx((-np.expm1(-2 * rates) / (4 * np.pi * rates)).sum(), rel=0.02)


def test_keeps_only_the_times_asked_for_even_off_the_grid():
    model = ld.SDE(lambda t, x: 2 * t + 0 * x, noise=0.0)
    paths = ld.simulate(model, [[0.0, 1.0]], 1.0, samples=3, times=[0, 0.123, 0.9])
    assert paths.states.shape == (3, 3, 1, 2)
    assert paths.states[:, 0, 0, 0].tolist() == pytest.approx([0, 0.123**2, 0.81])


def test_kept_times_do_not_change_the_paths():
    whole = ld.simulate(OU, [0.0], 1.0, samples=5, steps=10, seed=3)
    assert torch.equal(
        ld.simulate(OU, [0.0], 1.0, samples=5, steps=10, times=[0.3, 1], seed=3).states, whole.states[[3, 10]]
    )


def test_a_seed_repeats_a_run_and_chunks_share_no_noise():
    state = torch.get_rng_state()
    first = ld.simulate(OU, [0.0], 1.0, samples=150_000, steps=4)
    again, other = (ld.simulate(OU, [0.0], 1.0, samples=150_000, steps=4, seed=s) for s in (first.seed, 1))
    assert torch.equal(first.states, again.states)
    assert len(torch.cat([first.states, other.states], 1).sin().sum(0).unique()) == 300_000
    assert torch.equal(state, torch.get_rng_state())


def test_streams_of_a_run_never_share_a_seed():
    like = torch.zeros(1)
    assert len({Stream(7, index, like).generator.initial_seed() % 2**32 for index in range(-50, 5000)}) == 5050


def test_failed_paths_are_kept_and_counted():
    with pytest.warns(ld.AccuracyWarning, match="of 500 paths turned NaN"):
        paths = ld.simulate(ld.SDE(lambda x: -x, torch.sqrt), [0.1], 1.0, samples=500, steps=20, seed=0)
    assert paths.failures == paths.states[-1].isnan().sum() > 100


def test_follows_dtype_and_device_and_leaves_no_graph():
    drift, start = torch.nn.Linear(2, 2), torch.zeros(2)
    with torch.device("meta"):
        paths = ld.simulate(ld.SDE(drift, lambda x: 1 + x**2 / 9), start, 0.1, samples=4, times=[0.1], seed=0)
    assert (paths.states.dtype, paths.states.device.type, paths.states.requires_grad) == (torch.float32, "cpu", False)


def test_needs_no_gradient():
    with pytest.warns(ld.PerformanceWarning):
        paths = ld.simulate(ld.SDE(lambda x: -x.numpy()), [1.0], 1.0, samples=4, steps=5, seed=0)
    assert torch.allclose(paths.states, ld.simulate(OU, [1.0], 1.0, samples=4, steps=5, seed=0).states)


def test_a_missing_compiler_falls_back_to_eager(monkeypatch):
    eager, attempts = ld.simulate(OU, [1.0], 1.0, samples=8, steps=5, seed=0), []

    def missing(*arguments, **options):
        attempts.append(options)
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", missing)
    monkeypatch.setenv("LDTORCH_COMPILE", "1")
    with pytest.warns(ld.PerformanceWarning, match="no C.. compiler"):
        assert torch.equal(ld.simulate(OU, [1.0], 1.0, samples=8, steps=5, seed=0).states, eager.states)
    assert len(attempts) == 1


def test_the_traced_step_is_the_eager_one(monkeypatch):
    def run():
        model = ld.SDE(lambda t, x: t.sin() - x, lambda x: (1 + x**2).sqrt())
        return ld.simulate(model, [1.0, 0.0], 1.0, samples=8, steps=5, seed=0, scheme="second_order").states

    eager = run()
    monkeypatch.setattr(torch, "compile", lambda graph, **options: graph)
    monkeypatch.setenv("LDTORCH_COMPILE", "1")
    assert torch.allclose(run(), eager, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 0}, "samples"),
        ({"eps": -1}, "eps"),
        ({"times": [0.5, 0.2]}, "rising"),
        ({"times": [2.0]}, "between 0 and the horizon"),
        ({"scheme": "milstein"}, "scheme"),
        ({"seed": 1.5}, "seed"),
        ({"group": 2}, "process group"),
        ({"samples": 10**9, "steps": 10**4}, "fewer times"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ld.InputError, match=message):
        ld.simulate(OU, [0.0], 1.0, **options)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_on_cuda():
    paths = ld.simulate(OU, torch.zeros(1, device="cuda"), 1.0, samples=100_000, times=[1], seed=0)
    assert paths.states.is_cuda
    assert paths.states.var().item() == pytest.approx(-math.expm1(-2) / 2, rel=0.02)
