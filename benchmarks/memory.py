"""The memory that a call adds to a new process, on Linux."""

from __future__ import annotations

import functools
import multiprocessing
import re
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

import torchtfm as tfm
from benchmarks.measure import label, sample, table


def _mebibytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def peak_memory() -> float:
    """The most that this process has held, in MiB."""
    return _mebibytes("VmHWM")


def added_memory(run: Callable[[], object]) -> float:
    """The rise in peak resident memory, in MiB."""
    Path("/proc/self/clear_refs").write_text("5")
    before = _mebibytes("VmRSS")
    run()
    return peak_memory() - before


def added_beyond_page_cache(run: Callable[[], object]) -> float:
    """The kernel keeps no peak for this, so it is sampled every 2 ms."""
    levels, done = [_mebibytes("RssAnon")], threading.Event()

    def watch() -> None:
        while not done.wait(0.002):
            levels.append(_mebibytes("RssAnon"))

    threading.Thread(target=watch, daemon=True).start()
    run()
    done.set()
    return max(levels) - levels[0]


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _row(name: str, x: torch.Tensor) -> list[str]:
    x = x.clone()
    call = tfm.fit if name == "fit" else functools.partial(getattr(tfm, name), rank=2)
    added = added_memory(lambda: call(x))
    return [name, label(x.shape), f"{x.nbytes / 2**20:.0f}", f"{added:.0f}"]


def main() -> None:
    cases = [("fit", (500, 200, 200)), ("topup", (50, 200, 200)), ("topup", (20000, 4, 4))]
    rows = (in_new_process(_row, name, sample(shape)) for name, shape in cases)
    print(table("Memory", ["call", "shape", "input, MiB", "added, MiB"], rows))


if __name__ == "__main__":
    main()
