"""Backtest Chronos alone, torchtfm alone, and torchtfm with Chronos as a member.

Give a .npy file of shape (T, d_1, ..., d_K). With none, the series is simulated. It needs the extra
`chronos`, and its first run downloads the model.
"""

import argparse

import numpy as np
import torch

import torchtfm as tfm
from torchtfm.pretrained import chronos


def simulated() -> torch.Tensor:
    """Monthly sales that grow, with a season that grows with them."""
    months = torch.arange(132).view(-1, 1, 1)
    season = 0.2 * torch.sin(torch.pi * months / 6 + torch.rand(5, 4))
    noise = 0.03 * tfm.simulate(132, (5, 4), noise="independent").x
    return 100 * torch.exp(0.01 * torch.rand(5, 4) * months + season + noise)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?")
    parser.add_argument("--model", default="amazon/chronos-bolt-tiny", help="its name or folder")
    parser.add_argument("--horizon", type=int, default=12)
    parser.add_argument("--windows", type=int, default=2)
    options = parser.parse_args()
    torch.manual_seed(0)
    x = np.load(options.path) if options.path else simulated()
    outside = {"chronos": chronos(options.model)}
    apart = tfm.backtest(x, horizon=options.horizon, windows=options.windows, rivals=outside)
    pooled = tfm.backtest(x, horizon=options.horizon, windows=options.windows, members=outside)
    print(apart, end="\n\n")
    print(f"Chronos alone    scaled quantile loss {apart.sql['chronos']:.3f}")
    print(f"torchtfm alone   scaled quantile loss {apart.sql['torchtfm']:.3f}")
    print(f"both             scaled quantile loss {pooled.sql['torchtfm']:.3f}")
