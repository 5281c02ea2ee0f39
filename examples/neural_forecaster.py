"""Train a network on a DataLoader's windows: alone, and to correct torchtfm's forecast.

Give a .npy file of shape (T, d_1, ..., d_K), without gaps. With none, the series is simulated.
torchtfm is fitted on the first half, the networks on the first four fifths, and the rest is scored.
"""

import argparse
import io
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchtfm as tfm

HORIZON, LAGS = 6, 24


class Forecaster(nn.Module):
    """One small network for all series, which learns what a base forecast leaves."""

    def __init__(self, dynamics: tfm.Dynamics | None = None) -> None:
        super().__init__()
        self.dynamics = dynamics
        inputs = LAGS + HORIZON
        self.layers = nn.Sequential(nn.Linear(inputs, 64), nn.GELU(), nn.Linear(64, HORIZON))
        for weights in self.layers[-1].parameters():  # So that it starts from the base.
            nn.init.zeros_(weights)

    def base(self, windows: Tensor, starts: Tensor) -> Tensor:
        if self.dynamics is None:
            return windows.mean(1, True).repeat_interleave(HORIZON, 1)
        return tfm.forecast(windows, self.dynamics, HORIZON, offset=starts)

    def forward(self, windows: Tensor, starts: Tensor) -> Tensor:
        base, scale = self.base(windows, starts), windows.std(1, keepdim=True) + 1e-6
        inputs = (torch.cat([windows[:, -LAGS:], base], 1) - windows.mean(1, True)) / scale
        return base + scale * self.layers(inputs.movedim(1, -1)).movedim(-1, 1)

    # These two put the model in the network's own `state_dict`.
    def get_extra_state(self) -> dict[str, Any]:
        return self.dynamics.state_dict() if self.dynamics else {}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.dynamics = tfm.load(state) if state else None


def loader(x: Tensor, origins: range, length: int) -> DataLoader:
    """Each window comes with its start, which gives its phase, and with what followed it."""
    spans = x.unfold(0, length + HORIZON, 1).movedim(-1, 1)
    starts = torch.tensor(origins) - length
    spans = spans[starts[0] : starts[-1] + 1]
    return DataLoader(TensorDataset(spans[:, :length], starts, spans[:, length:]), 32, shuffle=True)


def trained(network: Forecaster, batches: DataLoader, epochs: int) -> Forecaster:
    optimizer = torch.optim.AdamW(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, epochs * len(batches))
    for _ in range(epochs):
        for windows, starts, truth in batches:
            optimizer.zero_grad()
            nn.functional.mse_loss(network(windows, starts), truth).backward()
            optimizer.step()
            schedule.step()
    return network


def through_a_checkpoint(network: Forecaster) -> Forecaster:
    torch.save(network.state_dict(), file := io.BytesIO())
    restored = Forecaster()
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return restored


@torch.no_grad()
def rmse(forecast: Any, batches: DataLoader) -> float:
    errors = [forecast(windows, starts) - truth for windows, starts, truth in batches]
    return torch.cat(errors).square().mean().sqrt().item()


def scores(x: Tensor, length: int, epochs: int) -> dict[str, float]:
    half, cut = len(x) // 2, len(x) - len(x) // 5
    # The hybrid learns only from forecasts of times that its model never saw.
    alone, hybrid = (loader(x, range(first, cut - HORIZON), length) for first in (length, half))
    scored = loader(x, range(cut, len(x) - HORIZON), length)
    network = trained(Forecaster(tfm.fit_dynamics(x[:half])), hybrid, epochs)
    network = through_a_checkpoint(network)
    return {
        "network alone": rmse(trained(Forecaster(), alone, 5 * epochs), scored),
        "torchtfm alone": rmse(network.base, scored),
        "both": rmse(network, scored),
    }


def simulated() -> Tensor:
    """Noisy factors with a memory, and a daily season. Every burst has an echo nine hours on."""
    x = tfm.simulate(800, (10, 8), noise="independent", noise_scale=3, dtype=torch.float32).x
    hours, bursts = torch.arange(len(x)).view(-1, 1, 1), 15 * (torch.rand(x.shape) < 0.01)
    season = 5 * torch.sin(torch.pi * hours / 12 + 2 * torch.rand(x.shape[1:]))
    return x + season + bursts - bursts.roll(9, 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path)
    parser.add_argument("--length", type=int, default=96, help="of each window")
    parser.add_argument("--epochs", type=int, default=8)
    options = parser.parse_args()
    torch.manual_seed(0)
    path = options.path
    series = torch.from_numpy(np.load(path).astype(np.float32)) if path else simulated()
    if not series.isfinite().all():
        parser.error(f"{path} has gaps or infinite values, which this network cannot take")
    if not LAGS <= options.length <= len(series) // 2:
        parser.error(f"--length must be from {LAGS} to half the series' {len(series)} time points")
    for name, error in scores(series, options.length, options.epochs).items():
        print(f"{name:16} RMSE {error:.4g}")
