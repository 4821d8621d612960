import math
import weakref

import pytest
import torch
from torch.testing import assert_close

import ldtorch as ld
from ldtorch.numerics.draws import fixed_normals
from ldtorch.rollout.choice import Scheme
from ldtorch.rollout.engines.checkpointing import CheckpointedEngine, Schedule
from ldtorch.rollout.engines.sweeps import AutogradSweep

STEPS = 7
RING, WALLS = ld.Grid(24), ld.Grid(14, boundary="dirichlet")
CHANNEL = ld.Grid((6, 7), boundary=("neumann", "periodic"))
LIKE = RING.x
MODELS = {
    "long waves": (
        ld.SPDE(RING, lambda k: 0.04j * k**3 - 0.1 * k**2, flux=torch.square, spectrum=lambda k: k.abs() == 1),
        RING.x.sin() / 2,
    ),
    "not pointwise": (ld.SPDE(RING, lambda k: -(k**2), lambda t, u: -t * u * RING.derivative(u)), RING.x.sin()),
    "pointwise at first": (ld.SPDE(RING, -1, lambda u: u * torch.relu(0.7 - u.mean())), RING.x.sin() / 9 + 1),
    "coupled": (
        ld.SPDE(
            CHANNEL,
            lambda x, y: [[-1 - x**2, 1], [-1, 1j * y - y**2]],
            lambda u: (-(u[0] ** 3), u[0] * u[1]),
            lambda u: (u**2, u.flip(0)),
            spectrum=[[1, 0.5], [0.5, 0.25]],
        ),
        fixed_normals((2, 6, 7), LIKE) / 10,
    ),
    "between symbols": (
        ld.SPDE(RING, -1, ld.SpectralTerm(lambda f: (f[0] * f[1], f[1].sin()), [1, lambda k: 1j * k], [1, torch.cos])),
        torch.stack([RING.x.sin(), RING.x.cos()]) / 3,
    ),
    "multiplicative": (ld.SPDE(WALLS, lambda k: -(k**2), flux=torch.square, noise=torch.cos), WALLS.x.sin()),
    "multiplicative ring": (ld.SPDE(RING, -1, torch.sin, noise=lambda t, u: t + u * u.mean()), RING.x.sin()),
    "noise alone": (ld.SPDE(CHANNEL, -1, noise=lambda u: (u[1].cos(), 1 + u[0])), fixed_normals((2, 6, 7), LIKE) / 9),
    "multiplicative mesh": (
        ld.SDE(torch.sin, torch.cos, linear=-torch.ones(4, 4).tril() - torch.eye(4).flip(0)),
        LIKE[:4],
    ),
    "mesh": (ld.SDE(torch.sin, linear=3 * fixed_normals((10, 10), LIKE) - 9 * torch.eye(10)), LIKE[:10]),
    "defective mesh": (ld.SDE(lambda x: x.roll(1) ** 2, linear=torch.ones(4, 4).tril() - 9 * torch.eye(4)), LIKE[:4]),
    "plain": (ld.SDE(lambda x: x.roll(1) - x**3), LIKE[:3]),
}


def derivatives(system, scheme):
    stepper = scheme.stepper(system)
    engine = scheme.build(stepper, stepper.grid(1.0, STEPS), True)
    direction = fixed_normals((STEPS, 2 * system.controls), LIKE) / 10
    weights = fixed_normals((4, system.size), LIKE, seed=1)
    start, pieces = system.start.clone().requires_grad_(), direction.clone().requires_grad_()
    states = engine.run(start, pieces, [0, 3, 4, STEPS]).states
    loss = (states.sin() * weights).sum()
    first = torch.autograd.grad(loss, [start, pieces], retain_graph=True)
    again = torch.autograd.grad(loss, pieces, retain_graph=True)
    (traced,) = torch.autograd.grad(loss, pieces, create_graph=True)
    second = torch.autograd.grad((traced * direction).sum(), [start, pieces])
    early = torch.autograd.grad((engine.run(system.start, pieces, [2, 5]).states * weights[:2]).sum(), pieces)
    return [states, *first, *again, *second, *early, engine.momenta(system.start, direction, weights[0])]


