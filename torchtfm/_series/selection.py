"""Finds the samples whose covariances have the highest lambda_1 / lambda_j, holding few at once."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchtfm._linalg.eigen import floored, spectrum
from torchtfm._linalg.scatter import Scatter
from torchtfm._series.block import Block
from torchtfm._series.samples import (
    Samples,
    come_as_rows,
    distinct,
    fit_at_once,
    laid_out,
    sample_rows,
    sample_scatters,
)
from torchtfm._series.screening import shortlist
from torchtfm._series.series import Series
from torchtfm.ops._dispatch import fused


def mean_of_best(
    series: Series, requests: Sequence[Samples], eigen_indices: Sequence[int], count: int
) -> list[Scatter]:
    """For each mode's samples and its j, the mean of the `count` best covariances."""
    sums, square = {}, []
    for mode, request in enumerate(requests):
        samples = distinct(series, request)
        if come_as_rows(series, mode):
            sums[mode] = _best_rows(series, samples, eigen_indices[mode], count)
        else:
            square.append(shortlist(series, samples, eigen_indices[mode], count))
    solve = _at_once if fit_at_once(series, square) else _by_batches
    sums.update(solve(series, square, eigen_indices, count))
    return [Scatter(sums[mode], count * series.n_times) for mode in series.modes]


def _at_once(
    series: Series, requests: Sequence[Samples], eigen_indices: Sequence[int], count: int
) -> Iterator[tuple[int, Tensor]]:
    whole = series.whole()
    contracted: dict[int, Block] = {}
    for samples in requests:
        (x, center, *_), weights, mode = laid_out(whole, samples, contracted)
        weights = weights if series.batch_size == 1 else weights.expand(len(x), -1, -1)
        step = eigen_indices[samples.mode] - 1
        yield samples.mode, sum_of_best(x, center, weights, mode, series.batch_size, step, count)
    series.progress.advance(1)


@fused
def sum_of_best(
    x: Tensor, center: Tensor, weights: Tensor, mode: int, pools: int, step: int, count: int
) -> Tensor:
    """In each of `pools` runs of scatters, the best by eigenvalue number 0 over number `step`."""
    scatters = Block(x, center).scatter(weights, mode)
    scatters = scatters.view(pools, -1, *scatters.shape[2:])
    return _highest(_scores(scatters, step), scatters, count)[1].sum(1)


def _by_batches(
    series: Series, requests: Sequence[Samples], eigen_indices: Sequence[int], count: int
) -> Iterator[tuple[int, Tensor]]:
    best: dict[int, tuple[Tensor, Tensor]] = {}
    for batch, scatters in sample_scatters(series, requests):
        scores = _scores(scatters, eigen_indices[batch.mode] - 1)
        kept = _highest(scores, scatters, count, _numbers(series, batch, count))
        if batch.mode in best:
            scores, scatters = (torch.cat(p, 1) for p in zip(best[batch.mode], kept, strict=True))
            kept = _highest(scores, scatters, count)
        best[batch.mode] = kept
    return ((mode, scatters.sum(1)) for mode, (_, scatters) in best.items())


def _best_rows(series: Series, samples: Samples, eigen_index: int, count: int) -> Tensor:
    """To make the best again costs less than to hold them meanwhile."""
    step = min(eigen_index, series.n_times) - 1
    scores = [_scores(rows @ rows.mT, step) for _, rows in sample_scatters(series, [samples])]
    numbers = _numbers(series, samples, count)
    best = numbers[torch.cat(scores, 1)[:, numbers].topk(count)[1]]
    rows = sample_rows(series, Samples(samples.mode, samples.whole_weights(series.dims, best)))
    return Scatter.of_rows(rows.flatten(1, 2)).values


def _numbers(series: Series, samples: Samples, count: int) -> Tensor:
    """Each sample's number, as many times as it can be kept."""
    repeats = 1 if samples.repeats is None else samples.repeats.clip(max=count)
    return series.tensor(np.arange(len(samples.weights)).repeat(repeats))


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
