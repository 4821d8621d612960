import math

import pytest
import torch

import ldtorch as ld


def test_own_loop_with_lbfgs():
    control = ld.Control(ld.examples.lotka_volterra_problem())
    optimiser = torch.optim.LBFGS(
        control.parameters(), max_iter=50, tolerance_change=1e-15, line_search_fn="strong_wolfe"
    )

    def closure():
        optimiser.zero_grad()
        rollout = control()
        loss = rollout.cost - 0.2106 * rollout.value
        loss.backward()
        return loss

    optimiser.step(closure)
    path, value, cost = control()
    assert (cost.item(), value.item()) == pytest.approx((0.03027879, 0.3521196), rel=1e-4)
    assert path.shape == (len(control.times), 2)


def test_own_loop_with_adam_moves_the_control_and_not_the_model():
    drift = torch.nn.Linear(1, 1, bias=False).double()
    torch.nn.init.constant_(drift.weight, -1.0)
    control = ld.Control(ld.Problem(ld.SDE(drift), lambda x: x[0], [0], 1, steps=20))
    assert [name for name, _ in control.named_parameters()] == ["scaled"]
    optimiser = torch.optim.Adam(control.parameters(), lr=0.03)
    for _ in range(150):
        optimiser.zero_grad()
        rollout = control()
        (rollout.cost - rollout.value).backward()
        optimiser.step()
    torch.testing.assert_close(control.values()[:, 0], torch.exp(control.times - 1), rtol=0, atol=2e-3)


def test_line_search_backs_off_from_a_path_that_blows_up():
    control = ld.Control(ld.Problem(ld.SDE(lambda x: x**3), lambda x: x[0], [0], 1, steps=20))
    torch.nn.init.constant_(control.scaled, 5.0)
    rollout = control()
    (rollout.cost - rollout.value).backward()
    assert rollout.cost == math.inf
    assert not control.scaled.grad.isfinite().any()


def test_control_follows_its_parameter_to_another_dtype():
    control = ld.Control(ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0], [1], 1)).float()
    assert control().value.dtype == torch.float32
    assert control().value.item() == pytest.approx(math.exp(-1), rel=1e-5)


def test_a_control_is_built_and_run_where_autograd_is_off():
    with torch.inference_mode():
        assert ld.Control(ld.Problem(ld.SDE(lambda x: -x), torch.sum, 1.0, 1))().value == pytest.approx(math.exp(-1))
