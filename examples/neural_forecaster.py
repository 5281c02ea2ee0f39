"""Train a small network on factor features, and score its one-step forecasts against naive ones.

Give a .npy file of shape (T, d_1, ..., d_K). With none, the series is simulated.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchtfm as tfm

HISTORY = 5
EPOCHS = 40


def train(inputs: torch.Tensor, targets: torch.Tensor) -> nn.Module:
    network = nn.Sequential(
        nn.Linear(inputs.shape[1], 64), nn.GELU(), nn.Linear(64, targets.shape[1])
    )
    optimizer = torch.optim.AdamW(network.parameters(), 3e-3, weight_decay=0.1)
    loader = DataLoader(TensorDataset(inputs, targets), batch_size=64, shuffle=True)
    for _ in range(EPOCHS):
        for past, future in loader:
            optimizer.zero_grad()
            nn.functional.mse_loss(network(past), future).backward()
            optimizer.step()
    return network


def score(x: torch.Tensor, rank: int) -> dict[str, float]:
    """The RMSE of each forecast over the last fifth of the series, which no fit sees."""
    split = len(x) * 4 // 5
    model = tfm.fit(x[:split], rank, method="hooi")
    factors = tfm.transform(x, model).flatten(1)
    unit = factors[:split].std()
    inputs = (factors / unit).unfold(0, HISTORY, 1)[:-1].flatten(1)
    network = train(inputs[: split - HISTORY], factors[HISTORY:split] / unit)
    with torch.no_grad():
        predicted = unit * network(inputs[split - HISTORY :])
    forecasts = {
        "network": tfm.reconstruct(predicted.unflatten(1, model.rank), model),
        "last value": x[split - 1 : -1],
        "mean": model.mean,
    }
    return {name: (f - x[split:]).square().mean().sqrt().item() for name, f in forecasts.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path)
    parser.add_argument("--rank", type=int, default=2)
    options = parser.parse_args()
    torch.manual_seed(0)
    if options.path:
        series = torch.from_numpy(np.load(options.path).astype(np.float32))
    else:
        series = tfm.simulate(1000, (20, 20), noise="independent", dtype=torch.float32).x
    for name, error in score(series, options.rank).items():
        print(f"{name:11} RMSE {error:.3f}")
