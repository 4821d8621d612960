"""Whatever a subclass of `Dynamics` sets or overrides reaches the calls that ask the parts of a system."""

import math

import pytest
import torch
from torch.distributions import Normal

import ldtorch as ld
from ldtorch.models.laws.normal import Normals
from ldtorch.models.model import Dynamics, Model

VARIANCE = (1 - math.exp(-2)) / 2


class Wrapping(Model):
    def __init__(self, kind):
        self.kind = kind

    def dynamics_at(self, start, differentiable):
        return self.kind(start)


def problem(kind, start=(0.0,), horizon=1.0):
    return ld.Problem(Wrapping(kind), lambda x: x[0], start, horizon)


class Linear(Dynamics):
    controls, additive = 1, True

    def drift(self, t, x):
        return -x

    def velocity(self, t, x, u):
        return u - x

    def optimal_control(self, t, x, theta):
        return theta


def test_the_default_is_gaussian_noise_from_any_kind_of_start():
    spread = VARIANCE + math.exp(-2)
    assert ld.find_instanton(problem(Linear, Normal(torch.zeros(1).double(), 1.0)), target=1).action.item() == (
        pytest.approx(1 / (2 * spread), rel=1e-6)
    )
    assert ld.find_instanton(problem(Linear, [1e-5], math.inf), target=1).action.item() == pytest.approx(1, rel=1e-5)
    ends = ld.simulate(Wrapping(Linear), ld.Ensemble([[-1.0], [1.0]]), 1.0, samples=4000, seed=0).states[-1]
    assert ends.var().item() == pytest.approx(spread, rel=0.1)


def test_a_model_may_bind_itself():
    class Binding(Wrapping):
        def bind(self, start, *, differentiable=True, modules=()):
            return Linear(torch.zeros(1, dtype=torch.float64))

    found = ld.find_instanton(ld.Problem(Binding(None), lambda x: x[0], "anything", 1.0), target=1)
    assert found.action.item() == pytest.approx(1 / (2 * VARIANCE), rel=1e-6)


def test_its_units_and_its_description_reach_the_result():
    class Described(Linear):
        volume = 4.0

        def unpack_control(self, t, x, u):
            return 10 * super().unpack_control(t, x, u)

        def describe(self, inputs, path):
            return {"highest": path.max()}

    found = ld.find_instanton(problem(Described), multiplier=1.0)
    assert (found.momentum[-1].item(), found.control[-1].item()) == pytest.approx((0.25, 10), rel=1e-4)
    assert found.details["highest"].item() == pytest.approx(VARIANCE, rel=1e-5)


def test_its_domain_is_enforced():
    class Bounded(Linear):
        def require_admissible(self, t, x, theta=None):
            if x.max() > 0.5:
                raise ld.InputError("out of bounds")

    with pytest.raises(ld.InputError, match="out of bounds"):
        ld.find_instanton(problem(Bounded), target=1)


def test_its_fingerprint_guards_a_checkpoint(tmp_path):
    class Tagged(Linear):
        tag = 0.0

        def fingerprint(self):
            return [*super().fingerprint(), torch.tensor(self.tag)]

    ld.find_instanton(problem(Tagged), target=1, checkpoint=tmp_path / "run")
    Tagged.tag = 1.0
    with pytest.raises(ld.InputError, match="different problem"):
        ld.find_instanton(problem(Tagged), target=1, checkpoint=tmp_path / "run")


def test_inputs_are_paid_once():
    class Launched(Linear):
        inputs = 1

        def launch(self, inputs):
            return inputs, inputs.square().sum(-1) / 2

    action = ld.find_instanton(problem(Launched), target=1).action
    assert action.item() == pytest.approx(1 / (2 * (VARIANCE + math.exp(-2))), rel=1e-6)


def test_a_law_is_drawn_from():
    class Drawn(Linear):
        controls, inputs = 0, 1
        law = Normals(*torch.tensor([[0.0], [1.0]], dtype=torch.float64))

        def velocity(self, t, x, u):
            return -x

        def launch_parameters(self, theta):
            return 2 * theta

    ends = ld.simulate(Wrapping(Drawn), [0.0], 1.0, samples=4000, seed=0).states[-1]
    assert ends.std().item() == pytest.approx(2 / math.e, rel=0.05)


def test_jumps_are_simulated_exactly():
    class Births(Linear):
        gaussian, additive, max_events, jumps = False, False, 10_000, torch.ones(1, 1, dtype=torch.float64)

        def rates(self, t, x):
            return torch.full_like(x, 3.0)

    counts = ld.simulate(Wrapping(Births), [0.0], 1.0, samples=4000, seed=0).states[-1]
    assert (counts == counts.round()).all() and counts.mean().item() == pytest.approx(3, rel=0.05)


def test_its_own_steps_are_taken():
    class Stepped(Linear):
        longest_step = 0.25

        def step(self, t, x, dt, seed):
            return x + 1

    assert (ld.simulate(Wrapping(Stepped), [0.0], 1.0, samples=2, times=[1.0]).states[-1] == 4).all()
