"""The ensemble's robust filter, which scores each cell by its past and its time's other cells."""

import torch
from torch import Tensor

from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble.seasonal_ar import SeasonalAR
from torchtfm._forecast.ensemble.state import EnsembleState
from torchtfm._forecast.ensemble.validation import ValidationSplit
from torchtfm._forecast.error_quantiles import scores_of
from torchtfm._forecast.history import History
from torchtfm._linalg.deterministic import (
    PER_MEAN_DEVIATION,
    PER_MEDIAN_DEVIATION,
    running_sums_,
)
from torchtfm._linalg.order import lower_median
from torchtfm._timeseries.screening.neighbours import Packed, carried_forward, median_of_three
from torchtfm._timeseries.seasonality.means import folded
from torchtfm._timeseries.smoothing import trailing_means

_LEAST_SERIES = 5  # For a median over series that one or two wild ones cannot move.


def anomaly_scores(state: EnsembleState, history: History) -> Tensor:
    """(series, T), and zero where there is nothing to go by. Each step of it is causal."""
    combination, values = state.combination, history.values
    scaling, is_apart = combination.scaling, combination.is_constant
    if history.length < 2:
        return torch.zeros_like(values)
    usual = combination.terms[0].at(history, 0, history.length)
    rest = scaling.forward(values) - usual
    level = median_of_three(carried_forward(rest), (1, 2, 3))
    jumps = (rest - level).where(~level.isnan(), 0 * rest)
    plain = _plain_scores(jumps, Packed.of(values).places > 0)
    # This guess is rough, but no one wild value can move it. So it stands in for them and for gaps.
    guess = scaling.inverse_mean(usual + level.nan_to_num(0) + _centre(jumps, is_apart))
    floors = torch.where(combination.is_floored, 0, -torch.inf).to(values)
    is_wild = ~((plain - _centre(plain, is_apart)).abs() < tuning.GROSS_SCORE)
    scores = plain
    for _ in range(2):
        cleaned = guess.where(is_wild, values).maximum(floors).masked_fill(is_apart, torch.nan)
        scores = _scores(state, history.with_values(cleaned), values)
        # The echo of a wild value is far from its forecast too, but not from the guess.
        is_wild = values.isnan() | (
            (scores.abs() > tuning.WILD_SCORE) & (scores * plain > scores.abs())
        )
    return plain.where(is_apart, scores).nan_to_num(0, None, None)


def _scores(state: EnsembleState, cleaned: History, values: Tensor) -> Tensor:
    combination, calibration = state.combination, state.calibration
    split = ValidationSplit.at(cleaned, cleaned.length - 1, (1,))
    errors = combination.rolling_errors(cleaned, split)
    scales = calibration.past_scales(combination, cleaned, (1,), errors)[:, 0]
    replaced = ((values - cleaned.values) / combination.scaling.scale).float()[:, 1:]
    own = _unexplained(combination.covariance_member, (errors[:, 0] + replaced) / scales)
    own /= _local_scale(own, len(calibration.by_phase))
    return torch.constant_pad_nd(scores_of(calibration.quantiles, own), [1, 0])


def _unexplained(member: SeasonalAR, errors: Tensor) -> Tensor:
    """Each standardised error less what the others foretell, which they do only within bounds."""
    basis = member.basis
    variance = member.variance + tuning.LEAST_VARIANCE * lower_median(member.variance, 0) + 1e-12
    sizes, precisions = basis.variances(variance).sqrt(), basis.variances(1 / variance)
    errors = errors - _centre(errors)  # A shock to all, such as a storm, is no cell's fault.
    room = tuning.TAME_SCORE * _turbulence(errors)
    tame = errors.clamp(-room, room).nan_to_num_(0)
    weighted = basis.out_of(basis.into(tame * sizes) / variance) / precisions
    own = (weighted + (errors - tame) * sizes) * precisions.sqrt()
    # On a day when all series scatter, as a holiday, one that does so is no surprise.
    return own / _turbulence(own)


def _local_scale(errors: Tensor, period: int) -> Tensor:
    """A heterogeneous autoregression of the errors' sizes, fitted to all series up to each time.

    Its regressors are a series' mean sizes just before, and at this phase of the last cycles.
    """
    length = errors.shape[1]
    excess = (errors.abs() * PER_MEAN_DEVIATION).nan_to_num_(1).clamp_max_(tuning.TAME_SCORE) - 1
    earlier = torch.constant_pad_nd(excess, [1, -1])
    columns = [trailing_means(earlier, window) for window in tuning.SCORE_WINDOWS]
    if 1 < period < length:
        cycles = folded(torch.constant_pad_nd(excess, [period, -period]), period).mT
        columns.append(trailing_means(cycles, tuning.SCORE_CYCLES).mT.flatten(1)[:, :length])
    by_time = torch.stack([*columns, excess]).permute(2, 0, 1).contiguous()
    products = torch.constant_pad_nd((by_time @ by_time.mT).movedim(0, -1), [1, -1])
    sums = running_sums_(products.contiguous()).movedim(-1, 0)
    ridge = tuning.SCORE_RIDGE * torch.eye(len(columns), device=errors.device)
    slopes = torch.linalg.solve_ex(sums[:, :-1, :-1] + ridge, sums[:, :-1, -1:])[0]
    scales: Tensor = 1 + (slopes.mT @ by_time[:, :-1])[:, 0].T
    return scales.clamp_min_(tuning.LEAST_LOCAL_SCALE)


def _plain_scores(jumps: Tensor, has_moved: Tensor) -> Tensor:
    """In units of the typical jump so far, which a mean of roots measures robustly.

    Once a series has moved, the stillness before that says nothing, as after a launch.
    """
    jumps = jumps * has_moved
    roots, is_seen = jumps.abs().sqrt().nan_to_num_(0), ~jumps.isnan()
    sums, moving, seen = (
        torch.constant_pad_nd(running_sums_(v.to(roots)), [1, -1])
        for v in (roots, is_seen & has_moved, is_seen)
    )
    counts = moving.where(moving > 0, seen)
    typical = (sums / counts).square() * PER_MEDIAN_DEVIATION
    return (jumps / typical.clamp_min(1e-3)).where(counts >= tuning.LEAST_JUMPS, 0 * jumps)


def _centre(rows: Tensor, is_apart: Tensor | None = None) -> Tensor:
    rows = rows if is_apart is None else rows.masked_fill(is_apart, torch.nan)
    return lower_median(rows, 0).nan_to_num_(0) * ((~rows.isnan()).sum(0) >= _LEAST_SERIES)


def _turbulence(rows: Tensor) -> Tensor:
    return (_centre(rows.abs()) * PER_MEDIAN_DEVIATION).clamp_min(1)
