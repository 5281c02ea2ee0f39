"""Runs the cells, and keeps each finished one on disk."""

from __future__ import annotations

import json
import multiprocessing
import re
import time
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

import torchtfm as tfm
from benchmarks.study.cells import CELLS

Run = dict[str, Any]


def run_once(task: tuple[str, int, int]) -> Run:
    name, seed, index = task
    cell = CELLS[name]
    key = f"{cell.seeds_of or name} {seed} {index}"
    generator = torch.Generator().manual_seed(zlib.crc32(key.encode()))
    data = cell.draw(generator=generator)
    run: Run = {"truth": data.rank, "errors": {}, "ranks": {}, "seconds": {}}
    for method in cell.methods:
        start = time.perf_counter()
        model = tfm.fit(data.x, data.rank, method=method, generator=generator)
        run["seconds"][method] = time.perf_counter() - start
        errors = map(tfm.subspace_distance, model.loadings, data.loadings)
        run["errors"][method] = [error.item() for error in errors]
    for rule in cell.rules:
        options = {"generator": generator} if rule in ("bootstrap", "contrast") else {}
        start = time.perf_counter()
        run["ranks"][rule] = getattr(tfm, f"{rule}_rank")(data.x, **options).rank
        run["seconds"][rule] = time.perf_counter() - start
    return run


def _start_worker() -> None:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "max_rank|this fit cannot")  # It simply counts as wrong.


def run_cells(
    names: Sequence[str], n_runs: int, seed: int, folder: Path, jobs: int
) -> dict[str, list[Run]]:
    folder = folder / f"torchtfm-{tfm.__version__}-seed-{seed}-runs-{n_runs}"
    folder.mkdir(parents=True, exist_ok=True)
    paths = {name: folder / (re.sub(r"\W+", "-", name) + ".json") for name in names}
    pending = [name for name in names if not paths[name].exists()]
    if pending:
        done = (len(names) - len(pending)) * n_runs
        with (
            multiprocessing.get_context("spawn").Pool(jobs, _start_worker) as pool,
            tqdm(total=len(names) * n_runs, initial=done, unit="run", disable=None) as bar,
        ):
            for name in pending:
                bar.set_description(name)
                runs = []
                for run in pool.imap(run_once, [(name, seed, index) for index in range(n_runs)]):
                    runs.append(run)
                    bar.update()
                partial = paths[name].with_suffix(".partial")
                partial.write_text(json.dumps(runs))
                partial.replace(paths[name])
    return {name: json.loads(path.read_text()) for name, path in paths.items()}
