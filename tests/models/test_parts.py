"""A new kind of model, written as parts."""

import math

import pytest
import torch

import ldtorch as ld
from ldtorch.models.model import Model
from ldtorch.models.parts.flow import Drift
from ldtorch.models.parts.jumps import JumpProcess
from ldtorch.models.parts.noise import GaussianNoise, Noise
from ldtorch.models.parts.space import StateSpace
from ldtorch.models.parts.start import Start
from ldtorch.models.system import System


class CoshNoise(Noise):
    def push(self, t, x, u):
        return u

    def cost(self, t, x, u):
        return (u.cosh() - 1).sum(-1)

    def optimal_control(self, t, x, theta):
        return theta.asinh()


class Relaxation(Model):
    def dynamics_at(self, start, differentiable):
        return System(StateSpace(start), Drift(lambda t, x: -x), CoshNoise(start.numel()), Start(start))


def test_a_noise_of_ones_own_has_instantons(tmp_path):
    """At a multiplier λ the momentum is `λ exp(t − 1)`, and the control its inverse hyperbolic sine."""
    problem = ld.Problem(Relaxation(), lambda x: x[0], [0.0], 1.0)
    for _ in range(2):
        found = ld.find_instanton(problem, multiplier=2.0, checkpoint=tmp_path / "run")
        assert found.control[0, 0] == pytest.approx(math.asinh(2 / math.e), abs=1e-6)
    with pytest.raises(ld.InputError, match="no law to draw"):
        ld.simulate(Relaxation(), [0.0], 1.0)


def test_its_hamiltonian_is_the_legendre_transform_of_its_cost():
    x, theta = torch.tensor([[0.3], [2.0]], dtype=torch.float64)
    expected = -x * theta + theta * theta.asinh() - (1 + theta**2).sqrt() + 1
    assert Relaxation().bind([0.0]).hamiltonian(x[0], x, theta).item() == pytest.approx(expected.item())


class Exchange(GaussianNoise):
    """What one of two boxes gains, the other loses."""

    additive = True

    def push(self, t, x, u):
        return torch.cat([u, -u], -1)

    def optimal_control(self, t, x, theta):
        return theta[..., :1] - theta[..., 1:]


class Boxes(Model):
    def dynamics_at(self, start, differentiable):
        return System(StateSpace(start), Drift(lambda t, x: (x.flip(-1) - x) / 2), Exchange(1), Start(start))


def test_a_gaussian_noise_of_ones_own_is_expanded_and_sampled():
    """Each box is an Ornstein–Uhlenbeck process of unit rate."""
    problem = ld.Problem(Boxes(), lambda x: x[0], [0.0, 0.0], 1.0)
    exact = math.erfc(2 / math.sqrt(1 - math.exp(-2))) / 2
    assert ld.find_instanton(problem, target=2).action.item() == pytest.approx(4 / (1 - math.exp(-2)), rel=1e-6)
    assert ld.estimate(problem, above=2, samples=4000, seed=0).value.item() == pytest.approx(exact, rel=0.15)


def test_a_process_cannot_be_given_another_flow():
    start = torch.ones(1)
    births = JumpProcess(torch.ones(1, 1), lambda t, x: x, start)
    with pytest.raises(ld.InputError, match="both the flow and the noise"):
        System(StateSpace(start), Drift(lambda t, x: -x), births, Start(start))
