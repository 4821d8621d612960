"""A new kind of model needs only a kernel: here the map `x ↦ x/2 + ξ`, with standard normal `ξ`."""

import math

import pytest
import torch
from scipy.stats import norm

import ldtorch as ld
from ldtorch.sampling.guides import question
from ldtorch.sampling.kernels import choice
from ldtorch.sampling.kernels.kernel import UNOBSERVED, MarkovKernel, untilted
from ldtorch.sampling.smc.loop import FeynmanKac
from ldtorch.sampling.smc.tally import Tally
from ldtorch.sampling.streams import Stream

STEPS, PLACEHOLDER = 10, ld.SDE(lambda x: 0 * x)
VARIANCE = sum(4.0**-n for n in range(STEPS))


class Halving(MarkovKernel):
    def advance(self, t, dt, rows, stream, tilt=None):
        x = rows[:, : self.size]
        return untilted(self.recorded(t, dt, rows, x / 2 + stream.normals(*x.shape)))


def estimate(observable, method, **options):
    problem = ld.Problem(PLACEHOLDER, observable, [0.0], STEPS, STEPS)
    return ld.estimate(problem, method=method, guide=False, seed=0, **options)


@pytest.fixture
def halving(monkeypatch):
    for module in (question, choice):
        monkeypatch.setattr(
            module, "choose_kernel", lambda system, eps, functional, *_: Halving(system, eps, functional)
        )


def test_the_total_weight_is_the_mean_of_the_product_of_the_potentials():
    class Rewarded(FeynmanKac):
        def selects(self, particles):
            return True

        def weigh(self, particles):
            return particles.weighted(particles.rows[:, 0] / 4)

    system = PLACEHOLDER.bind([0.0])
    particles = Rewarded(Halving(system, 1.0, UNOBSERVED), 1.0, STEPS, 100).run(200, Stream(0, 0, system.start))
    found = Tally.of(particles, 200, 100).replicates
    exact = sum((2 - 2.0**-n) ** 2 for n in range(STEPS)) / 32
    assert abs(found.log_mean - exact) < 3.5 * found.relative_error < 0.05


@pytest.mark.parametrize("method", ["monte_carlo", ld.Cloning(lambda x: x[0], strength=0.5), "splitting"])
def test_a_kernel_serves_every_method_that_needs_no_gradient(method, halving):
    found = estimate(lambda x: x[0], method, above=2.5)
    assert abs(found.value - norm.sf(2.5 / math.sqrt(VARIANCE))) < 3.5 * found.std_error < 0.5 * found.value


def test_a_kernel_gains_integrals_extremes_and_passages(halving):
    integral = estimate(ld.TimeIntegral(lambda x: x[0]), "monte_carlo", above=5)
    spread = math.sqrt(sum((2 - 1.5 * 2.0**-n) ** 2 for n in range(STEPS)))
    assert abs(integral.value - norm.sf(5 / spread)) < 3.5 * integral.std_error
    peak = estimate(ld.TimeMaximum(lambda x: x[0]), "monte_carlo", above=2)
    passage = estimate(ld.FirstPassage(lambda x: x[0]), "splitting", above=2)
    assert abs(peak.value - passage.value) < 3.5 * torch.hypot(peak.std_error, passage.std_error)
