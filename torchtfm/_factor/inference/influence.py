"""The variance of a loading, from each time point's influence on it."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._linalg.eigen import pseudo_inverse
from torchtfm._linalg.least_squares import fitted
from torchtfm._linalg.modes import Loadings, sum_by_row
from torchtfm._linalg.scatter import Scatter
from torchtfm._series.block import Block
from torchtfm._series.products import fibre_shape, mean_outer_product
from torchtfm._series.series import Series

MOST_WAVES = 100
_PROJECTIONS = 30


def count_waves(n_times: int) -> int:
    """The slow cosines that stand for the long run (Lazarus, Lewis, Stock and Watson, 2018).

    Their 0.4 T^(2/3) is too many where both the factors and the noise persist.
    """
    return min(max(int(0.25 * n_times ** (2 / 3)), 2), MOST_WAVES)


def slow_cosines(times: NDArray[Any], n_times: int) -> NDArray[Any]:
    """(waves, times), each with a mean square of 1 over all times."""
    waves = np.arange(1, count_waves(n_times) + 1)[:, None] * (math.pi / n_times)
    cosines: NDArray[Any] = math.sqrt(2) * np.cos(waves * (times + 0.5))
    return cosines


def loading_variances(series: Series, loadings: Loadings, weights: Loadings) -> list[Tensor]:
    """(1, d_k, r_k), for loadings that were found in the data projected on `weights`."""
    return [_variance(series, loadings[mode], weights, mode) for mode in series.modes]


def _variance(series: Series, loading: Tensor, weights: Loadings, mode: int) -> Tensor:
    """Each row of a loading is a regression on the estimated factors."""

    def split(block: Block) -> tuple[Tensor, Tensor]:
        fibres = block.project(weights, mode)
        factors = fibres @ loading[:, None]
        return factors, fibres - factors @ loading.mT[:, None]

    def terms(block: Block) -> list[Tensor]:
        factors, errors = (part[0].transpose(0, 1) for part in split(block))
        times = np.arange(len(factors)) + (series.source.offset + block.start)
        cosines = series.tensor(slow_cosines(times, series.n_times))
        scores = torch.tensordot(cosines, errors.mT @ factors, 1)
        return [scores, (factors.mT @ factors).sum(0)]

    scores, gram = series.total(terms, longest=series.slab_length())
    inverse = pseudo_inverse(gram, hermitian=True)
    shape = fibre_shape(series, weights, mode)
    noise = mean_outer_product(series, lambda block: split(block)[1], shape)
    pull = _pull_of_noise(noise, loading)[..., None] * inverse.square().sum(0)
    return (scores @ inverse).square().mean(0) + pull


def _pull_of_noise(noise: Scatter, loading: Tensor) -> Tensor:
    """(1, d_k): the mean square by which a row of the noise's scatter departs from even noise.

    Uneven noise draws the loadings towards its own strong directions, and the regression cannot
    see that. Its pull along a loading is taken to be like that along the other directions.
    """
    values, room = noise.values, max(loading.shape[1] - loading.shape[2], 1)
    if noise.is_square:
        diagonal, squares = values.diagonal(0, 1, 2), values.square().sum(2)
    else:
        diagonal, squares = values.square().sum(1), (noise.compact() @ values * values).sum(1)
    level, outside = diagonal.sum(1, True) / room, 1 - loading.square().sum(2)
    return (squares - 2 * level * diagonal + level**2 * outside).clamp_min(0) / room


def resting_directions(series: Series, loadings: Loadings) -> list[Tensor]:
    """Where projection comes to rest within the loadings' spans, however they were rotated."""
    factors = series.gathered(lambda block: block.factors(loadings), series.slab_length())
    core = Block.already_centred(factors.contiguous())
    turns = [Scatter(core.mode_scatter(mode)).leading(1) for mode in series.modes]
    for _ in range(_PROJECTIONS):
        for mode in series.modes:
            turns[mode] = Scatter(core.projected_scatter(turns, mode)).leading(1)
    return [loading @ turn for loading, turn in zip(loadings, turns, strict=True)]


def filled(series: Series, loadings: Loadings) -> tuple[Series, list[Tensor]]:
    """With the fit in each gap. Also (d_k, 1): the share of each row's evidence that is seen."""

    def fill(block: Block) -> Tensor:
        centred = block.centred()
        return centred.where(~centred.isnan(), fitted(centred, loadings))

    def evidence(block: Block) -> list[Tensor]:
        squares = fitted(block.centred(), loadings).square()
        return [squares.where(~block.x.isnan(), 0).sum((0, 1)), squares.sum((0, 1))]

    observed, whole = series.total(evidence, longest=series.slab_length())
    shares = [sum_by_row(observed, k) / sum_by_row(whole, k) for k in series.modes]
    return series.map(fill), [share[:, None] for share in shares]
