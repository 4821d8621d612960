"""Random parameters: the count of model evaluations, against their number and against OpenTURNS."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

import ldtorch as ld
from benchmarks.measure import Row, timed

# The reliability index of a probability of 1e-7, and the relative error that both samplers are held to.
BETA, ERROR = 5.199338, 0.01
DIMENSIONS = 10


class Counted:
    """An observable that counts the parameter vectors it is called on, whether one by one or under `vmap`."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self.function, self.count = function, 0

    def __call__(self, theta: Tensor) -> Tensor:
        whole = theta
        while torch._C._functorch.is_batchedtensor(whole):
            whole = torch._C._functorch.get_unwrapped(whole)
        self.count += whole.numel() // theta.numel()
        return self.function(theta)


def dimension(device: torch.device) -> Iterator[Row]:
    """Model evaluations of an instanton with 10,000 parameters over those with 10, on a smooth problem."""
    for name, law in (("normal", torch.distributions.Normal), ("gamma", torch.distributions.Gamma)):
        counts = {}
        for size in (10, 100, 10_000):
            x = (torch.arange(size, dtype=torch.float64, device=device) + 0.5) / size
            distribution = law(torch.full_like(x, 40 / size), 2.0)  # the same gamma process at each resolution
            # Three standardised projections of the parameters, which the observable mixes nonlinearly.
            waves = torch.stack([torch.ones_like(x), *(2**0.5 * torch.cos(n * math.pi * x) for n in (1, 2))])

            def response(
                theta: Tensor, waves: Tensor = waves, law: torch.distributions.Distribution = distribution
            ) -> Tensor:
                a, b, c = waves @ (theta - law.mean) / (law.stddev[0] * len(theta) ** 0.5)
                return a + 0.5 * b.tanh() + 0.05 * a * c

            observable = Counted(response)
            ld.find_instanton(ld.Problem(ld.RandomParameters(distribution), observable), target=5.0, starts=1)
            counts[size] = observable.count
        detail = ", ".join(f"{count} at {size}" for size, count in counts.items())
        yield Row(
            f"evaluations at 10,000 over 10 {name} parameters", counts[10_000] / counts[10], at_most=1, detail=detail
        )


def against_openturns(device: torch.device) -> Iterator[Row]:
    """Evaluations for a probability near 1e-7 to 1%: OpenTURNS' subset sampling over `estimate`, pilots included."""
    from scipy import integrate, stats

    curvature, zeros = 0.05, torch.zeros(DIMENSIONS, dtype=torch.float64, device=device)
    exact = integrate.quad(lambda y: stats.norm.pdf(y) * stats.norm.sf(BETA - 0.04 + curvature * y**2), -9, 9)[0]

    def margin(x: Tensor | np.ndarray) -> Tensor | np.ndarray:
        return x.sum(0) / DIMENSIONS**0.5 - curvature * (x[0] - x[1]) ** 2 / 2 + 0.04

    observable = Counted(margin)
    problem = ld.Problem(ld.RandomParameters(torch.distributions.Normal(zeros, 1.0)), observable)
    seconds, ours = timed(lambda: ld.estimate(problem, above=BETA, rtol=ERROR, seed=0))
    assert ours.relative_error <= ERROR and abs(ours.value / exact - 1) < 4 * ERROR
    their_seconds, (value, error, evaluations) = timed(lambda: _subset_sampling(margin))
    assert abs(value / exact - 1) < 4 * error
    # Its variance falls as one over its samples, so a tenth of the run tells the cost of the whole.
    scale = (error / ERROR) ** 2
    detail = f"{scale * evaluations:.3g} ({evaluations} for {error:.1%}) against {observable.count}, P = {exact:.2e}"
    yield Row("OpenTURNS' evaluations over ours", scale * evaluations / observable.count, at_least=10, detail=detail)
    detail = f"{scale * their_seconds:.0f} s, scaled likewise, against {seconds:.2f} s"
    yield Row("OpenTURNS' time over ours", scale * their_seconds / seconds, detail=detail)


def _subset_sampling(margin: Callable[[np.ndarray], Tensor | np.ndarray]) -> tuple[float, float, int]:
    """The probability, its relative error as OpenTURNS gives it, and the number of evaluations."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(0)
    function = ot.PythonFunction(DIMENSIONS, 1, func_sample=lambda rows: margin(np.asarray(rows).T)[:, None])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(DIMENSIONS)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), BETA))
    algorithm.setConditionalProbability(0.1)
    algorithm.setBlockSize(10_000)
    algorithm.setMaximumOuterSampling(20)
    algorithm.run()
    result = algorithm.getResult()
    return result.getProbabilityEstimate(), result.getCoefficientOfVariation(), function.getEvaluationCallsNumber()


BENCHMARKS = [dimension, against_openturns]
