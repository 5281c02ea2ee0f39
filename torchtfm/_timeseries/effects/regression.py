"""A whitened, robust regression of a panel on some terms, with its cross-validation."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._timeseries.effects import tuning
from torchtfm._timeseries.effects.design import Design, Term, applied
from torchtfm._timeseries.effects.multilevel import levels_of, multilevel_slopes, pooled
from torchtfm._timeseries.effects.whitening import Whitening
from torchtfm._timeseries.seasonality.means import seasonal_component
from torchtfm._timeseries.smoothing import interpolated, moving_average

_BLOCK_NUMBERS = 1 << 20
_MOST_SUMS = 1 << 20
_BACKFITS = 2  # Sweeps over the batches of terms, on a panel that is too wide for all at once.


class Verdict(NamedTuple):
    """What a term's forecasts of held-out times were worth."""

    evidence: float  # Their product with what there was to explain, in standard errors.
    share: float  # How much of them was borne out, from 0 to 1.


class Regression:
    """One step of iteratively reweighted least squares, from the `effect` found so far."""

    def __init__(
        self, design: Design, rest: Tensor, effect: Tensor | float, seasons: tuple[int, ...]
    ) -> None:
        """`rest` is what that effect leaves: (series, T), with NaN in the gaps."""
        observed, length = ~rest.isnan(), rest.shape[1]
        rest = (rest - rest.nanmean(1, True)).nan_to_num_(0)
        seasonal = seasonal_component(rest, observed, seasons)
        if not observed.all():
            rest = interpolated(rest - seasonal, observed) + seasonal
        self.whitening = Whitening.fit(rest, seasonal, observed, seasons)
        self.errors, self.target = self.whitening(rest), self.whitening(rest + effect)
        self._design, self._columns = design, dict[Term, Tensor]()
        self.roots = _root_weights(self.errors, observed & (observed.cumsum(1) > 1))
        size = length // tuning.FOLDS
        edges = [0, *range(length - (tuning.FOLDS - 1) * size, length + 1, size)]
        self._folds = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self._levels = levels_of(design.dims)
        weighted = (self.errors * self.roots.square()).view(*design.dims, length)
        sums = torch.stack([pooled(weighted, modes).square().sum() for modes in self._levels])
        self._comovement = (sums / (sums[-1] + 1e-20)).clamp_min(1)

    def score(self, term: Term, target: Tensor) -> float:
        """Rao's (1948) test of each column alone, at its best level, in standard errors.

        It costs little beside a fit, and a term that fails it would not be borne out either.
        """
        columns, shape = self.columns(term), (*self._design.dims, -1)
        weights = self.roots.square().view(shape)
        crosses = torch.einsum("...jt,...t->...j", columns, weights * target.view(shape))
        sizes = torch.einsum("...jt,...t->...j", columns.square(), weights)
        scores = []
        for modes, inflation in zip(self._levels, self._inflation(columns), strict=True):
            size = pooled(sizes, modes)
            squares, count = pooled(crosses, modes).square() / (size + 1e-20), (size > 0).sum()
            scores.append(((squares / inflation).sum() - count) / (2 * count + 1e-9).sqrt())
        return float(torch.stack(scores).max())

    def fit(self, terms: Sequence[Term], target: Tensor) -> list[Tensor]:
        """For each term, (folds + 1, d_1, ..., d_K, columns): without each fold, then with all."""
        batches = self._batches(terms)
        if len(batches) == 1:
            return self._fit_jointly(terms, target)
        rest, slopes = target.clone(), dict[Term, Tensor]()
        for batch in batches * _BACKFITS:
            for term in filter(slopes.__contains__, batch):
                rest += self.held_out(term, slopes[term])
            for term, found in zip(batch, self._fit_jointly(batch, rest), strict=True):
                slopes[term] = found
                rest -= self.held_out(term, found)
        return [slopes[term] for term in terms]

    def _batches(self, terms: Sequence[Term]) -> list[list[Term]]:
        """Each series has its own sums of products, which must not outgrow the data by much."""
        count, length = self.errors.shape
        most, batches, width = (
            math.sqrt(max(length, _MOST_SUMS / count)),
            list[list[Term]](),
            math.inf,
        )
        for term in sorted(terms, key=lambda term: term.source):
            width += (own := self.columns(term).shape[-2])
            if width > most:
                batches.append([])
                width = own
            batches[-1].append(term)
        return batches

    def _fit_jointly(self, terms: Sequence[Term], target: Tensor) -> list[Tensor]:
        columns = [self.columns(term) for term in terms]
        widths, dims = [part.shape[-2] for part in columns], self._design.dims
        sums = torch.stack([self._products(columns, target, fold) for fold in self._folds])
        total = sums.sum(0, True)
        sums = torch.cat([total - sums, total]).unflatten(1, dims)
        together = torch.block_diag(*(target.new_ones(width, width) for width in widths))
        inflation = torch.cat([self._inflation(part) for part in columns], 1)
        slopes = multilevel_slopes(sums[..., :-1, :-1], sums[..., :-1, -1:], inflation, together)
        return list(slopes.split(widths, -1))

    def held_out(self, term: Term, slopes: Tensor) -> Tensor:
        """(series, T): the term's whitened effect in each fold, by the slopes of the others."""
        columns = self.columns(term)
        parts = [applied(slopes[k], columns[..., fold]) for k, fold in enumerate(self._folds)]
        return torch.cat(parts, 1)

    def verdict(self, term: Term, slopes: Tensor, others_leave: Tensor) -> Verdict:
        forecasts, rest = self.held_out(term, slopes) * self.roots, others_leave * self.roots
        energy, discount = forecasts.square().sum(), 1.0
        if term.kind in ("value", "equals") and not term.period:
            # One that moved in a single fold cannot be held out, so its fit is judged, sternly.
            fitted = applied(slopes[-1], self.columns(term)) * self.roots
            if energy < tuning.UNTESTED_SHARE * fitted.square().sum():
                forecasts, energy, discount = (
                    fitted,
                    fitted.square().sum(),
                    tuning.UNTESTED_DISCOUNT,
                )
        product = (forecasts * rest).sum()
        share = (product / (energy + 1e-30)).clamp(0, 1)
        variance = _chance_variance(forecasts, rest - share * forecasts)
        evidence, share = torch.stack([product / (variance.sqrt() + 1e-30), share]).tolist()
        return Verdict(evidence * discount, share)

    def columns(self, term: Term) -> Tensor:
        if term not in self._columns:
            self._columns[term] = self.whitening(self._design.columns(term))
        return self._columns[term]

    def forget(self, term: Term) -> None:
        self._columns.pop(term, None)

    def _products(self, columns: list[Tensor], target: Tensor, fold: slice) -> Tensor:
        """(series, J + 1, J + 1), through blocks of series, so that nothing is expanded whole."""
        dims, roots = self._design.dims, self.roots[:, None, fold]
        parts = [part[..., fold] for part in (*columns, target.view(*dims, 1, -1))]
        rows = [_rows(part, dims) for part in parts]
        width = sum(part.shape[-2] for part in parts)
        step, sums = max(_BLOCK_NUMBERS // (width * roots.shape[-1]), 1), []
        for first in range(0, len(roots), step):
            some = slice(first, first + step)
            pairs = zip(parts, rows, strict=True)
            block = torch.cat([part.flatten(0, -3)[own[some]] for part, own in pairs], 1)
            sums.append(block.mul_(roots[some]) @ block.mT)
        return torch.cat(sums)

    def _inflation(self, columns: Tensor) -> Tensor:
        """(levels, J). Series that err together inflate a sum as far as they share the column."""
        size = columns.square().flatten(0, -3).mean((0, 2)) + 1e-20
        means = (columns.mean(modes, True) if modes else columns for modes in self._levels)
        shared = torch.stack([mean.square().flatten(0, -3).mean((0, 2)) for mean in means])
        return 1 + (self._comovement[:, None] - 1) * shared / size


def _rows(columns: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Which row of the columns each series reads."""
    shape = columns.shape[:-2]
    return torch.arange(math.prod(shape), device=columns.device).view(shape).expand(dims).flatten()


def _root_weights(errors: Tensor, usable: Tensor) -> Tensor:
    """The square roots of Huber's (1964) weights over the variances, which may change slowly."""
    sizes, length = errors.abs() * usable, errors.shape[1]
    scale = 1.25 * sizes.sum(1, True) / usable.sum(1, True).clamp_min(1)
    width = min(max(length // 16, tuning.LEAST_VOLATILITY_WINDOW), length)
    scale = (scale + moving_average((1.25 * sizes).where(usable, scale), width)) / 2
    scale = scale.maximum(tuning.LEAST_NOISE * scale.mean()).clamp_min(1e-6)
    robustness = (tuning.HUBER * scale / sizes.clamp_min(1e-20)).clamp_max_(1)
    age = torch.arange(length, 0, -1, device=errors.device).float()
    recency = 0.5 ** (age / tuning.half_life(length))
    return (robustness * recency).sqrt_().div_(scale).mul_(usable & (sizes.amax(1, True) > 0))


def _chance_variance(forecasts: Tensor, errors: Tensor) -> Tensor:
    """Of their product's sum if they were unrelated: by cells, or over all shifts in time if more.

    Shifts keep whatever the errors have in common across series and times.
    """
    length = errors.shape[1]
    spectrum = (torch.fft.rfft(forecasts) * torch.fft.rfft(errors).conj()).sum(0)
    by_shifts: Tensor = torch.fft.irfft(spectrum, length).square().mean()
    counts = (errors != 0).sum(1).clamp_min(1)
    return by_shifts.maximum((forecasts.square().sum(1) * errors.square().sum(1) / counts).sum())
