"""Every public call, on a learned double well. Each gives one number, beside the value that it should have."""

import math

import torch
from torch import nn

import ldtorch as ld


class Polynomial(nn.Module):
    """One polynomial of a one-coordinate state for each row of `coefficients`, behind a dropout layer."""

    def __init__(self, *coefficients):
        super().__init__()
        self.weight, self.dropout = nn.Parameter(torch.tensor(coefficients)), nn.Dropout(0.1).eval()

    def forward(self, x):
        return self.dropout(self.weight @ torch.cat([torch.ones_like(x), x, x * x, x * x * x]))


class Pointwise(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate, self.dropout = nn.Parameter(torch.tensor(1.0)), nn.Dropout(0.1).eval()

    def forward(self, u):
        return self.dropout(-self.rate * u)


class Learned(nn.Module):
    """`b = x − x³` with unit noise, a Poisson process of unit rate, and the term `−u` of a field."""

    def __init__(self):
        super().__init__()
        self.drift, self.noise = Polynomial([0.0, 1, 0, -1]), Polynomial([1.0, 0, 0, 0])
        self.observable, self.rates, self.term = Polynomial([0.0, 1, 0, 0]), Polynomial([1.0, 0, 0, 0]), Pointwise()

    def model(self):
        return ld.SDE(self.drift, self.noise)

    def problem(self, horizon=0.1, steps=8):
        """So short a time from the well at −1 is nearly linear."""
        return ld.Problem(self.model(), self.observable, [-1.0], horizon, steps)

    def network(self):
        return ld.Problem(ld.ReactionNetwork([[1]], self.rates), lambda x: x[0], [0.0], 1.0, 8)

    def field(self):
        return ld.Problem(ld.SPDE(ld.Grid(8), lambda k: -(k**2), self.term), lambda u: u.mean(), [0.0] * 8, 0.5, 8)

    def random(self):
        law = torch.distributions.Normal(torch.zeros_like(self.term.rate), 1.0)
        return ld.Problem(ld.RandomParameters(law), self.term)


SPREAD = math.sqrt((1 - math.exp(-0.4)) / 4)
NEAR = -1 + 0.06 * SPREAD  # two standard deviations at EPS
ACTION, EPS, TAIL = 0.0018, 0.0009, 0.02275


def sampled(method):
    def call(net):
        return ld.estimate(net.problem(), above=NEAR, eps=EPS, method=method, samples=4000, seed=0).value

    return call, TAIL, 0.35


def first_passage(net):
    """Two standard deviations of what is nearly Brownian motion, at any time."""
    problem = ld.Problem(net.model(), ld.FirstPassage(net.observable), [-1.0], 0.01, 8)
    return ld.estimate(problem, above=-0.994, eps=EPS, method="splitting", guide=False, samples=2000, seed=0).value


def sampled_exit(net):
    """Brownian motion leaves `±a` after `a²/ε`."""
    options = {"eps": 1e-4, "samples": 512, "steps": 2000, "seed": 0}
    return ld.sample_exit_time(net.model(), [-1.0], lambda x: (x[0] + 1).abs() - 1e-3, **options).value


def growth(net):
    return ld.scgf(ld.SDE(net.term), net.observable, [1.0], horizon=16.0, steps=80, samples=128, seed=0).values[0]


def midway_variance(net):
    return ld.find_fluctuations(net.problem(), ld.find_instanton(net.problem(), target=NEAR)).variance[4, 0]


# Their sums are in float64 whatever the dtype of their paths.
SAMPLERS = {
    **{method: sampled(method) for method in ("monte_carlo", "importance", "cloning", "splitting")},
    "FirstPassage": (first_passage, 2 * TAIL, 0.35),
    "sample_exit_time": (sampled_exit, 0.01, 0.15),
    "scgf": (growth, 0.5, 0.02),
}

CALLS = {
    "find_instanton": (lambda net: ld.find_instanton(net.problem(), target=NEAR).action, ACTION, 0.01),
    "batch": (lambda net: ld.find_instanton(net.problem(), target=[NEAR] * 4, batch=True).action[2], ACTION, 0.01),
    "stationary": (lambda net: ld.find_instanton(net.problem(math.inf, None), target=-0.8).action, 0.0648, 1e-3),
    "rate_function": (lambda net: ld.rate_function(net.problem(), [NEAR]).actions[0], ACTION, 0.01),
    "Control": (lambda net: ld.Control(net.problem())().value[0], -1.0, 1e-5),
    "network": (lambda net: ld.find_instanton(net.network(), target=2.0).action, 2 * math.log(2) - 1, 1e-3),
    "field": (lambda net: ld.find_instanton(net.field(), target=1.0).action, 2 * math.pi / (1 - 1 / math.e), 1e-3),
    "random": (lambda net: ld.find_instanton(net.random(), target=1.0).action, 0.5, 1e-3),
    "find_fixed_points": (lambda net: ld.find_fixed_points(net.model(), bounds=[(0.5, 2)])[0].state[0], 1.0, 1e-5),
    "find_transition": (lambda net: ld.find_transition(net.model(), [-1.0], [1.0]).action, 0.5, 1e-3),
    "quasipotential": (lambda net: ld.quasipotential(net.model(), [-1.0], [[-0.8]])[0], 0.0648, 1e-3),
    "transition_graph": (lambda net: ld.transition_graph(net.model(), [[-1.0], [1.0]]).barriers[0, 1], 0.5, 1e-3),
    "tail_probability": (
        lambda net: ld.tail_probability(net.problem(), above=NEAR, eps=EPS).value,
        TAIL,
        0.03,
    ),
    "transition_time": (
        lambda net: ld.transition_time(net.model(), [-1.0], [1.0], eps=0.05).log_value,
        10 + math.log(math.pi * math.sqrt(2)),
        1e-3,
    ),
    "exit_time": (
        lambda net: ld.exit_time(net.model(), [-1.0], lambda x: x[0], eps=0.05).log_value,
        10 + math.log(math.pi / math.sqrt(2)),
        1e-3,
    ),
    "simulate": (
        lambda net: ld.simulate(net.model(), [-1.0], 0.1, eps=EPS, samples=4000, seed=0).states[-1].std(),
        0.03 * SPREAD,
        0.06,
    ),
    "jumps": (
        lambda net: ld.simulate(net.network().model, [0.0], 1.0, samples=4000, seed=0).states[-1].mean(),
        1,
        0.06,
    ),
    "find_fluctuations": (midway_variance, math.tanh(0.1) / 4, 0.01),
    **SAMPLERS,
}
