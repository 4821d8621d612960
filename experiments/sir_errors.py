"""How the error of each sampler grows as an epidemic's outbreak becomes rarer.

It repeats the table of Grafke and Vanden-Eijnden (2019): the spread of many experiments, which run as one batch.
"""

import math
import warnings
from dataclasses import replace

from matplotlib import pyplot

import ldtorch as ld

METHODS = ("monte_carlo", "cloning", "auto")
NOISE_LEVELS = [1.0, 0.5, 0.2, 0.1, 0.09, 0.08, 0.07, 0.06, 0.05, 0.01]
# The relative errors of cloning that the review prints for those levels, with 1000 particles.
PUBLISHED = [0.1487, 0.1590, 0.1685, 0.1729, 0.1849, 0.1816, 0.1836, 0.1928, 0.1969, 0.2749]


def main() -> None:
    group = ld.torchrun_group()
    quick = {"eps": [0.5], "experiments": 4, "steps": 200}
    study = ld.examples.Study.once(
        "sir_errors", __doc__, quick, eps=NOISE_LEVELS, experiments=1000, particles=1000, steps=1000, threshold=0.2
    )
    problem = ld.examples.sir_problem(steps=study.steps)
    problem = replace(problem, start=study.tensor(problem.start))
    instanton = ld.find_instanton(problem, above=study.threshold, rtol=1e-4)
    errors = {method: [] for method in METHODS}
    for eps in study.eps:
        for method in METHODS:
            with warnings.catch_warnings():
                if method == "monte_carlo":  # that it runs out of hits is the point of the table
                    warnings.simplefilter("ignore", ld.AccuracyWarning)
                result = ld.estimate(
                    problem,
                    above=study.threshold,
                    eps=eps,
                    method=method,
                    samples=study.particles,
                    repeats=study.experiments,
                    guide=instanton,
                    starts=1,
                    seed=study.seed,
                    group=group,
                    **study.tracked(f"{method}_{eps:g}"),
                )
            errors[method].append(float((result.repeat_log_values - result.log_value).exp().std()))
        row = {method: column[-1] for method, column in errors.items()}
        shown = ", ".join(f"{name} {'no hits' if math.isnan(error) else f'{error:.4f}'}" for name, error in row.items())
        study.report(
            f"ε = {eps:<5g} P = {result.value:.4e} ± {result.std_error:.1e}; relative errors: {shown}", eps=eps, **row
        )
    figure, ax = pyplot.subplots(figsize=(6.5, 4.5), layout="constrained")
    ax.loglog(NOISE_LEVELS, PUBLISHED, "k--", label="cloning, as published")
    for method, column in errors.items():
        ax.loglog(study.eps, column, "o-", label=method)
    ax.set(xlabel="ε", ylabel="relative error", title=f"{study.experiments} experiments of {study.particles} particles")
    ax.legend(frameon=False)
    study.picture("sir_errors", figure)


if __name__ == "__main__":
    main()
