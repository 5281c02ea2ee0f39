"""`hooi` beside TensorLy, and this project's pipelines beside loops of fits."""

from __future__ import annotations

import functools
import time
from collections.abc import Iterator

import torch
from tensorly.decomposition import partial_tucker

import torchtfm as tfm
from benchmarks.measure import label, sample, speedup, table, typical_seconds

SHAPES = [(100, 40, 40), (200, 80, 80), (200, 20, 20, 20)]


def tensorly_row(shape: tuple[int, ...]) -> list[str]:
    x, modes = sample(shape), list(range(1, len(shape)))
    centred = (x - x.mean(0)).numpy()
    theirs = functools.partial(partial_tucker, centred, [2] * len(modes), modes)
    # Not in turn: the idle threads of NumPy's BLAS and of torch would slow each other.
    our_time = typical_seconds(lambda: tfm.hooi(x, 2))
    time.sleep(0.5)
    their_time = typical_seconds(theirs)
    (_, loadings), _ = theirs()
    time.sleep(0.5)
    rival = tfm.FactorModel(
        loadings=tuple(torch.tensor(a.copy()) for a in loadings), mean=x.mean(0)
    )
    shares = [f"{tfm.explained_variance(x, model):.10f}" for model in (tfm.hooi(x, 2), rival)]
    return [label(shape), f"{their_time / our_time:.1f}", *shares]


def pipeline_rows() -> Iterator[list[str]]:
    long, batch = sample((620, 20, 20)), torch.stack([sample((100, 10, 10)) for _ in range(64)])
    for method in ("iterative_projection", "hooi", "hosvd"):
        fit = functools.partial(tfm.fit, rank=2, method=method)
        rolling = speedup(
            functools.partial(tfm.rolling_factors, long, 2, window=120, method=method),
            lambda fit=fit: [fit(long[start : start + 120]) for start in range(500)],
        )
        batched = speedup(
            functools.partial(fit, batch, batch_dims=1), lambda fit=fit: list(map(fit, batch))
        )
        yield [method, f"{rolling:.1f}", f"{batched:.1f}"]


def main() -> None:
    torch.manual_seed(0)
    for title, header, rows in [
        (
            "hooi beside TensorLy's partial_tucker",
            ["shape", "times as fast", "variance explained", "by TensorLy"],
            map(tensorly_row, SHAPES),
        ),
        (
            "Times as fast as separate fits",
            ["method", "500 windows of 120 x 20 x 20", "a batch of 64 of 100 x 10 x 10"],
            pipeline_rows(),
        ),
    ]:
        print(table(title, header, rows), end="\n\n")


if __name__ == "__main__":
    main()
