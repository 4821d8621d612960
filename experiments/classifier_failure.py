"""The chance that pixel noise fools a ReLU classifier of 784 inputs, and training that lowers it."""

import time

import torch
from matplotlib import pyplot
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import ldtorch as ld

# The strokes of a seven-segment display as (top, left, height, width), and those that each digit lights.
STROKES = [
    (4, 8, 3, 12),
    (4, 17, 11, 3),
    (13, 17, 11, 3),
    (21, 8, 3, 12),
    (13, 8, 11, 3),
    (4, 8, 11, 3),
    (12, 8, 3, 12),
]
DIGITS = ["012345", "12", "01346", "01236", "1256", "02356", "023456", "012", "0123456", "012356"]


def digits(count: int) -> tuple[Tensor, Tensor]:
    """Drawn digits `(count, 28, 28)`, shifted and speckled, and their labels."""
    glyphs = torch.zeros(10, 28, 28)
    for glyph, lit in zip(glyphs, DIGITS, strict=True):
        for top, left, height, width in (STROKES[int(stroke)] for stroke in lit):
            glyph[top : top + height, left : left + width] = 1
    labels, shifts = torch.arange(count) % 10, torch.randint(-2, 3, (count, 2)).tolist()
    images = torch.stack([glyphs[label].roll(shift, (0, 1)) for label, shift in zip(labels, shifts, strict=True)])
    return images + 0.1 * torch.randn_like(images), labels


def failure(network: nn.Module, image: Tensor, label: int, sigma: float) -> ld.Problem:
    """The observable is how far the best wrong class leads the right one."""
    others = [digit for digit in range(10) if digit != label]

    def lead(images: Tensor) -> Tensor:
        scores = network(images)
        return scores[:, others].amax(1) - scores[:, label]

    return ld.Problem(ld.RandomParameters(torch.distributions.Normal(image, sigma)), lead, batched=True)


def main() -> None:
    quick = {"width": 16, "iterations": 100, "epochs": 1, "samples": 1000, "checks": 2000}
    defaults = {"width": 128, "iterations": 400, "epochs": 8, "samples": 10_000, "checks": 2_000_000, "depth": 4.2}
    study = ld.examples.Study.once("classifier_failure", __doc__, quick, **defaults)
    torch.manual_seed(study.seed)
    images, labels = (each.to(study.device) for each in digits(2000))
    layers = nn.Linear(784, study.width), nn.ReLU(), nn.Linear(study.width, study.width // 2), nn.ReLU()
    network = nn.Sequential(nn.Flatten(), *layers, nn.Linear(study.width // 2, 10)).to(study.device)
    optimiser = torch.optim.Adam(network.parameters(), 2e-3)

    def step(extra: Tensor | float = 0.0) -> None:
        rows = torch.randint(len(images), (128,))
        optimiser.zero_grad()
        (cross_entropy(network(images[rows]), labels[rows]) + extra).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()

    for _ in range(study.iterations):
        step()

    # The noise is set so that the nearest wrong class lies `depth` deviations away.
    image, label = images[3], int(labels[3])
    with torch.no_grad():
        nearest = ld.find_instanton(failure(network, image, label, 1.0), above=0, rtol=1e-2, starts=1, strict=False)
    sigma = float(2 * nearest.action) ** 0.5 / study.depth
    problem, began = failure(network, image, label, sigma), time.process_time()
    first = ld.estimate(problem, above=0, samples=study.samples, seed=study.seed)
    seconds = time.process_time() - began
    with torch.no_grad():
        batches = (image + sigma * torch.randn(1000, 28, 28, device=study.device) for _ in range(study.checks // 1000))
        fooled = sum(int((network(batch).argmax(1) != label).sum()) for batch in batches)
    study.report(
        f"at σ = {sigma:.3f} the failure probability is {first.value:.3g} ± {first.std_error:.1g}, in {seconds:.1f} s; "
        f"{fooled} of {study.checks:,} plain draws fail, or {fooled / study.checks:.3g}",
        value=first.value,
        seconds=seconds,
    )

    logs, optimiser = [], torch.optim.SGD(network.parameters(), 0.01)
    for epoch in range(study.epochs):
        found = ld.estimate(problem, above=0, samples=study.samples // 5, differentiable=True, seed=epoch)
        step(0.01 * found.log_value)
        logs.append(found.log_value.item())
        study.log("training", epoch=epoch, log_value=logs[-1])
    last = ld.estimate(problem, above=0, samples=study.samples, seed=study.seed)
    fresh, truth = (each.to(study.device) for each in digits(1000))
    accuracy = float((network(fresh).argmax(1) == truth).float().mean())
    study.report(f"after training it is {last.value:.3g} ± {last.std_error:.1g}, at an accuracy of {accuracy:.1%}")

    figure, (clean, push, curve) = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    clean.imshow(image.numpy(force=True), cmap="gray_r")
    clean.set(title="the image", xticks=[], yticks=[])
    noise = (nearest.parameters - image).numpy(force=True)
    figure.colorbar(push.imshow(noise, cmap="RdBu_r", vmin=-abs(noise).max(), vmax=abs(noise).max()), ax=push)
    push.set(title="the most likely noise that fools it", xticks=[], yticks=[])
    curve.semilogy(torch.tensor([*logs, last.log_value.item()]).exp(), "o-", label="ld.estimate")
    curve.semilogy([0], [fooled / study.checks or torch.nan], "k+", markersize=14, label="plain draws")
    curve.set(xlabel="training step", ylabel="failure probability")
    curve.legend(frameon=False)
    study.picture("classifier_failure", figure)


if __name__ == "__main__":
    main()
