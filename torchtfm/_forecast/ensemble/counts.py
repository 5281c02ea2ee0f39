"""The distribution of lumpy series around their forecasts, as wide as the validation shows."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble.validation import ValidationSplit
from torchtfm._timeseries.lumpy import Lumps, log_likelihood

_MOST_CELLS = 4096  # At each step, which settle one parameter well enough.


class LumpyErrors(NamedTuple):
    lumps: Lumps
    doubt: Tensor  # At the combination's steps: the relative variance of the true mean.
    least_mean: Tensor  # (series, 1). A linear forecast can be zero, though a sale can come.


def fit_lumpy_errors(
    lumps: Lumps, values: Tensor, means: Tensor, split: ValidationSplit
) -> LumpyErrors:
    """By maximum likelihood, from the (series, steps, count) forecasts of the last values."""
    least = tuning.LEAST_MEAN_SHARE * values.nanmean(1, True).nan_to_num(0) * lumps.is_lumpy
    truth = values[:, -split.count :].float()
    shares, doubts = sent(tuning.EXCESS_SHARES, truth), sent(tuning.DOUBTS, truth)
    fits = []
    for mean, scored in zip(means.unbind(1), split.scored.unbind(1), strict=True):
        cells = (scored & lumps.is_lumpy & lumps.is_small_count & ~truth.isnan()).nonzero()
        series, times = cells[:: len(cells) // _MOST_CELLS + 1].T
        mean = mean[series, times].maximum(least[series, 0]).float().clamp_min(1e-6)
        odds = shares[:, None, None] * lumps.excess[series, 0] + doubts[:, None] * mean + 1e-2
        fits.append(log_likelihood(truth[series, times], mean, odds).sum(2))
    by_step = torch.stack(fits)
    share = by_step.logsumexp(2).sum(0).softmax(0)
    doubt = (by_step.softmax(2) @ doubts) @ share
    margin = 1 + tuning.EXCESS_DOUBT / ((values > 0).sum(1, True) + tuning.EXCESS_DOUBT)
    lumps = lumps._replace(excess=lumps.excess * (shares @ share) * margin)
    return LumpyErrors(lumps, doubt.cummax(0)[0], least)
