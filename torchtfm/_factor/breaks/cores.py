"""A small stand-in for the series, on which every split can be tried."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._estimation.problem import Estimate, Problem
from torchtfm._factor.breaks import tuning
from torchtfm._factor.loadings.alternating import alternate
from torchtfm._factor.loadings.statistics import Covariance
from torchtfm._factor.loadings.whitening import WhitenedCovariance, fit_whitening
from torchtfm._linalg.order import lower_median
from torchtfm._series.draws import Draws
from torchtfm._series.series import Series


class Cores(NamedTuple):
    """Each is (T, m_1, ..., m_K): the factors of one fit to all times, at a rank that holds all."""

    plain: Tensor
    filtered: Tensor  # Along time, to take out the noise's memory.
    smear: int  # The filter's order. So many rows after any start still hold what came before.


def generous_rank(rank: tuple[int, ...], dims: tuple[int, ...]) -> tuple[int, ...]:
    sizes = (tuning.SPANS_HELD * count + tuning.SPARE_DIRECTIONS for count in rank)
    return tuple(map(min, sizes, dims))


def cores_of(series: Series, rank: tuple[int, ...], draws: Draws) -> Cores:
    """The fit is that of `whitened`: the slow directions of noise with memory look like change."""
    sizes = generous_rank(rank, series.dims)
    start = Estimate.of(Covariance().unprojected(series), sizes).loadings
    whitening = fit_whitening(series, [a[..., :r] for a, r in zip(start, rank, strict=True)])
    scales = [scale.clamp_min(tuning.LEAST_ROW_SCALE) for scale in whitening.scales]
    whitening = whitening._replace(scales=scales)
    statistic = WhitenedCovariance(whitening)
    problem = Problem(series, sizes, draws, whitening.scaled(start))
    loadings = alternate(problem, statistic, tuning.CORE_FIT).loadings
    weights = [a / scale for a, scale in zip(loadings, whitening.scales, strict=True)]
    plain = series.gathered(lambda block: block.factors(weights), series.slab_length())[0]
    filtered = statistic.filter(plain.reshape(1, 1, len(plain), -1)).view(-1, *sizes)
    filtered = torch.cat([torch.zeros_like(plain[: statistic.history]), filtered])
    return Cores(_capped(plain), _capped(filtered), statistic.history)


def _capped(rows: Tensor) -> Tensor:
    """No row is longer than 1, which the median one becomes. So a loud stretch counts no more."""
    lengths = torch.sqrt(rows.flatten(1).square().sum(1))
    usual = lower_median(lengths.where(lengths > 0, torch.nan), 0)
    return rows / lengths.maximum(usual).view(-1, *[1] * (rows.ndim - 1))
