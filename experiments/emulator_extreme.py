"""Train a convolutional emulator of Kuramoto–Sivashinsky, and set its most likely extreme beside the equation's."""

import torch
from matplotlib import pyplot
from torch import Tensor, nn

import ldtorch as ld

POINTS, LENGTH, STRIDE = 32, 22.0, 0.5


def spectrum(k: Tensor) -> Tensor:
    return (-2 * k**2).exp() * (k != 0)


class Emulator(nn.Module):
    """The field a time `STRIDE` later, for a batch of fields."""

    def __init__(self, width: int) -> None:
        super().__init__()

        def convolution(inputs: int, outputs: int) -> nn.Module:
            return nn.Conv1d(inputs, outputs, 7, padding=3, padding_mode="circular")

        layers = convolution(1, width), nn.GELU(), convolution(width, width), nn.GELU(), convolution(width, 1)
        self.change = nn.Sequential(*layers)

    def forward(self, u: Tensor) -> Tensor:
        change = self.change(u[:, None])[:, 0]
        return u + change - change.mean(1, keepdim=True)

    def model(self) -> ld.Map:
        """The noise of one stride has the equation's spectrum. Half of it comes before the step, and half after."""

        def step(u: Tensor, xi: Tensor) -> Tensor:
            k = 2 * torch.pi * torch.fft.rfftfreq(POINTS, LENGTH / POINTS, dtype=u.dtype, device=u.device)
            kicks = torch.fft.irfft(torch.fft.rfft(xi) * (spectrum(k) * STRIDE / 2 * POINTS / LENGTH).sqrt())
            return self(u + kicks[:, 0]) + kicks[:, 1]

        return ld.Map.driven(step, (2, POINTS), batched=True)


def train(study: ld.examples.Study, emulator: Emulator, before: Tensor, after: Tensor) -> float:
    optimiser = torch.optim.Adam(emulator.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=study.iterations)
    for iteration in range(study.iterations):
        rows = torch.randint(len(before), (64,))
        loss = (emulator(before[rows]) - after[rows]).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        if iteration % 100 == 0:
            study.log("training", iteration=iteration, loss=loss.item())
    return loss.item() ** 0.5


def main() -> None:
    quick = {"iterations": 150, "width": 8, "steps": 4, "paths": 8, "starts": 1, "rise": 0.5}
    defaults = {"iterations": 4000, "width": 24, "steps": 20, "paths": 200, "starts": 8, "rise": 2.0}
    study = ld.examples.Study.once("emulator_extreme", __doc__, quick, **defaults)
    torch.manual_seed(study.seed)
    grid = ld.Grid(POINTS, LENGTH)
    equation = ld.SPDE(grid, lambda k: k**2 - k**4, flux=lambda u: u**2 / 2, spectrum=spectrum, dealias=False)

    # Noisy runs visit unusual states too, and one noiseless stride from each is what the emulator must learn.
    rest, moments = study.tensor(torch.zeros(POINTS)), torch.arange(30, 60.0)
    runs = ld.simulate(equation, rest, 60, eps=0.3, samples=study.paths, steps=600, times=moments, seed=study.seed)
    before = runs.states.flatten(0, 1)
    options = {"eps": 1e-30, "samples": len(before), "steps": 25, "scheme": "second_order", "seed": 0}
    after = ld.simulate(equation, ld.Ensemble(before), STRIDE, times=[STRIDE], **options).states[0]
    emulator = Emulator(study.width).to(study.device)
    miss = train(study, emulator, before.float(), after.float())
    emulator.to(study.dtype).requires_grad_(False)

    start, horizon = before[0], study.steps * STRIDE
    problems = {
        "equation": ld.Problem(equation, lambda u: u[POINTS // 2], start, horizon),
        "emulator": ld.Problem(emulator.model(), lambda u: u[POINTS // 2], start, study.steps),
    }
    level = float(ld.Control(problems["equation"])().value.detach()) + study.rise
    found = {
        name: ld.find_instanton(problem, above=level, starts=study.starts, rtol=1e-4, **study.tracked(name))
        for name, problem in problems.items()
    }
    study.save("instantons", found)
    true, learned = found.values()
    study.report(
        f"u = {level:.2f} costs {learned.action:.4f} in the emulator and {true.action:.4f} in the equation; one "
        f"step of the emulator is off by {miss:.1e}",
        actions=[true.action, learned.action],
    )

    figure, (*images, ends) = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    x, reach = torch.arange(POINTS) * LENGTH / POINTS, float(true.path.abs().max())
    for ax, (name, each), unit, line in zip(images, found.items(), (1, STRIDE), ("k-", "C1--"), strict=True):
        grids = (part.numpy(force=True) for part in (unit * each.times, x, each.path.T))
        mesh = ax.pcolormesh(*grids, cmap="RdBu_r", vmin=-reach, vmax=reach)
        ax.set(xlabel="time", ylabel="x", title=f"{name}: action {each.action:.3f}")
        ends.plot(x, each.path[-1].cpu(), line, label=name)
    figure.colorbar(mesh, ax=images, label="u")
    ends.plot(x, ld.Control(problems["equation"])().path[-1].detach().cpu(), color="0.7", label="no noise")
    ends.plot(LENGTH / 2, level, "ko")
    ends.set(xlabel="x", ylabel="u", title="the field at the end")
    ends.legend(frameon=False)
    study.picture("emulator_extreme", figure)


if __name__ == "__main__":
    main()
