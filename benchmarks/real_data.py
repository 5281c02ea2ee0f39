"""Forecasts of New York taxi trips, and filled gaps in Beijing's air quality records."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import torchtfm as tfm
from benchmarks.measure import table
from benchmarks.memory import added_memory, in_new_process


def _load(path: Path) -> torch.Tensor:
    with np.load(path) as file:
        return torch.from_numpy(file["x"].astype(float))


def _rmse(errors: torch.Tensor) -> str:
    return f"{errors.square().nanmean().sqrt():.3f}"


def taxi_rows(path: Path) -> Iterator[list[str]]:
    x = _load(path).movedim(3, 1).flatten(0, 1)
    split = len(x) - 14 * 24
    yield ["the last value", _rmse(x[split - 1 : -1] - x[split:])]
    yield ["a week before", _rmse(x[split - 168 : -168] - x[split:])]
    for method, lags in [("hooi", 3), ("hooi", [1, 2, 3, 24, 168]), ("iterative_projection", 3)]:
        model = tfm.fit(x[:split], 8, method=method, generator=torch.Generator().manual_seed(0))
        ahead = [tfm.forecast(x[:t], model, 1, lags=lags) for t in range(split, len(x))]
        yield [f"{method}, lags={lags}", _rmse(torch.cat(ahead) - x[split:])]


def beijing_row(path: Path, method: str) -> list[str]:
    x, by_pollutant = _load(path).log(), (0, 1, 3)
    x -= x.nanmean(by_pollutant, keepdim=True)
    x /= x.square().nanmean(by_pollutant, keepdim=True).sqrt()
    torch.manual_seed(1)
    hidden = torch.rand(x.shape) < 0.2
    seen, results = x.masked_fill(hidden, torch.nan), []

    def fill() -> None:
        if method == "series means":
            results.append(seen.nanmean(0))
        else:
            model = tfm.fit(seen, (3, 4, 4), method=method, allow_missing=True)
            results.append(tfm.impute(seen, model))

    memory = added_memory(fill)
    return [method, _rmse((results[0] - x)[hidden]), f"{memory:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_data", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds nyc_taxi.npz and beijing_air.npz")
    folder = parser.parse_args().folder
    print(table("Taxi, one hour ahead", ["forecast", "RMSE"], taxi_rows(folder / "nyc_taxi.npz")))
    methods = "series means", "pairwise", "hooi", "iterative_projection"
    rows = (in_new_process(beijing_row, folder / "beijing_air.npz", name) for name in methods)
    print(f"\n{table('Beijing, hidden cells', ['method', 'RMSE', 'added memory, MiB'], rows)}")


if __name__ == "__main__":
    main()
