"""`fit` beside plain batched PyTorch and beside its own reference back end, and stage by stage."""

from __future__ import annotations

import argparse
import functools
import statistics
import warnings

import torch

import torchtfm as tfm
from benchmarks import limits
from benchmarks.measure import label, sample, seconds, speedup, table
from benchmarks.plain import plain_fit
from benchmarks.stages import by_stage, median_seconds

SHAPES = [(576, 10, 10), (100, 40, 40), (200, 80, 80), (200, 20, 20, 20), (500, 200, 200)]
OTHER_SHAPES = [(131, 37, 53), (90, 23, 17, 11), (120, 9, 8, 7, 6), (5000, 6, 9), (30, 120, 70)]
LOPSIDED = [(700, 4, 600), (560, 5, 530), (400, 25, 800), (150, 1000, 10), (600, 30, 550)]


def fit(x: torch.Tensor, backend: str) -> tfm.FactorModel:
    with tfm.use_backend(backend):
        return tfm.fit(x, generator=torch.Generator().manual_seed(0))


def whole_row(shape: tuple[int, ...], device: str) -> list[str]:
    x, ratios = sample(shape).to(device), []
    for data in (x, x.float()):
        plain = functools.partial(plain_fit, data)
        ratios.append(speedup(functools.partial(fit, data, "native"), plain))
    ratios.append(speedup(lambda: fit(x, "native"), lambda: fit(x, "reference")))
    return [label(shape), *(f"{ratio:.1f}" for ratio in ratios)]


def lopsided_row(shape: tuple[int, ...], device: str) -> list[str]:
    x = sample(shape).to(device)
    return [label(shape), f"{speedup(lambda: fit(x, 'native'), lambda: plain_fit(x)):.1f}"]


def stage_table(x: torch.Tensor) -> str:
    """Fits and limits are measured in turn, as a shared machine's speed drifts."""
    native, reference, peaks, bandwidths = [], [], [], []
    for _ in range(max(5, int(1 / seconds(lambda: fit(x, "native"))))):
        reference.append(by_stage(lambda: fit(x, "reference")))
        peaks.append(limits.multiply_adds_per_second(x))
        bandwidths.append(limits.bytes_per_second(x))
        native.append(by_stage(lambda: fit(x, "native")))
    peak, bandwidth, rows = statistics.median(peaks), statistics.median(bandwidths), []
    for stage, cost in native[0].items():
        elapsed = median_seconds(native, stage)
        share = cost.share_of_limit(elapsed, peak, bandwidth)
        ratio = median_seconds(reference, stage) / elapsed
        rows.append(
            [
                stage,
                f"{1000 * elapsed:.2f}",
                f"{ratio:.1f}",
                f"{cost.multiply_adds / 1e6:.1f}",
                share,
            ]
        )
    return table(
        f"{label(x.shape)}, at limits of {peak / 1e9:.0f} G multiply-adds/s "
        f"({max(peaks) / 1e9:.0f} at best) and {bandwidth / 1e9:.0f} GB/s",
        ["stage", "native, ms", "times the reference", "M multiply-adds", "share of its limit"],
        rows,
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("shapes", nargs="*", help="such as 100,40,40")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    given = [tuple(map(int, shape.split(","))) for shape in options.shapes]

    rows = (whole_row(shape, options.device) for shape in given or SHAPES + OTHER_SHAPES)
    header = ["shape", "plain, float64", "plain, float32", "reference, float64"]
    print(table("Times as fast as", header, rows))
    if not given:
        rows = (lopsided_row(shape, options.device) for shape in LOPSIDED)
        print(f"\n{table('Lopsided shapes', header[:2], rows)}")
    for shape in given or SHAPES:
        print(f"\n{stage_table(sample(shape).to(options.device))}")
    print(f"\n{tfm.backend_info()}")


if __name__ == "__main__":
    main()
