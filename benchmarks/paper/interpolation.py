"""Fits sin kx at 100 random points with an MLP, a hat, an explicit BWLer and Chebyshev's series."""

import itertools
import math
import statistics

import torch
from numpy.polynomial import chebyshev
from setting import Report, arguments
from torch import Tensor, nn

from bwler import MLP, BWLer, BWLerHat, Chebyshev

TEST = torch.linspace(-1, 1, 1000, dtype=torch.float64)[:, None]
# The paper gives these as curves, and quotes no more than this.
CLAIMS = {
    "MLP": "a plateau",
    "hat": "up to 1e5 times below the MLP",
    "explicit": "follows least squares",
    "least squares": "near rounding",
}


def fit(model: nn.Module, x: Tensor, y: Tensor, lr: float, steps: int) -> Tensor:
    optimizer = torch.optim.Adam(model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps, 1e-6)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(x) - y).square().mean().backward()
        optimizer.step()
        schedule.step()
    return model(TEST.to(x)).detach().cpu()


def error(kind: str, size: tuple[int, ...], k: int, seed: int, steps: int, device: str) -> float:
    """`size` is (width, depth) for the MLP, (degree, width) for the hat, and else (degree,)."""
    torch.manual_seed(seed)
    x = 2 * torch.rand(100, 1, dtype=torch.float64) - 1
    if kind == "least squares":
        series, _ = chebyshev.chebfit(
            x[:, 0].numpy(), (k * x[:, 0]).sin().numpy(), size[0], full=True
        )
        found = torch.from_numpy(chebyshev.chebval(TEST.numpy(), series))
    else:
        if kind == "MLP":
            model, lr = MLP(1, 1, *size), 0.05 / math.sqrt(size[0] / 16 * size[1] / 2)
        elif kind == "hat":
            model, lr = BWLerHat(MLP(1, width=size[1]), Chebyshev(size[0] + 1)), 0.05
        else:
            model, lr = BWLer(Chebyshev(size[0] + 1)), 0.01
        found = fit(model.to(device), x.to(device), (k * x).sin().to(device), lr, steps)
    return ((found - (k * TEST).sin()).norm() / (k * TEST).sin().norm()).item()


def main() -> None:
    args = arguments(__doc__)
    ks, seeds = ((1, 2, 4, 8, 16, 32), range(5)) if args.full else ((1, 4, 16), range(1))
    degrees = [2**j for j in range(0 if args.full else 3, 7 if args.full else 6)]
    # The paper does not give its step count for this experiment.
    steps = args.steps or (100_000 if args.full else 4000)
    sizes = {
        "MLP": [*itertools.product((16, 32, 64, 128, 256), range(2, 9))]
        if args.full
        else [(16, 2), (64, 3)],
        "hat": [(degree, 256 if args.full else 32) for degree in degrees],
        "explicit": [(degree,) for degree in degrees],
        "least squares": [(degree,) for degree in degrees],
    }
    columns = "k", "Model", "Best size", "Steps", "L2RE", "The paper"
    report = Report(args, "interpolation", *columns, panels=len(ks))
    for k, panel in zip(ks, report.panels, strict=True):
        for kind, options in sizes.items():
            errors = [
                statistics.median(error(kind, size, k, seed, steps, args.device) for seed in seeds)
                for size in options
            ]
            best, size = min(zip(errors, options, strict=True))
            label = f"{size[1]} × {size[0]}" if kind == "MLP" else f"degree {size[0]}"
            report.row(k, kind, label, steps * (kind != "least squares"), best, CLAIMS[kind])
            if kind == "MLP":
                panel.axhline(best, color="grey", linestyle="--", label="best MLP")
            else:
                panel.semilogy(
                    degrees, errors, "o:" if kind == "least squares" else "o-", label=kind
                )
        panel.set(title=f"sin {k}x", xlabel="degree", ylabel="L2RE")
    report.save()


if __name__ == "__main__":
    main()
