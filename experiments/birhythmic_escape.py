"""Escape from the small rhythm of Kaiser's birhythmic oscillator, over an unstable cycle, to the large one."""

import torch
from matplotlib import pyplot

import ldtorch as ld

# The damping of the enzyme oscillator, as in Yamapi, Filatrella and Aziz-Alaoui, Chaos 20, 013114 (2010).
ALPHA, BETA = 0.144, 0.005


def main() -> None:
    quick = {"depths": [], "rtol": 1e-2, "mu": 0.5}
    study = ld.examples.Study.once(
        "birhythmic_escape", __doc__, quick, mu=0.3, depths=[5.0, 7.0], rtol=1e-5, samples=512
    )

    def drift(state: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        x, v = state
        return v, study.mu * (1 - x**2 + ALPHA * x**4 - BETA * x**6) * v - x

    model = ld.SDE(drift, noise=[0.0, 1.0])
    small, large = (ld.find_cycle(model, study.tensor([amplitude, 0.0])) for amplitude in (2.6, 4.85))
    path = ld.find_transition(model, small, large, rtol=study.rtol)
    barrier = float(path.action)
    study.report(f"periods {[round(cycle.period, 3) for cycle in path.cycles]}, barrier {barrier:.5f}", barrier=barrier)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    ld.plot.transition(path, model, ax=left, names=["x", "v"])
    if study.depths:
        levels = barrier / torch.linspace(min(study.depths), max(study.depths) + 3, 12, dtype=torch.float64)
        wait = ld.transition_time(model, small, large, eps=torch.cat([levels, barrier / torch.tensor(study.depths)]))
        right.semilogy(1 / levels, wait.value[: len(levels)], label="ld.transition_time")
        for depth, formula in zip(study.depths, wait.value[len(levels) :], strict=True):
            # The turning point of a swing tells the rhythm, and this one is nearly the large cycle's.
            found = ld.sample_exit_time(
                model, small, lambda s: s[0] - 0.97 * large.states[:, 0].max(), eps=barrier / depth,
                score=lambda s: s.norm(), samples=study.samples, seed=study.seed
            )  # fmt: skip
            study.report(f"S/ε = {depth:g}: {formula:.4g}, sampled {found.value:.4g} ± {found.std_error:.2g}")
            label = "sampled" if depth == study.depths[0] else None
            right.errorbar(depth / barrier, found.value, 2 * found.std_error, fmt="ko", capsize=3, label=label)
        right.legend(frameon=False)
    right.set(xlabel="1/ε", ylabel="mean time")
    study.picture("birhythmic_escape", figure)


if __name__ == "__main__":
    main()
