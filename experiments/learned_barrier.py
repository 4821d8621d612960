"""Fit a neural SDE to ordinary trajectories of a double well, and compare its barrier with the true one."""

import torch
from matplotlib import pyplot
from torch import Tensor, nn

import ldtorch as ld

TRUE_BARRIER = 0.5


def true_drift(x: Tensor) -> Tensor:
    return x - x**3


class NeuralSDE(nn.Module):
    """A drift of any shape, and a noise of unknown strength."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.drift = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        self.log_noise = nn.Parameter(torch.tensor(0.5))

    def forward(self, before: Tensor, after: Tensor, dt: float, eps: float) -> Tensor:
        """The mean negative log-likelihood of Euler steps, over their length."""
        misses = (after - before - dt * self.drift(before)) / self.log_noise.exp()
        return (misses.square() / (2 * eps * dt) + self.log_noise).mean() / dt

    def model(self) -> ld.SDE:
        return ld.SDE(self.drift, self.log_noise.exp())


def fit(study: ld.examples.Study, network: NeuralSDE, states: Tensor, dt: float) -> None:
    """Maximum likelihood by L-BFGS. The weights are saved after each epoch, for `--resume`."""
    before, after, file, done = states[:-1].flatten(0, 1), states[1:].flatten(0, 1), study.checkpoint("fit"), 0
    if file.exists():
        done, weights = ld.load(file, device=study.device)
        network.load_state_dict(weights)

    def closure() -> Tensor:
        network.zero_grad()
        loss = network(before, after, dt, study.eps)
        loss.backward()
        return loss

    for epoch in range(done, study.epochs):
        loss = torch.optim.LBFGS(network.parameters(), max_iter=40, line_search_fn="strong_wolfe").step(closure)
        study.log("fit", epoch=epoch, loss=loss.item(), noise=network.log_noise.exp().item())
        ld.save((epoch + 1, network.state_dict()), file)


def main() -> None:
    quick = {"paths": 60, "epochs": 2, "points": 3}
    study = ld.examples.Study.once("learned_barrier", __doc__, quick, eps=0.25, paths=400, epochs=4, width=12, points=9)
    truth, dt, horizon = ld.SDE(true_drift), 0.02, 10.0
    runs = [
        ld.simulate(
            truth,
            study.tensor([well]),
            horizon,
            eps=study.eps,
            samples=study.paths // 2,
            times=torch.arange(0, horizon, dt),
            seed=2 * study.seed + (well > 0),
        )
        for well in (-1.0, 1.0)
    ]
    states = torch.cat([run.states for run in runs], 1)
    torch.manual_seed(study.seed)
    network = NeuralSDE(study.width).to(study.device, study.dtype)
    fit(study, network, states, dt)

    with torch.no_grad():
        learned = network.model()
        left, right = (ld.find_fixed_points(learned, guesses=study.tensor([[x]]))[0].state for x in (-1.0, 1.0))
        barriers = [ld.find_transition(learned, *ends, rtol=1e-4).action for ends in ((left, right), (right, left))]
        points = study.tensor(torch.linspace(-1.5, -0.1, study.points))[:, None]
        heights = ld.quasipotential(learned, left, points, rtol=1e-3)
        x = study.tensor(torch.linspace(-1.7, 1.7, 200))[:, None]
        drift = network.drift(x)
    study.report(
        f"learned barriers {barriers[0]:.3f} and {barriers[1]:.3f} against the true {TRUE_BARRIER}, with noise "
        f"{network.log_noise.exp():.3f} against 1, from {states[1:].numel():,} steps",
        barriers=barriers,
    )

    figure, (data, field, climb) = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    data.plot(runs[0].times.cpu(), states[:, :: study.paths // 4, 0].cpu(), linewidth=0.8)
    data.set(xlabel="time", ylabel="x", title="some of the data")
    x = x.cpu()
    field.plot(x, true_drift(x), "k--", label="true")
    field.plot(x, drift.cpu(), label="learned")
    field.set(xlabel="x", ylabel="b(x)", title="drift")
    climb.plot(x[x < 0], (x[x < 0] ** 2 - 1) ** 2 / 2, "k--", label="true")
    climb.plot(points.cpu(), heights.cpu(), "o", label="learned")
    climb.set(
        xlabel="x", ylabel="V(x)", xticks=[-1.5, -1, -0.5, 0], ylim=(-0.03, 1), title="quasipotential of the left well"
    )
    field.legend(frameon=False)
    study.picture("learned_barrier", figure)


if __name__ == "__main__":
    main()
