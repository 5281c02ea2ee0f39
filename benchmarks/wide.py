"""The default `fit` where one mode is very long, beside one thin SVD of that mode's unfolding."""

from __future__ import annotations

import warnings

import torch

import torchtfm as tfm
from benchmarks.measure import label, speedup, table
from benchmarks.memory import in_new_process, peak_memory

SHAPES = [(100, 30_000), (100, 50_000, 2), (100, 30_000, 6), (90, 10, 50_000), (110, 40_000, 3, 2)]


def wide_sample(shape: tuple[int, ...]) -> torch.Tensor:
    """Made in place, so that the process's peak memory is that of the fit."""
    x = torch.empty(shape, dtype=torch.float64).normal_(std=2)
    loadings = tfm.simulate(1, shape[1:], noise="independent").loadings
    model = tfm.FactorModel(loadings=tuple(loadings), mean=torch.zeros_like(x[0]))
    for point in x.split(1):
        point += tfm.reconstruct(torch.randn(1, *model.rank, dtype=x.dtype), model)
    return x


def row(shape: tuple[int, ...]) -> list[str]:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    x = wide_sample(shape)
    tfm.fit(x)
    peak, longest = peak_memory(), max(shape[1:])
    unfolding = x.movedim(shape.index(longest), 0).reshape(longest, -1)
    ratio = speedup(lambda: torch.linalg.svd(unfolding, full_matrices=False), lambda: tfm.fit(x))
    return [label(shape), f"{x.nbytes / 2**20:.0f}", f"{ratio:.2f}", f"{peak:.0f}"]


def main() -> None:
    header = ["shape", "input, MiB", "fit's time over the SVD's", "the process's peak, MiB"]
    print(table("Wide modes, in float64", header, (in_new_process(row, s) for s in SHAPES)))


if __name__ == "__main__":
    main()
