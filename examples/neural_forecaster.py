"""Train one small network for all series, with and without torchtfm's features.

Give a .npy file of shape (T, d_1, ..., d_K), without gaps. With none, the series is simulated.
The features are fitted on the first half, the network on what follows, and the last fifth is
forecast one step ahead. So the network learns from features that are as good as they will be later.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torchtfm as tfm

STEPS, BATCH = 1000, 512


def features(x: torch.Tensor, start: int, rank: int | str) -> dict[str, list[torch.Tensor]]:
    """For each cell of `x[start:]`, what was known one step before it."""

    def lagged(values: torch.Tensor, *lags: int) -> list[torch.Tensor]:
        return [values[start - lag : len(x) - lag] for lag in lags]

    dynamics = tfm.fit_dynamics(x[:start])
    model = tfm.fit(x[:start], rank, method="hooi", seasons=dynamics.seasons)
    factors = tfm.transform(x, model)
    usual = tfm.reconstruct(torch.zeros_like(factors), model)  # Each series' mean by phase.
    forecasts = torch.cat([tfm.forecast(x[:time], dynamics, 1) for time in range(start, len(x))])
    return {
        "own past": [usual[start:], *lagged(x - usual, 1, 2, 3, *dynamics.seasons)],
        "+ factors": lagged(tfm.reconstruct(factors, model) - usual, 1, 2),
        "+ forecast": [forecasts - usual[start:]],
    }


def train(inputs: torch.Tensor, targets: torch.Tensor) -> nn.Module:
    network = nn.Sequential(nn.Linear(inputs.shape[1], 32), nn.GELU(), nn.Linear(32, 1))
    optimizer = torch.optim.AdamW(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, STEPS)
    for batch in torch.randint(len(inputs), (STEPS, BATCH)):
        optimizer.zero_grad()
        nn.functional.mse_loss(network(inputs[batch])[:, 0], targets[batch]).backward()
        optimizer.step()
        schedule.step()
    return network


def score(x: torch.Tensor, rank: int | str) -> dict[str, float]:
    """The RMSE of each forecast of the last fifth."""
    start, n_scored = len(x) // 2, len(x) // 5
    groups, columns, errors = features(x, start, rank), [], {}
    departures = x[start:] - groups["own past"][0]
    unit = departures[:-n_scored].std()
    for name, group in groups.items():
        columns += group
        inputs = torch.stack(columns, -1)
        past = inputs[:-n_scored].flatten(0, -2)
        mean, scale = past.mean(0), past.std(0) + 1e-9
        network = train((past - mean) / scale, departures[:-n_scored].flatten() / unit)
        with torch.no_grad():
            predicted = unit * network((inputs[-n_scored:] - mean) / scale)[..., 0]
        misses = predicted - departures[-n_scored:]
        errors[f"network, {name}"] = misses.square().mean().sqrt().item()
    return errors | tfm.backtest(x, n_scored=n_scored).rmse


def simulated() -> torch.Tensor:
    """Noisy factors with a memory, on top of a daily season."""
    x = tfm.simulate(800, (12, 10), noise="independent", noise_scale=3, dtype=torch.float32).x
    hours = torch.arange(len(x)).view(-1, 1, 1)
    return x + 5 * torch.sin(torch.pi * hours / 12 + 2 * torch.rand(x.shape[1:]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path)
    parser.add_argument("--rank", type=int, help="by default, chosen by validation")
    options = parser.parse_args()
    path, rank = options.path, options.rank or "validation"
    torch.manual_seed(0)
    series = torch.from_numpy(np.load(path).astype(np.float32)) if path else simulated()
    if not series.isfinite().all():
        parser.error(f"{path} has gaps or infinite values, which this network cannot take")
    for name, error in score(series, rank).items():
        print(f"{name:22} RMSE {error:.4g}")
