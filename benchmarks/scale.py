"""`Chunked` on a 4 GiB file, and `Sharded` over two processes. Needs Linux and 5 GiB of disk."""

from __future__ import annotations

import argparse
import functools
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist

import torchtfm as tfm
from benchmarks.measure import label, sample, seasonal_sample, speedup, table
from benchmarks.memory import added_beyond_page_cache, in_new_process
from benchmarks.pair import in_a_pair, on_both

DIMS = (64, 64)
LENGTH = 131_072  # 4 GiB in float64.
SHARDED_SHAPE = (20_000, 40, 40)
SHARD_ROUNDS = 20
DYNAMICS_LENGTH = 60_000
FITS = {"default": {}, "hooi": {"rank": 2, "method": "hooi"}}


def fit(x: object, name: str = "default") -> tfm.FactorModel:
    return tfm.fit(x, generator=torch.Generator().manual_seed(0), **FITS[name])


def write_file(path: Path) -> None:
    file = np.lib.format.open_memmap(path, "w+", np.float64, (LENGTH, *DIMS))
    # Unequal factors, so that the number of projections does not vary with the stretch of time.
    left, right = tfm.simulate(1, DIMS, weakness=(0, 0.2), noise="independent").loadings
    for block in torch.from_numpy(file).split(4096):
        block.normal_(std=2)
        block += left @ torch.randn(len(block), 2, 2, dtype=torch.float64) @ right.T
    file.flush()


def length_row(path: Path, length: int) -> list[str]:
    x = np.load(path, mmap_mode="r")[:length]
    memory = added_beyond_page_cache(lambda: fit(tfm.Chunked(x)))
    return [label(x.shape), f"{x.nbytes / 2**30:.1f}", f"{memory:.0f}"]


def growth(path: Path) -> float:
    """The whole file's time over that of a tenth, from the ten tenths fitted one by one."""
    x = np.load(path, mmap_mode="r")
    tenths = [tfm.Chunked(part) for part in np.array_split(x, 10)]
    return 10 * speedup(lambda: list(map(fit, tenths)), lambda: fit(tfm.Chunked(x)))


def overhead_rows(path: Path) -> Iterator[list[str]]:
    for length in (500, LENGTH // 10):
        stored = np.load(path, mmap_mode="r")[:length]
        runs = [functools.partial(fit, x) for x in (np.array(stored), tfm.Chunked(stored))]
        ratios = [speedup(*(functools.partial(run, name) for run in runs)) for name in FITS]
        yield [label(stored.shape), *(f"{ratio:.2f}" for ratio in ratios)]


def shard_row(index: int, x: torch.Tensor, name: str) -> list[object]:
    """In turn: one process fits it all, each fits its half by itself, and both fit it together."""
    half, rounds = x.tensor_split(2)[index], []
    for turn in range(SHARD_ROUNDS):
        alone = on_both(functools.partial(fit, x, name) if index == turn % 2 else tuple)
        runs = (functools.partial(fit, own, name) for own in (tfm.Sharded(half), half))
        rounds.append([alone / on_both(run) for run in runs])
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        fit(tfm.Sharded(half), name)
    sizes = [call.args[0].nbytes for call in all_reduce.call_args_list]
    ratios = (f"{statistics.median(column):.2f}" for column in zip(*rounds, strict=True))
    return [label(x.shape), name, *ratios, len(sizes), sum(sizes)]


def shard_rows(index: int) -> list[list[object]]:
    torch.manual_seed(0)
    x = sample(SHARDED_SHAPE)
    rows = [shard_row(index, x, name) for name in FITS]
    rows.append(shard_row(index, x.repeat(4, 1, 1), "hooi"))
    return rows


def dynamics_rows(folder: Path) -> Iterator[list[object]]:
    """The forecaster on a file, beside the same on all of it in memory."""
    x = seasonal_sample(DYNAMICS_LENGTH + 2400, 20, 15)
    np.save(folder / "seasonal.npy", x[:DYNAMICS_LENGTH])
    for source in ("memory", "Chunked"):
        model, memory = in_new_process(_fitted_dynamics, folder / "seasonal.npy", source)
        origins = range(DYNAMICS_LENGTH, len(x), 24)
        errors = torch.stack([tfm.forecast(x[:t], model, 24) - x[t : t + 24] for t in origins])
        yield [source, f"{memory:.0f}", f"{errors.square().mean().sqrt():.4f}"]


def _fitted_dynamics(path: Path, source: str) -> tuple[tfm.Dynamics, float]:
    stored, models = np.load(path, mmap_mode="r"), []
    x = tfm.Chunked(stored) if source == "Chunked" else stored
    memory = added_beyond_page_cache(lambda: models.append(tfm.fit_dynamics(x)))
    return models[0], memory


def on_disk(folder: Path) -> None:
    path = folder / "x.npy"
    write_file(path)
    rows = (in_new_process(length_row, path, length) for length in (LENGTH // 10, LENGTH))
    print(table("Chunked", ["shape", "GiB", "added memory, MiB"], rows))
    print(f"\nTen times the length takes {growth(path):.1f} times as long.\n")
    print(table("Chunked's time over that in memory", ["shape", *FITS], overhead_rows(path)))


def dynamics(folder: Path) -> None:
    title = f"fit_dynamics on {DYNAMICS_LENGTH} x 20 x 15"
    print(table(title, ["from", "added memory, MiB", "RMSE"], dynamics_rows(folder)))


def processes(_folder: Path) -> None:
    rows, _ = in_a_pair(shard_rows)
    header = [
        "shape",
        "fit",
        "times as fast as one",
        "with no exchange",
        "all_reduce calls",
        "bytes",
    ]
    print(table("Two processes", header, rows))


def main() -> None:
    parts = {"disk": on_disk, "dynamics": dynamics, "processes": processes}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for part in [parts[only]] if only else parts.values():
        torch.manual_seed(0)
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder))
        print(flush=True)


if __name__ == "__main__":
    main()
