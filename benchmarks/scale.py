"""`Chunked` on a 4 GiB file, and `Sharded` over two processes. Needs Linux and 5 GiB of disk."""

from __future__ import annotations

import functools
import multiprocessing
import os
import statistics
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist

import torchtfm as tfm
from benchmarks.measure import label, sample, seconds, speedup, table
from benchmarks.memory import added_beyond_page_cache, in_new_process

DIMS = (64, 64)
LENGTH = 131_072  # 4 GiB in float64.
SHARDED_SHAPE = (20_000, 40, 40)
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


def shard_rows(index: int, store: Path) -> list[list[str]]:
    """Process 0 fits alone while the other waits, then both fit together, in turn."""
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=index)
    torch.manual_seed(0)
    x, rows = sample(SHARDED_SHAPE), []
    shard = tfm.Sharded(x.tensor_split(2)[index])
    for name in FITS:
        ratios = []
        for _ in range(9):
            alone = seconds(functools.partial(fit, x, name)) if index == 0 else 0
            dist.barrier()
            ratios.append(alone / seconds(functools.partial(fit, shard, name)))
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
            fit(shard, name)
        sizes = [call.args[0].nbytes for call in all_reduce.call_args_list]
        rows.append([name, f"{statistics.median(ratios):.2f}", len(sizes), sum(sizes)])
    dist.destroy_process_group()
    return rows


def main() -> None:
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.npy")
        write_file(path)
        rows = (in_new_process(length_row, path, length) for length in (LENGTH // 10, LENGTH))
        print(table("Chunked", ["shape", "GiB", "added memory, MiB"], rows))
        print(f"\nTen times the length takes {growth(path):.1f} times as long.\n")
        print(table("Chunked's time over that in memory", ["shape", *FITS], overhead_rows(path)))
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            rows, _ = pool.map(shard_rows, range(2), [Path(folder, "store")] * 2)
    header = ["fit", "times as fast as one", "all_reduce calls", "their bytes"]
    print(f"\n{table(f'Two processes on {label(SHARDED_SHAPE)}', header, rows)}")


if __name__ == "__main__":
    main()
