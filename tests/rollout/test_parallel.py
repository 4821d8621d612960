import pytest
import torch
from torchdiffeq import odeint

import ldtorch as ld
from ldtorch.numerics.draws import fixed_normals
from ldtorch.rollout.engines.parallel import ParallelEngine


def lorenz(x):
    return 10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]


PREY = ld.examples.lotka_volterra()
PROBLEMS = {
    "prey": ld.Problem(PREY, lambda x: x[0], [0.14, 0.34], 10, 150),
    "integral": ld.Problem(PREY, ld.TimeIntegral(lambda t, x: x * torch.sin(t)), [0.14, 0.34], 3, 61),
    "maximum": ld.Problem(PREY, ld.TimeMaximum(lambda x: x[1]), [0.3, 0.2], 5, 40),
    "lorenz": ld.Problem(ld.SDE(lorenz), lambda x: x[0], [1, 1, 1], 2, 200),
}


def displaced(problem, engine):
    control = ld.Control(problem, engine=engine)
    with torch.no_grad():
        control.scaled += 0.01 * fixed_normals(control.scaled.shape, control.scaled)
    return control


def path_and_derivatives(problem, engine):
    control = displaced(problem, engine)
    rollout = control()
    loss = rollout.value.sum() + rollout.path.square().mean()
    (gradient,) = torch.autograd.grad(loss, control.scaled, retain_graph=True)
    (traced,) = torch.autograd.grad(loss, control.scaled, create_graph=True)
    return rollout.path, gradient, torch.autograd.grad(traced.sum(), control.scaled)[0]


@pytest.mark.parametrize("name", PROBLEMS)
def test_engines_agree_on_path_gradient_and_curvature(name):
    pairs = zip(*(path_and_derivatives(PROBLEMS[name], engine) for engine in ("parallel", "torchdiffeq")), strict=True)
    for ours, reference in pairs:
        assert (ours - reference).abs().max() <= 1e-10 * reference.abs().max()


def test_gradient_matches_finite_differences():
    control = displaced(PROBLEMS["prey"], "parallel")
    (gradient,) = torch.autograd.grad(control().value, control.scaled)
    step = 1e-6 * fixed_normals(gradient.shape, gradient, seed=1)
    ahead, behind = (torch.func.functional_call(control, {"scaled": control.scaled + s * step}).value for s in (1, -1))
    assert ((ahead - behind) / 2).item() == pytest.approx((gradient @ step).item(), rel=1e-7)


def test_noiseless_path_is_torchdiffeqs_own_rk4_and_needs_the_fallback(monkeypatch):
    calls, fallback = [], ParallelEngine._in_halves
    monkeypatch.setattr(ParallelEngine, "_in_halves", lambda *arguments: calls.append(1) or fallback(*arguments))
    control = ld.Control(ld.Problem(ld.SDE(lorenz), lambda x: x[0], [1, 1, 1], 6, 150), engine="parallel")
    path = control().path
    assert calls
    torch.testing.assert_close(path, odeint(lambda t, x: torch.stack(lorenz(x)), path[0], control.times, method="rk4"))


def test_a_third_derivative_raises():
    control = displaced(PROBLEMS["prey"], "parallel")
    derivative = control().value
    with pytest.raises(RuntimeError, match="two derivatives"):
        for _ in range(3):
            derivative = torch.autograd.grad(derivative, control.scaled, create_graph=True)[0].sum()
