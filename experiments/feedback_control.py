"""Train a feedback controller, on a budget of effort, to make a burst of prey rarer, and confirm it by sampling."""

from dataclasses import replace

import torch
from matplotlib import pyplot
from torch import Tensor, nn

import ldtorch as ld


class Controller(nn.Module):
    """A rate of stocking or harvesting for each species. It is idle at `rest`, and spends exactly its budget.

    The effort is the root mean square of the rates over the `states` that it may meet.
    """

    def __init__(self, rest: Tensor, states: Tensor, budget: float) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2, bias=False)).to(
            rest.device, rest.dtype
        )
        self.rest, self.states, self.budget = rest, states, budget

    def shape(self, x: Tensor) -> Tensor:
        return self.network((x - self.rest) / self.rest)

    def applied_to(self, problem: ld.Problem) -> ld.Problem:
        idle, free = self.shape(self.rest), problem.model
        gain = self.budget / (self.shape(self.states) - idle).square().sum(1).mean().sqrt()

        def drift(x: Tensor) -> Tensor:
            return torch.stack(free.drift(x)) + gain * x * (self.shape(x) - idle)

        return replace(problem, model=ld.SDE(drift, free.noise))


def train(study: ld.examples.Study, controller: Controller, problem: ld.Problem) -> list[float]:
    """Raise the action by Adam. Each solve begins from the last, and each epoch is saved for `--resume`."""
    optimiser, file = torch.optim.Adam(controller.parameters(), study.rate), study.checkpoint("training")
    actions, instanton = [], None
    if file.exists():
        actions, instanton, weights, moments = ld.load(file, device=study.device)
        controller.load_state_dict(weights)
        optimiser.load_state_dict(moments)
    for epoch in range(len(actions), study.epochs):
        instanton = ld.find_instanton(controller.applied_to(problem), above=study.level, guess=instanton, rtol=1e-4)
        optimiser.zero_grad()
        (-instanton.action.log()).backward()
        optimiser.step()
        actions.append(instanton.action.item())
        study.log("training", epoch=epoch, action=actions[-1], iterations=instanton.iterations)
        ld.save((actions, instanton, controller.state_dict(), optimiser.state_dict()), file)
    return actions


def main() -> None:
    quick = {"epochs": 3, "rate": 0.15, "samples": 500}
    defaults = {"level": 0.35, "eps": 0.004, "budget": 0.15, "epochs": 40, "rate": 0.05, "samples": 20_000}
    study = ld.examples.Study.once("feedback_control", __doc__, quick, **defaults)
    free = ld.examples.lotka_volterra_problem(steps=200)
    free = replace(free, start=study.tensor(free.start))
    prey, predators = torch.linspace(0.02, study.level, 12), torch.linspace(0.1, 0.7, 12)
    torch.manual_seed(study.seed)
    controller = Controller(free.start, study.tensor(torch.cartesian_prod(prey, predators)), study.budget)
    actions = train(study, controller, free)

    controller.requires_grad_(False)
    problems, instantons, estimates = {"free": free, "controlled": controller.applied_to(free)}, [], []
    for name, problem in problems.items():
        # From rest, since training may have left the path that it followed dearer than some other.
        instanton = ld.find_instanton(problem, above=study.level, rtol=1e-4, **study.tracked(f"instanton_{name}"))
        options = {"eps": study.eps, "samples": study.samples, "seed": study.seed, **study.tracked(f"sampling_{name}")}
        estimate = ld.estimate(problem, above=study.level, method="importance", guide=instanton, **options)
        study.report(
            f"{name}: action {instanton.action:.4f}, probability {estimate.value:.2e} ± {estimate.std_error:.0e}",
            action=instanton.action,
            probability=estimate.value,
        )
        instantons.append(instanton)
        estimates.append(estimate)
    foretold = ((instantons[1].action - instantons[0].action) / study.eps).exp()
    gain = (estimates[0].log_value - estimates[1].log_value).exp()
    study.report(f"the burst is {gain:.3g} times rarer by sampling, and {foretold:.3g} times by the actions alone")

    figure, (curve, plane) = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    curve.plot(actions, label="controlled")
    curve.axhline(float(instantons[0].action), color="k", linestyle="--", label="free")
    curve.set(xlabel="epoch", ylabel="action of the burst")
    curve.legend(frameon=False)
    ld.plot.phase_plane(
        problems["controlled"].model, *instantons, names=["prey", "predators"], labels=list(problems), ax=plane
    )
    study.picture("feedback_control", figure)


if __name__ == "__main__":
    main()
