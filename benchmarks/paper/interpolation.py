"""Fits sin kx at 100 random points with an MLP, a hat, an explicit BWLer and Chebyshev's series.

By default the MLP and the hat have the same network, with the settings of the authors' code.
"""

import argparse
import itertools
import math
import statistics

import torch
from numpy.polynomial import chebyshev
from setting import Report, arguments, network, spread
from torch import Tensor, nn

from bwler import BWLer, BWLerHat, Chebyshev

TEST = torch.linspace(-1, 1, 1000, dtype=torch.float64)[:, None]
SEEDS = range(5)
# The paper gives these as curves, and quotes no more than this.
CLAIMS = {
    "MLP": "a plateau",
    "hat": "MSE up to 1e5 times below the MLP",
    "explicit": "follows least squares",
    "least squares": "near rounding",
}


def fit(model: nn.Module, x: Tensor, y: Tensor, lr: float, steps: int) -> Tensor:
    optimizer = torch.optim.Adam(model.parameters(), lr, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps, 1e-6)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(x) - y).square().mean().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.step()
        schedule.step()
    return model(TEST.to(x)).detach().cpu()


def rate(width: int, depth: int) -> float:
    """The paper's rule, which gives 0.0177 for 2 x 128."""
    return 0.05 / math.sqrt(width / 16 * depth / 2)


def error(kind: str, size: tuple[int, ...], k: int, seed: int, args: argparse.Namespace) -> float:
    """`size` is (width, depth) for the MLP, and otherwise (degree,)."""
    x = 2 * torch.rand(100, 1, dtype=torch.float64, generator=torch.manual_seed(seed)) - 1
    x[0], x[-1] = -1, 1  # so that the test does not extrapolate
    y = (k * x).sin()
    if kind == "least squares":
        series, _ = chebyshev.chebfit(x[:, 0].numpy(), y.numpy(), size[0], full=True)
        found = torch.from_numpy(chebyshev.chebval(TEST.numpy(), series))
    else:
        if kind == "MLP":
            model, lr = network(1, *size, seed), rate(*size)
        elif kind == "hat":
            shape, lr = ((256, 3), 0.05) if args.full else ((128, 2), rate(128, 2))
            model = BWLerHat(network(1, *shape, seed), Chebyshev(size[0] + 1))
        else:
            model, lr = BWLer(Chebyshev(size[0] + 1)), 0.01
        # The paper does not give its step count for this experiment.
        steps = args.steps or (100_000 if args.full else 10_000)
        found = fit(model.to(args.device), x.to(args.device), y.to(args.device), lr, steps)
    return ((found - (k * TEST).sin()).norm() / (k * TEST).sin().norm()).item()


def main() -> None:
    args = arguments(__doc__)
    ks, degrees, networks = (1, 4, 16), [8, 12, 16, 24, 32], [(128, 2)]
    if args.full:
        ks, degrees = (1, 2, 4, 8, 16, 32), [2**j for j in range(7)]
        networks = [*itertools.product((16, 32, 64, 128, 256), range(2, 9))]
    columns = "k", "Model", "Best size", "Median L2RE", "Range", "The paper"
    report = Report(args, "interpolation", *columns, panels=len(ks))
    for k, panel in zip(ks, report.panels, strict=True):
        for kind, claim in CLAIMS.items():
            options = networks if kind == "MLP" else [(degree,) for degree in degrees]
            errors = {size: [error(kind, size, k, s, args) for s in SEEDS] for size in options}
            medians = [statistics.median(by_seed) for by_seed in errors.values()]
            size = options[medians.index(min(medians))]
            label = f"{size[1]} × {size[0]}" if kind == "MLP" else f"degree {size[0]}"
            report.row(k, kind, label, *spread(errors[size]), claim)
            if kind == "MLP":
                panel.axhline(min(medians), color="grey", linestyle="--", label="MLP")
            else:
                style = "o:" if kind == "least squares" else "o-"
                panel.semilogy(degrees, medians, style, label=kind)
        panel.set(title=f"sin {k}x", xlabel="degree", ylabel="median L2RE")
    report.save()


if __name__ == "__main__":
    main()
