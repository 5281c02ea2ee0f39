"""Validates the candidates, keeps those that did well, and fits them on the whole history."""

import torch
from torch import Tensor

from torchtfm._base.progress import Progress
from torchtfm._forecast.ensemble import validation
from torchtfm._forecast.ensemble.candidates import CANDIDATES, Candidate
from torchtfm._forecast.ensemble.combination import Combination
from torchtfm._forecast.ensemble.training import EnsembleConfig, Training
from torchtfm._forecast.history import History
from torchtfm._timeseries.box_cox import BoxCox


def fit_combination(
    history: History, tested: History, config: EnsembleConfig, bar: Progress
) -> tuple[Combination, validation.ValidationSplit, Tensor]:
    """The candidates are validated on `tested`. Also gives the combination's errors there."""
    values, (lowest, highest) = history.values, history.extremes()
    is_constant, is_signed = (
        highest <= lowest,
        bool(((lowest < 0) | (tested.extremes()[0] < 0)).any()),
    )
    is_floored = (history.is_whole() & (lowest >= 0)) | (not is_signed)
    history, tested = history.without(is_constant), tested.without(is_constant)
    split = validation.ValidationSplit.of(history, config)
    candidates = [c for c in CANDIDATES if c.suits(config, history.length - split.count, is_signed)]
    powers = dict.fromkeys(candidate.power for candidate in candidates)
    box_cox = {power: BoxCox.fit(values, power, config.dims, config.seasons) for power in powers}

    training, errors = Training(tested, history.length - split.count, config, box_cox), []
    for candidate in candidates:
        errors.append(validation.validation_errors(candidate, training, split))
        bar.advance(1)
    losses = validation.pooled_losses(errors, values)
    weights = validation.combination_weights(losses, split).float().to(values.device)
    kept, covariance_index = _kept(candidates, losses, weights)
    combined = torch.zeros_like(errors[0])
    for index in kept:
        combined.addcmul_(errors[index], weights[index, :, None])
    del errors

    training, members = Training(history, history.length, config, box_cox), []
    for index in kept:
        members.append(candidates[index].fit(training))
        bar.advance(1)
    terms = tuple(map(training.terms, dict.fromkeys([1, *(candidates[i].power for i in kept)])))
    combination = Combination(
        terms, tuple(members), split.steps, weights[kept], covariance_index, is_constant, is_floored
    )
    return combination, split, combined


def _kept(candidates: list[Candidate], losses: Tensor, weights: Tensor) -> tuple[list[int], int]:
    """Those with a weight, the best untransformed one, and the best with a basis; and its place."""
    ranking: list[int] = (losses + 1e-30).log().sum(1).argsort(stable=True).tolist()
    linear = next(index for index in ranking if candidates[index].power == 1)
    joint = next(index for index in ranking if candidates[index].basis != "series")
    kept = sorted({*weights.any(1).nonzero()[:, 0].tolist(), linear, joint})
    return kept, kept.index(joint)
