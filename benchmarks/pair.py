"""Two single-threaded processes of one `torch.distributed` group, on loopback."""

from __future__ import annotations

import functools
import multiprocessing
import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
import torch.distributed as dist

from benchmarks.measure import seconds


def in_a_pair(work: Callable[[int], Any]) -> list[Any]:
    """What `work` gives for each process's index."""
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2, spawn) as pool:
        return list(pool.map(functools.partial(_joined, work, f"file://{folder}/store"), range(2)))


def on_both(run: Callable[[], object]) -> float:
    """The time until the slower process is done."""
    dist.barrier()
    elapsed = torch.tensor(seconds(run))
    dist.all_reduce(elapsed, dist.ReduceOp.MAX)
    return elapsed.item()


def _joined(work: Callable[[int], Any], store: str, index: int) -> Any:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store, world_size=2, rank=index)
    result = work(index)
    dist.destroy_process_group()
    return result
