"""`cp` beside TensorLy's `parafac`, and the memory of `tensor_ar`."""

from __future__ import annotations

import functools
import itertools
import time
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

import torchtfm as tfm
from benchmarks.measure import label, run_parts, seconds
from benchmarks.memory import in_new_process, peak_memory

RUNS = 100
CP_DESIGNS = [((200, 14, 11, 9), 3, 0.5), ((200, 14, 11, 9), 3, 0.8), ((300, 40, 25), 4, 0.5)]


def cp_series(shape: Sequence[int], rank: int, cosine: float) -> tuple[Tensor, list[Tensor]]:
    """Persistent factors of standard deviation 15, unit profiles, and unit white noise."""
    normal = functools.partial(torch.randn, dtype=torch.float64)
    profiles = [
        cosine**0.5 * normal(d, 1) + (1 - cosine) ** 0.5 * normal(d, rank) for d in shape[1:]
    ]
    model = tfm.CPModel(loadings=tuple(a / a.norm(dim=0) for a in profiles), mean=normal(shape[1:]))
    factors = 15 * tfm.simulate(shape[0], (rank,), rank, noise="independent").factors
    return tfm.reconstruct(factors, model) + normal(*shape), list(model.loadings)


def worst_sine(found: Sequence[Tensor], truth: Sequence[Tensor]) -> float:
    """Over modes and factors, once the factors are matched."""
    cosines = torch.stack([(a.T @ b).abs() for a, b in zip(found, truth, strict=True)]).amin(0)
    columns = range(len(cosines))
    best = max(cosines[order, columns].min() for order in itertools.permutations(columns))
    return float((1 - best**2).clamp_min(0).sqrt())


def cp_rows() -> Iterator[list[str]]:
    from tensorly import cp_to_tensor
    from tensorly.decomposition import parafac

    def ours(x: Tensor, truth: list[Tensor]) -> list[float]:
        start = time.perf_counter()
        model = tfm.cp(x, truth[0].shape[1])
        elapsed = time.perf_counter() - start
        return [worst_sine(model.loadings, truth), float(tfm.explained_variance(x, model)), elapsed]

    def theirs(x: Tensor, truth: list[Tensor]) -> list[float]:
        centred, start = x.numpy() - x.numpy().mean(0), time.perf_counter()
        found = parafac(centred, truth[0].shape[1])
        elapsed = time.perf_counter() - start
        return [
            1 - np.square(centred - cp_to_tensor(found)).sum() / np.square(centred).sum(),
            elapsed,
        ]

    for shape, rank, cosine in CP_DESIGNS:
        samples, results = [cp_series(shape, rank, cosine) for _ in range(RUNS)], []
        for run in (ours, theirs):
            time.sleep(0.5)  # Not in turn: the idle threads of two BLAS would slow each other.
            results += np.array([run(*sample) for sample in samples]).T.tolist()
        sines, explained, times, its_explained, its_times = np.array(results)
        yield [
            f"{label(shape)}, rank {rank}, cosine {cosine}",
            f"{np.median(sines):.3f}",
            f"{(sines <= 0.06).mean():.0%}",
            f"{(explained >= its_explained - 1e-6).mean():.0%}",
            f"{np.median(its_times / times):.1f}",
        ]


def rotating_series(shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """A matrix autoregression with orthogonal coefficients, and the first mode's."""
    x = torch.randn(shape, dtype=torch.float64)
    left, right = (torch.linalg.qr(torch.randn(d, d, dtype=x.dtype))[0] for d in shape[1:])
    for step in range(1, len(x)):
        x[step] += 0.7 * left @ x[step - 1] @ right.T
    return x, left


def _autoregression_row(shape: tuple[int, ...], method: str) -> list[str]:
    torch.manual_seed(0)
    (x, left), models = rotating_series(shape), []
    elapsed = seconds(lambda: models.append(tfm.tensor_ar(x, method=method)))
    found = models[0].coefficients[0][0]
    sine = float(tfm.subspace_distance(found.flatten(), left.flatten()))
    return [label(shape), method, f"{peak_memory():.0f}", f"{elapsed:.0f}", f"{sine:.3f}"]


def autoregression_rows() -> Iterator[list[str]]:
    for method in ("lse", "mle"):
        yield in_new_process(_autoregression_row, (500, 200, 200), method)


PARTS = {
    "cp": (
        "cp beside TensorLy's parafac",
        ["data", "median sine", "at most 0.06", "fits as well", "times as fast"],
        cp_rows,
    ),
    "tensor_ar": (
        "tensor_ar in a new process, with its data",
        ["shape", "method", "peak, MiB", "seconds", "sine to the first mode's true matrix"],
        autoregression_rows,
    ),
}

if __name__ == "__main__":
    run_parts(PARTS, "further", __doc__, seed=4200)
