"""SDEs that were written for torchsde."""

import math

import pytest
import torch
from scipy.stats import ks_2samp, norm
from torch import nn

import ldtorch as ld

MIXING = torch.tensor([[1.0, 0.5, 0.0], [0.2, 0.0, 0.7]], dtype=torch.float64)
NOISES = {
    "diagonal": lambda y: 0.7 * y,
    "scalar": lambda y: 0.7 * y.flip(1)[..., None],
    "additive": lambda y: MIXING.expand(len(y), 2, 3),
    "general": lambda y: 0.7 * MIXING * y.sum(1)[:, None, None],
}


class Linear(nn.Module):
    def __init__(self, noise_type="diagonal", sde_type="ito", rate=0.5):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.rate = nn.Parameter(torch.tensor(rate, dtype=torch.float64))

    def f(self, t, y):
        return -self.rate * y

    def g(self, t, y):
        return NOISES[self.noise_type](y)


def problem_of(sde, start=(1.0, 0.5), **options):
    return ld.Problem(ld.SDE.from_torchsde(sde, **options), lambda x: x[0], start, 1.0)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise_type", NOISES)
def test_the_law_agrees_with_torchsde(noise_type, sde_type):
    torchsde = pytest.importorskip("torchsde")
    sde, start, count = Linear(noise_type, sde_type), torch.tensor([1.0, 0.5], dtype=torch.float64), 8000
    noises = {"scalar": 1, "diagonal": 2}.get(noise_type, 3)
    motion = torchsde.BrownianInterval(0.0, 0.5, size=(count, noises), dtype=torch.float64, entropy=1)
    with torch.no_grad():
        method = "euler" if sde_type == "ito" else "heun"
        theirs = torchsde.sdeint(sde, start.expand(count, 2), [0.0, 0.5], motion, method, dt=0.02)[-1]
    scheme = "euler" if sde_type == "ito" else "second_order"  # like for like: Euler blurs the edge of a singular law
    ours = ld.simulate(ld.SDE.from_torchsde(sde), start, 0.5, samples=count, steps=25, scheme=scheme, seed=0).states[-1]
    assert ((ours.mean(0) - theirs.mean(0)).abs() < 4 * theirs.std(0) * (2 / count) ** 0.5).all()
    for axis in ([1.0, 0.0], [0.0, 1.0], [1.0, -2.0]):
        assert ks_2samp(ours.numpy() @ axis, theirs.numpy() @ axis).statistic < 0.04


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_the_action_and_its_gradient_do_not_depend_on_the_calculus(sde_type):
    sde = Linear(sde_type=sde_type)
    action = ld.find_instanton(problem_of(sde), target=2.0).action
    action.backward()
    assert action.item() == pytest.approx((math.log(2) + 0.5) ** 2 / (2 * 0.49), rel=1e-6)
    assert sde.rate.grad.item() == pytest.approx((math.log(2) + 0.5) / 0.49, rel=1e-5)


@pytest.mark.parametrize(("sde_type", "shift"), [("ito", 0.5), ("stratonovich", 0.0)])
def test_probabilities_depend_on_the_calculus_at_any_noise_level(sde_type, shift):
    problem, eps = problem_of(Linear(sde_type=sde_type), [1.0]), 0.05
    exact = norm.sf((math.log(2) + 0.5 + shift * 0.49 * eps) / (0.7 * eps**0.5))
    assert ld.tail_probability(problem, above=2.0, eps=eps).value.item() == pytest.approx(exact, rel=0.04)
    sampled = ld.estimate(problem, above=2.0, eps=eps, rtol=0.05, seed=0)
    assert sampled.value.item() == pytest.approx(exact, rel=0.2)


def test_an_sde_is_autonomous_unless_it_uses_the_time():
    class Ramped(Linear):
        def f(self, t, y):
            return -self.rate * y + (t > 50)

    stationary = ld.Problem(ld.SDE.from_torchsde(Linear("additive")), lambda x: x[0], [0.0, 0.0], math.inf)
    assert ld.find_instanton(stationary, target=1.0).action.item() == pytest.approx(0.5 / 1.25, rel=1e-6)
    with pytest.raises(ld.InputError, match="time"):
        ld.find_fixed_points(ld.SDE.from_torchsde(Ramped("additive")), guesses=[[0.0, 0.0]])


def test_other_method_names_and_a_fixed_batch_size():
    class Joint:
        noise_type, sde_type = "general", "ito"

        def both(self, t, y):
            return t + 0 * y, torch.ones_like(y).view(4, 1, 1)

    names = {"drift_and_diffusion": "both"}
    with pytest.raises(ld.InputError, match="batch_size"):
        ld.find_instanton(problem_of(Joint(), [0.0], names=names), target=1.5)
    instanton = ld.find_instanton(problem_of(Joint(), [0.0], names=names, batch_size=4), target=1.5)
    assert float(instanton.action) == pytest.approx(0.5)


def test_names_that_do_not_change_the_process_are_accepted():
    class Latent:
        noise_type, sde_type = "diagonal", "ito"

        def posterior(self, t, y):
            return 0 * y

        def prior(self, t, y):
            return -y

        def g(self, t, y):
            return torch.ones_like(y)

    names = {"drift": "posterior", "prior_drift": "prior", "drift_and_diffusion_prod": "absent"}
    assert float(ld.find_instanton(problem_of(Latent(), [0.0], names=names), target=1.0).action) == pytest.approx(0.5)
    with pytest.raises(ld.InputError, match="not 'drfit'"):
        ld.SDE.from_torchsde(Latent(), names={"drfit": "prior"})


def test_bad_input():
    with pytest.raises(ld.InputError, match="noise_type"):
        ld.SDE.from_torchsde(nn.Linear(1, 1))
    with pytest.raises(ld.InputError, match="does not have"):
        ld.SDE.from_torchsde(Linear(), names={"drift": "h"})
    with pytest.raises(ld.InputError, match="no batch axis"):
        ld.find_instanton(problem_of(Linear(), [[1.0, 0.5]]), target=1.0)
    wrong = Linear("general")
    wrong.g = lambda t, y: y
    with pytest.raises(ld.InputError, match=r"\(batch, d, m\)"):
        ld.find_instanton(problem_of(wrong), target=1.0)
