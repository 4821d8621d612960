import pytest
import torch
from scipy.stats import chi2, norm
from torch import nn

import ldtorch as ld


class Outwards(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, 16), nn.SiLU(), nn.Linear(16, 1))

    def forward(self, t, x):
        return self.network(torch.stack([t, x.norm()])) * x / (1 + x.norm())


def test_a_trained_guide_needs_a_tenth_of_the_samples_on_a_sphere_of_routes():
    torch.manual_seed(0)
    problem = ld.Problem(ld.SDE(torch.neg), lambda x: x @ x, [0.0] * 4, 1.0, 10)
    guide = ld.fit_guide(Outwards(), problem, above=15, iterations=300, lr=0.05, seed=0)
    default, trained = (ld.estimate(problem, above=15, guide=each, seed=0) for each in (None, guide))
    assert abs(trained.value - chi2(4).sf(15 / sum(0.1 * 0.81**n for n in range(10)))) < 4 * trained.std_error
    assert 10 * trained.relative_error**2 < default.relative_error**2


def test_the_loss_is_least_at_the_mean_noise_of_the_hits():
    tilt = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    problem = ld.Problem(ld.SDE(torch.zeros_like), lambda x: x[0], [0.0], 1.0, 4)
    ld.GuideLoss(lambda t, x: tilt + 0 * x, problem, above=3, samples=512, seed=0)().backward()
    assert -tilt.grad.item() == pytest.approx(norm.pdf(3) / norm.sf(3), rel=0.02)


@pytest.mark.parametrize("observable", [lambda x: x[0].abs(), ld.FirstPassage(lambda x: x[0].abs())])
def test_a_guide_that_misses_a_route_is_warned_of(observable):
    problem = ld.Problem(ld.SDE(torch.zeros_like), observable, [0.0], 1.0, 10)
    with pytest.warns(ld.AccuracyWarning, match="guide misses"):
        ld.estimate(problem, above=4, guide=lambda t, x: 4 + 0 * x, method="importance", samples=2000, seed=0)
