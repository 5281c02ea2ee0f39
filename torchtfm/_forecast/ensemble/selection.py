"""Validates the candidates, keeps those that did well, and fits them on the whole history."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._base.progress import Progress
from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble import validation
from torchtfm._forecast.ensemble.candidates import CANDIDATES, Candidate
from torchtfm._forecast.ensemble.combination import Combination
from torchtfm._forecast.ensemble.training import EnsembleConfig, Training
from torchtfm._forecast.history import History, each_without
from torchtfm._timeseries.box_cox import BoxCox


class Fitted(NamedTuple):
    combination: Combination
    split: validation.ValidationSplit
    errors: Tensor  # The combination's, in the validation.
    shortlist: list[Candidate]  # Its own, and the first of all, which suits any data.


def fit_combination(
    history: History,
    tested: History,
    config: EnsembleConfig,
    tried: list[Candidate] | None,
    is_lumpy: Tensor,
    is_sample: bool,
    bar: Progress,
) -> Fitted:
    """The candidates, by default all, are validated on `tested`. A sample keeps only a few."""
    values, (lowest, highest) = history.values, history.extremes()
    is_constant, has_negatives = highest <= lowest, (lowest < 0) | (tested.extremes()[0] < 0)
    is_signed = has_negatives.sum() > tuning.MOST_SIGNED * (lowest <= highest).sum()
    is_signed, are_all_lumpy = torch.stack([is_signed, (is_lumpy | is_constant).all()]).tolist()
    is_floored = (history.is_whole() & (lowest >= 0)) | (~has_negatives & (not is_signed))
    history, tested = each_without(is_constant, history, tested)
    split = validation.ValidationSplit.of(history, config)
    candidates = [
        c for c in tried or CANDIDATES if c.suits(config, history.length - split.count, is_signed)
    ]
    if are_all_lumpy:
        candidates = [c for c in candidates if c.power]
    powers = dict.fromkeys(candidate.power for candidate in candidates)
    box_cox = {power: BoxCox.fit(values, power, config.dims, config.seasons) for power in powers}

    training, errors = Training(tested, history.length - split.count, config, box_cox), []
    for candidate in candidates:
        errors.append(validation.validation_errors(candidate, training, split))
        bar.advance(1)
    # The mean of a logarithm's inverse rests on its tail, which for a lumpy series is all there is.
    by_power = {1: torch.ones_like(is_lumpy), 0.5: ~has_negatives, 0: ~has_negatives & ~is_lumpy}
    suits = torch.cat([by_power[candidate.power].T for candidate in candidates])
    by_series = validation.relative_losses(errors, values, suits)
    losses = by_series.sum(1)
    weights = validation.combination_weights(losses, split).float().to(values.device)
    weights = _shortened(weights) if is_sample else weights
    kept, covariance_index = _kept(candidates, losses, weights)
    weights, suits, by_series = (v[sent(kept, v)] for v in (weights, suits, by_series))
    tilts = validation.series_tilts(by_series, split).to(values.device) * suits
    combined = torch.zeros_like(errors[0])
    for index, shares in zip(
        kept, validation.series_shares(weights, tilts[..., None]), strict=True
    ):
        combined.addcmul_(errors[index], shares[..., None])
    del errors

    training, members = Training(history, history.length, config, box_cox), []
    for index in kept:
        members.append(candidates[index].fit(training))
        bar.advance(1)
    terms = tuple(map(training.terms, dict.fromkeys([1, *(candidates[i].power for i in kept)])))
    parts = split.steps, weights, covariance_index, is_constant, is_floored, tilts
    shortlist = [candidates[index] for index in sorted({0, *kept})]
    return Fitted(Combination(terms, tuple(members), *parts), split, combined, shortlist)


def _kept(candidates: list[Candidate], losses: Tensor, weights: Tensor) -> tuple[list[int], int]:
    """Those with a weight, the best untransformed one, and the best with a basis; and its place."""
    order = (losses + 1e-30).log().sum(1).argsort(stable=True)
    ranking, has_weight = torch.stack([order.to(weights.device), weights.any(1)]).tolist()
    linear = next(index for index in ranking if candidates[index].power == 1)
    joint = next(index for index in ranking if candidates[index].basis != "series")
    kept = sorted({*itertools.compress(itertools.count(), has_weight), linear, joint})
    return kept, kept.index(joint)


def _shortened(weights: Tensor) -> Tensor:
    """Without all but the heaviest few, and the heaviest at each step."""
    sizes = weights.square().sum(1, True)
    is_heavy = (sizes > sizes.T).sum(0) < tuning.SHORTLIST
    kept = weights * (is_heavy[:, None] | (weights == weights.amax(0)))
    return kept / kept.sum(0)
