"""Finds the samples whose covariances have the highest lambda_1 / lambda_j, holding few at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtfm._linalg.eigen import floored, spectrum
from torchtfm._linalg.scatter import Scatter
from torchtfm._series.samples import Samples, come_as_rows, distinct, sample_rows, sample_scatters
from torchtfm._series.screening import shortlist
from torchtfm._series.series import Series
from torchtfm.ops._dispatch import fused


def mean_of_best(
    series: Series, requests: Sequence[Samples], eigen_indices: Sequence[int], count: int
) -> list[Scatter]:
    """For each mode's samples and its j, the mean of the `count` best covariances."""
    means, square = {}, []
    for mode, request in enumerate(requests):
        samples = distinct(series, request)
        if come_as_rows(series, mode):
            rows = _best_rows(series, samples, eigen_indices[mode], count)
            means[mode] = Scatter.of_rows(rows, count * series.n_times)
        else:
            square.append(shortlist(series, samples, eigen_indices[mode], count))
    best: dict[int, tuple[Tensor, Tensor]] = {}
    for batch, matrices in sample_scatters(series, square):
        kept = _best_of_batch(series, batch, matrices, eigen_indices[batch.mode] - 1, count)
        if batch.mode in best:
            scores, matrices = (torch.cat(p, 1) for p in zip(best[batch.mode], kept, strict=True))
            kept = _highest(scores, matrices, count)
        best[batch.mode] = kept
    means |= {mode: Scatter(kept[1].sum(1), count * series.n_times) for mode, kept in best.items()}
    return [means[mode] for mode in series.modes]


def _best_rows(series: Series, samples: Samples, eigen_index: int, count: int) -> Tensor:
    """(members, count T, d_k). To make the best again costs less than to hold them meanwhile."""
    step = min(eigen_index, series.n_times) - 1
    scores = [_scores(rows @ rows.mT, step) for _, rows in sample_scatters(series, [samples])]
    numbers = _numbers(series, samples, count)
    best = numbers[torch.cat(scores, 1)[:, numbers].topk(count)[1]]
    return sample_rows(
        series, Samples(samples.mode, samples.whole_weights(series.dims, best))
    ).flatten(1, 2)


def _best_of_batch(
    series: Series, batch: Samples, matrices: Tensor, step: int, count: int
) -> tuple[Tensor, Tensor]:
    if batch.repeats is None:
        return best_samples(matrices, step, min(count, matrices.shape[1]))
    return _highest(_scores(matrices, step), matrices, count, _numbers(series, batch, count))


def _numbers(series: Series, samples: Samples, count: int) -> Tensor:
    """Each sample's number, as many times as it can be kept."""
    repeats = 1 if samples.repeats is None else samples.repeats.clip(max=count)
    return series.tensor(np.arange(len(samples.weights)).repeat(repeats))


@fused
def best_samples(matrices: Tensor, step: int, count: int) -> tuple[Tensor, Tensor]:
    """The `count` highest ratios of eigenvalue number 0 to number `step`, and their matrices."""
    return _highest(_scores(matrices, step), matrices, count)


def _scores(matrices: Tensor, step: int) -> Tensor:
    values = spectrum(matrices.flatten(0, 1), 2, step)
    return (values[:, 0] / floored(values)[:, 1]).view(matrices.shape[:2])


def _highest(
    scores: Tensor, matrices: Tensor, count: int, numbers: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    scores = scores if numbers is None else scores[:, numbers]
    scores, order = scores.topk(min(count, scores.shape[1]))
    positions = (order if numbers is None else numbers[order])[..., None, None]
    return scores, matrices.gather(1, positions.expand(-1, -1, *matrices.shape[2:]))
