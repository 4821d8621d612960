"""Fields: gradients and solves against JAX and plain torchdiffeq, walls against rings, and memory."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

import ldtorch as ld
from benchmarks.measure import Row, cpu_only, peak_memory, timed
from ldtorch.instantons.control_problem import ControlProblem
from ldtorch.rollout.choice import Scheme

POINTS, STEPS, MULTIPLIER = 256, 1000, 100.0
KDV_ACTION = 15.1885


def _gradient_of(problem: ld.Problem, device: torch.device, **options: float) -> tuple[Callable[[], Tensor], Tensor]:
    """A call that gives `F` and fills in its gradient, and the control at which it does."""
    bound, scheme = replace(problem, start=problem.start.to(device)).bind(), Scheme(**options)
    discrete = ControlProblem(bound, scheme, scheme.stepper(bound.system).even_grid(problem.horizon, problem.steps))
    scaled = discrete.zeros().requires_grad_()

    def gradient() -> Tensor:
        scaled.grad = None
        value = discrete.evaluate(scaled).value.sum()
        value.backward()
        return value.detach()

    return gradient, scaled


def _hold(scaled: Tensor, steps: int, control: list[float]) -> None:
    """Set a control that is constant in time, with a cost of `½‖control‖²`."""
    scaled.detach().view(steps, 2, -1)[:, 0] = scaled.new_tensor(control) / steps**0.5


def _value_in(loss: float, scaled: np.ndarray, multiplier: float) -> float:
    return (scaled @ scaled / 2 - float(loss)) / multiplier


def _at_equal_accuracy(
    gradient_on: Callable[[int], Callable[[], Tensor]], theirs: float, most: int
) -> tuple[float, str]:
    """The time of our default, fourth-order steps on the first grid whose value is as accurate as `theirs`."""
    exact, steps = gradient_on(most)(), 5
    while abs(gradient_on(steps)() - exact) > abs(theirs - exact):
        steps += 5
    seconds = timed(gradient_on(steps), 5)[0]
    return seconds, f"{seconds:.3f} s on {steps} fourth-order steps"


def kdv_gradient(device: torch.device) -> Iterator[Row]:
    """One gradient of KdV on 256 points, against 1000 second-order steps in torchdiffeq and in jitted JAX."""
    from benchmarks.baselines import jax_fields, torchdiffeq_kdv

    def ours(steps: int, order: int) -> tuple[Callable[[], Tensor], Tensor]:
        gradient, scaled = _gradient_of(ld.examples.kdv_problem(points=POINTS, steps=steps), device, order=order)
        _hold(scaled, steps, [-2.0, 5.0])  # on the grid that starts at −π, the modes are −cos x and sin x
        return gradient, scaled

    theirs = np.tile([2.0, 5.0], STEPS) / STEPS**0.5
    loss, plain = (
        jax_fields.kdv_loss(POINTS, STEPS, MULTIPLIER),
        torchdiffeq_kdv.kdv_gradient(POINTS, STEPS, 1.0, device),
    )
    jax_value = _value_in(loss(theirs)[0], theirs, MULTIPLIER)
    jax_time = timed(lambda: loss(theirs)[1].block_until_ready(), 7)[0]
    plain_time, plain_gradient = timed(lambda: plain(torch.tensor(theirs, device=device)), 3)
    gradient, scaled = ours(STEPS, 2)
    seconds, value = timed(gradient, 7)
    assert abs(value / jax_value - 1) < 1e-9
    assert np.allclose(
        scaled.grad.view(STEPS, 4)[:, 1].cpu(), (theirs - plain_gradient.cpu().numpy())[1::2], atol=1e-10
    )
    detail = f"{seconds:.3f} s, torchdiffeq {plain_time:.3f} s, JAX {jax_time:.3f} s"
    yield Row("the same 1000 steps: speed-up on plain torchdiffeq", plain_time / seconds, at_least=3, detail=detail)
    yield Row("the same 1000 steps: time over JAX's", seconds / jax_time, at_most=2)

    seconds, detail = _at_equal_accuracy(lambda steps: ours(steps, 4)[0], jax_value, STEPS)
    yield Row("equal accuracy: speed-up on plain torchdiffeq", plain_time / seconds, at_least=3, detail=detail)
    yield Row("equal accuracy: time over JAX's", seconds / jax_time, at_most=2)


def kdv_solve(device: torch.device) -> Iterator[Row]:
    """A whole KdV solve against JAX's first, which compiles, and checks neither its error nor its minimum."""
    from benchmarks.baselines import jax_fields

    problem = ld.examples.kdv_problem(points=POINTS)
    problem = replace(problem, start=problem.start.to(device))
    for multiplier, exact in [(50.0, 0.7695581), (MULTIPLIER, KDV_ACTION)]:
        jax_time, jax_action = timed(lambda: jax_fields.kdv_action(POINTS, STEPS, multiplier))  # noqa: B023
        error = abs(jax_action / exact - 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The branch of minima")
            # The error bound is the change between two grids, some fifteen times the error itself.
            seconds, instanton = timed(lambda: ld.find_instanton(problem, multiplier=multiplier, rtol=4 * error))  # noqa: B023
        assert abs(instanton.action / exact - 1) <= error
        detail = f"{seconds:.2f} s, JAX {jax_time:.2f} s with an error of {error:.0e}"
        yield Row(
            f"multiplier {multiplier:g}: time over JAX's first solve", seconds / jax_time, at_most=1, detail=detail
        )


def flow_gradient(device: torch.device) -> Iterator[Row]:
    """One gradient of Navier-Stokes at 128², or 512² on a GPU, on 100 second-order steps, against jitted JAX."""
    from benchmarks.baselines import jax_fields

    points, steps = 128 if device.type == "cpu" else 512, 100
    problem = ld.examples.navier_stokes_2d_problem(points=points)
    flow = problem.model
    model = ld.SPDE(
        flow.grid, flow.linear, flow.nonlinear, spectrum=lambda x, y: (x.abs() == 1) & ((y == 0) | (y == x))
    )

    def ours(steps: int, order: int) -> Callable[[], Tensor]:
        gradient, scaled = _gradient_of(replace(problem, model=model, steps=steps), device, order=order)
        _hold(scaled, steps, [-10.0, 4.0, 8.0, -6.0])
        return gradient

    loss, theirs = jax_fields.navier_stokes_loss(points, steps, 1.0), np.tile([10.0, 4.0, 8.0, 6.0], steps) / steps**0.5
    jax_value = _value_in(loss(theirs)[0], theirs, 1.0)
    jax_time = timed(lambda: loss(theirs)[1].block_until_ready(), 4)[0]
    seconds, value = timed(ours(steps, 2), 4)
    assert abs(value / jax_value - 1) < 1e-9
    detail = f"{seconds:.3f} s, JAX {jax_time:.3f} s"
    yield Row("the same 100 steps: time over JAX's", seconds / jax_time, at_most=1.2, detail=detail)
    seconds, detail = _at_equal_accuracy(lambda steps: ours(steps, 4), jax_value, steps)
    yield Row("equal accuracy: time over JAX's", seconds / jax_time, at_most=1.3, detail=detail)


def cube_gradient(device: torch.device) -> Iterator[Row]:
    """One gradient of an Allen-Cahn field at 32³, or 128³ on a GPU, on 20 second-order steps, against jitted JAX."""
    from benchmarks.baselines import jax_fields

    points, steps = 32 if device.type == "cpu" else 128, 20
    model = ld.SPDE(
        ld.Grid((points,) * 3),
        lambda x, y, z: 1 - (x**2 + y**2 + z**2) / 10,
        lambda u: -(u**3),
        spectrum=lambda x, y, z: (x == 0) & (y == 0) & (z.abs() == 1),
    )
    loss, theirs = jax_fields.allen_cahn_loss(points, steps, 1.0), np.tile([12.0, 0.0], steps) / steps**0.5
    jax_value = _value_in(loss(theirs)[0], theirs, 1.0)
    jax_time, seconds = timed(lambda: loss(theirs)[1].block_until_ready(), 4)[0], {}
    for dtype, rtol in ((torch.float64, 1e-9), (torch.float32, 1e-5)):
        problem = ld.Problem(model, lambda u: u[0, 0, 0], torch.zeros((points,) * 3, dtype=dtype), 1.0, steps)
        gradient, scaled = _gradient_of(problem, device, order=2)
        _hold(scaled, steps, [12.0, 0.0])
        seconds[dtype], value = timed(gradient, 4)
        assert abs(value / jax_value - 1) < rtol
    detail = f"{seconds[torch.float64]:.3f} s, JAX {jax_time:.3f} s"
    yield Row("the same 20 steps: time over JAX's", seconds[torch.float64] / jax_time, at_most=1.2, detail=detail)
    yield Row("time in float32 over float64", seconds[torch.float32] / seconds[torch.float64])


def flow_3d_gradient(device: torch.device) -> Iterator[Row]:
    """One gradient of 3D Navier-Stokes at 32³, or 128³ on a GPU, on 20 second-order steps, against jitted JAX."""
    from benchmarks.baselines import jax_fields

    points, steps, strength = 32 if device.type == "cpu" else 128, 20, 4.0
    flow = ld.examples.navier_stokes_3d(points=points)
    grid = ld.Grid((points,) * 3)
    model = ld.SPDE(
        grid, flow.linear, flux=flow.flux, spectrum=lambda x, y, z: x**2 + y**2 + z**2 == 1, incompressible=True
    )
    problem = ld.Problem(model, lambda u: u[0, 0, 0, 0], torch.zeros(3, *grid.shape, dtype=torch.float64), 1.0, steps)
    system, force = problem.bind().system, strength * torch.stack(grid.x).roll(1, 0).cos()
    control = system.noise.pack(force.new_zeros(()), system.start, force).tolist()

    def ours(steps: int, order: int) -> Callable[[], Tensor]:
        gradient, scaled = _gradient_of(replace(problem, steps=steps), device, order=order, memory=2.0**30)
        _hold(scaled, steps, control)
        return gradient

    loss, theirs = jax_fields.flow_3d_loss(points, steps, 1.0), np.full(steps, strength / steps**0.5)
    jax_value = _value_in(loss(theirs)[0], theirs, 1.0)
    jax_time = timed(lambda: loss(theirs)[1].block_until_ready(), 3)[0]
    seconds, value = timed(ours(steps, 2), 3)
    assert abs(value / jax_value - 1) < 1e-9
    detail = f"{seconds:.3f} s, JAX {jax_time:.3f} s"
    yield Row("the same 20 steps: time over JAX's", seconds / jax_time, detail=detail)


def _reaction_problem(grid: ld.Grid, steps: int) -> ld.Problem:
    def squares(*k: Tensor) -> Tensor:
        return sum(part**2 for part in k)

    model = ld.SPDE(grid, lambda *k: -1 - squares(*k) / 10, lambda u: -(u**3), spectrum=lambda *k: squares(*k) <= 1)
    return ld.Problem(model, lambda u: u.flatten()[0], torch.zeros(grid.shape, dtype=torch.float64), 1.0, steps)


def walls(device: torch.device) -> Iterator[Row]:
    """One gradient of a reaction-diffusion field between walls, over that of a periodic one of the same size."""
    for points, steps in [((256,), 200), ((2048,), 100), ((64, 64), 40), ((256, 256), 5), ((32, 32, 32), 8)]:
        seconds = {}
        for boundary in ("periodic", "neumann", "dirichlet"):
            gradient, scaled = _gradient_of(_reaction_problem(ld.Grid(points, boundary=boundary), steps), device)
            scaled.detach().fill_(0.1)
            seconds[boundary] = timed(gradient, 4)[0]
        ratio = max(seconds["neumann"], seconds["dirichlet"]) / seconds["periodic"]
        detail = ", ".join(f"{name} {time:.3f} s" for name, time in seconds.items())
        yield Row(f"{' × '.join(map(str, points))} points", ratio, at_most=2.5, detail=detail)


def _cube_gradient(steps: int) -> None:
    _gradient_of(_reaction_problem(ld.Grid((32, 32, 32)), steps), torch.device("cpu"))[0]()


@cpu_only
def memory(device: torch.device) -> Iterator[Row]:
    """Peak memory of a process that takes one gradient of a 32³ field on the CPU, with the default budget."""
    (few, before), (many, _) = peak_memory(_cube_gradient, 100), peak_memory(_cube_gradient, 1000)
    detail = f"{few:.0f} MiB on 100 steps and {many:.0f} on 1000, from {before:.0f} before the call"
    yield Row("growth for 10 times the steps, in per cent", 100 * (many / few - 1), at_most=20, detail=detail)


def _flow_gradient(steps: int) -> None:
    _gradient_of(ld.examples.navier_stokes_3d_problem(steps=steps), torch.device("cpu"), order=2, memory=2.0**27)[0]()


@cpu_only
def flow_memory(device: torch.device) -> Iterator[Row]:
    """The same for 3D Navier-Stokes at 32³, with a budget of 128 MiB."""
    (few, before), (many, _) = peak_memory(_flow_gradient, 50), peak_memory(_flow_gradient, 500)
    detail = f"{few:.0f} MiB on 50 steps and {many:.0f} on 500, from {before:.0f} before the call"
    yield Row("growth for 10 times the steps, in per cent", 100 * (many / few - 1), at_most=20, detail=detail)


BENCHMARKS = [kdv_gradient, kdv_solve, flow_gradient, cube_gradient, flow_3d_gradient, walls, memory, flow_memory]