@pytest.mark.parametrize("name", MODELS)
def test_checkpoints_and_the_written_adjoint_agree_with_plain_backprop(name):
    system = MODELS[name][0].bind(MODELS[name][1])
    for order, schemes in [(4, [("auto", None), ("auto", 1)]), (2, [("auto", 2e5), ("torchdiffeq", 5e5)])]:
        expected = derivatives(system, Scheme("torchdiffeq", order=order))
        for engine, memory in schemes:
            assert_close(derivatives(system, Scheme(engine, memory, order)), expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("name", ["long waves", "not pointwise", "between symbols", "multiplicative", "mesh"])
@pytest.mark.parametrize("rows", ["one", "on one grid", "on their own grids"])
def test_the_written_adjoint_carries_integrals_and_rows(name, rows):
    system = MODELS[name][0].bind(MODELS[name][1])
    lead = () if rows == "one" else (3,)

    def integrand(t, x, u):
        return torch.stack([(x.roll(1, -1) * x).sum(-1) * t.cos(), x[..., 1] * u[..., 0]], -1)

    def results(scheme):
        stepper = scheme.stepper(system, integrand, 2)
        times = stepper.grid(1.0, STEPS) * (LIKE.new_tensor([[1], [0.7], [0.4]]) if "own" in rows else 1)
        start = torch.cat([system.start, LIKE[1:3]]).expand(*lead, -1).clone().requires_grad_()
        pieces = (fixed_normals((*lead, STEPS, 2 * system.controls), LIKE) / 10).requires_grad_()
        engine = scheme.build(stepper, times, True)
        states = engine.run(start, pieces, [2, 3, STEPS]).states
        gradients = torch.autograd.grad((states.sin() * fixed_normals(states.shape, LIKE)).sum(), [start, pieces])
        return engine.name, [states, *gradients, engine.momenta(start, pieces, start.detach().cos())]

    expected = results(Scheme("torchdiffeq"))[1]
    for memory in (None, 1):
        engine, found = results(Scheme(memory=memory))
        assert engine == "spectral"
        assert_close(found, expected, rtol=1e-11, atol=1e-12)


def test_the_written_adjoint_is_the_gradient_of_the_discrete_steps():
    system, scheme = MODELS["long waves"][0].bind(MODELS["long waves"][1]), Scheme()
    engine = scheme.build(scheme.stepper(system), LIKE.new_tensor([0, 0.2, 0.3]), True)
    pieces = fixed_normals((2, 4), LIKE).requires_grad_()
    assert engine.name == "spectral"
    assert torch.autograd.gradcheck(lambda p: engine.run(system.start, p).states[:, 3], pieces)
    assert torch.autograd.gradgradcheck(lambda p: engine.run(system.start, p, [2]).states[:, 3], pieces)


@pytest.mark.parametrize("steps", [16, 250])
def test_the_smallest_schedule_holds_logarithmically_many_states(steps):
    alive, most = weakref.WeakSet(), 0

    class Watched(AutogradSweep):
        def advance(self, *arguments):
            nonlocal most
            states, tape = super().advance(*arguments)
            alive.update(states.values())
            most = max(most, len(alive))
            return states, tape

    stepper, times = Scheme().stepper(ld.SDE(lambda x: -x).bind([1.0])), torch.linspace(0, 1, steps + 1).double()
    schedule = Schedule.within(1, steps, 100, 8)
    engine = CheckpointedEngine("", stepper, times, lambda _, p, __: Watched(stepper, times, p), schedule, schedule)
    start = stepper.system.start.clone().requires_grad_()
    engine.run(start, times.new_zeros(steps, 2), [steps]).states.sum().backward()
    assert start.grad == pytest.approx(math.exp(-1), rel=1e-6)
    assert most <= 2 * math.log2(steps) + 2


@pytest.mark.parametrize("steps", [10, 1000, 10**6])
def test_a_schedule_stays_within_its_budget(steps):
    schedule = Schedule.within(2000, steps, step_bytes=40, state_bytes=10)
    depth = math.ceil(math.log(steps / schedule.leaf, schedule.branches))
    assert 40 * schedule.leaf + 10 * (2 * depth - 1) * schedule.branches <= 2000
