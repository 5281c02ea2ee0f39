"""Fills gaps with a blend of Gaussian fields and simple methods, weighed on held-out cells."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._base.progress import Progress
from torchtfm._impute.baselines import SimpleFills
from torchtfm._impute.foldings import View, views_of
from torchtfm._impute.gap_kinds import BLACKOUT, KINDS, LONG, by_kind, gap_kinds
from torchtfm._impute.holdout import Holdout
from torchtfm._impute.masked_panel import Gappy
from torchtfm._impute.stacking import Floats
from torchtfm._impute.stochastic_em import Chain
from torchtfm._series.draws import Draws
from torchtfm._timeseries.seasonality.means import interpolated, seasonal_profile

_MOST_TRIAL_ROUNDS = 8, 4  # For a panel of up to `_LARGE_PANEL` cells, and for a larger one.
_LARGE_PANEL = 100_000
_LEAST_GAIN = 0.015
_HOPE = 3  # A view goes on while this many more such gains would bring it near the best one.
_BEST_CASE = 0.7  # No view is expected to cut its error to less than this share.
_LEAST_WEIGHT = 0.2  # A view that no kind of gap wants this much is not finished.
_MOST_FINAL_ROUNDS = 12
# The share of the held-out error that more rounds may still be worth: where few gaps are long, and
# where most are. Long gaps creep towards their answer in small steps.
_SETTLED = 0.012, 0.003
_SMALL_PANEL = 15_000
_SMALL_PANEL_FILLERS = 3


def fillers(panel: Gappy, draws: Draws, progress: Progress) -> list[Filler]:
    """A small panel has few cells to hold out, so it is filled several times, to be averaged."""
    count = _SMALL_PANEL_FILLERS if panel.z.numel() < _SMALL_PANEL else 1
    return [Filler(panel, draws.stream(f"filler {index}"), progress) for index in range(count)]


class Filler:
    """Each view is tried without the held-out cells, and then finished with them."""

    def __init__(self, panel: Gappy, rng: np.random.Generator, progress: Progress) -> None:
        self._panel, self._rng, self._progress = panel, rng, progress
        self.held = Holdout(panel, rng)
        self._simple = SimpleFills(panel, self.held)
        self._errors = [self.held.error(fill) for fill in self._simple.given(self.held.kept)]
        self._n_simple = len(self._errors)
        self._least_losses: Floats | float = math.inf

    def fill(self, on_best: Callable[[Chain], object] = lambda _: None) -> Tensor:
        """(series, T), in linear units. `on_best` gets each chain that beats those before it."""
        z, seen, views = self._panel.z, self._panel.seen, views_of(self._panel)
        fills = [fill for view in views if (fill := self._fill_by(view, on_best)) is not None]
        weights = sent(self._weights(self._errors).T, z)
        blend, kinds = torch.zeros_like(z), gap_kinds(seen)
        every_fill = itertools.chain(self._simple.given(seen), fills)
        for weight, fill in zip(weights, every_fill, strict=True):
            blend.addcmul_(fill, by_kind(kinds, weight))
        return blend.mul_(self._panel.is_placed())

    def held_out_error(self) -> Floats:
        """That of the blend, once `fill` has run."""
        weights = self._weights(self._errors)[self.held.kinds]
        error: Floats = (weights.T * self._errors).sum(0)
        return error

    def _fill_by(self, view: View, on_best: Callable[[Chain], object]) -> Tensor | None:
        chain = Chain(view, *self._start(), self._rng)
        chain.observe(self._panel.z, self.held.kept)
        error = self._try(chain)
        rivals = self._errors[self._n_simple :]
        if rivals and self._weights([*self._errors, error])[:, -1].max() < _LEAST_WEIGHT:
            return None
        if all(error @ error < rival @ rival for rival in rivals):
            on_best(chain)
        self._errors.append(error)
        self._least_losses = np.minimum(self._least_losses, self.held.losses(error))
        return self._finish(chain, float(error @ error) / max(len(error), 1))

    def _start(self) -> tuple[Tensor, Tensor]:
        """A first fill, with as much of the lines as held-out cells bear out, and its seasons."""
        z, held = self._panel.z, self.held
        profile = seasonal_profile(z, held.kept, self._panel.seasons)
        lines = interpolated(z - profile, held.kept)
        guess, truth = held.values(lines), held.values(z) - held.values(profile)
        products, squares = (np.bincount(held.kinds, guess * v, len(KINDS)) for v in (truth, guess))
        shares = sent(np.clip((products + 1e-9) / (squares + 2e-9), 0, 1), z)
        lines.mul_(by_kind(gap_kinds(held.kept), shares)).add_(profile)
        return torch.where(held.kept, z, lines, out=lines), profile

    def _try(self, chain: Chain) -> Floats:
        """Goes on while some kind of gap gains, and gives the held-out error."""
        chain.warm_up()
        errors: list[Floats] = []
        last: Floats | float = math.inf
        for _ in range(_MOST_TRIAL_ROUNDS[self._panel.z.numel() > _LARGE_PANEL]):
            errors.append(self.held.error(self._round(chain)))
            losses = self.held.losses(errors[-1])
            is_gaining = losses < (1 - _LEAST_GAIN) * last
            outlook = np.maximum(losses - _HOPE * (last - losses), _BEST_CASE * losses)
            has_hope = outlook < 1.1 * self._least_losses
            if not (is_gaining & has_hope).any():
                break
            last = losses
        error: Floats = np.mean(errors[len(errors) // 2 :], 0)
        return error

    def _finish(self, chain: Chain, loss: float) -> Tensor:
        """Averages rounds on all the cells seen, later ones counting more, until that settles."""
        z, seen = self._panel[:2]
        chain.observe(z, seen)
        average, n_gaps = torch.zeros_like(z), (~seen).count_nonzero()
        long_share = float((gap_kinds(seen) == LONG).count_nonzero() / n_gaps)
        enough = loss * np.interp(long_share, (0.25, 0.75), _SETTLED)
        for count in range(1, _MOST_FINAL_ROUNDS + 1):
            step = self._round(chain).sub_(average).mul_(2 / (count + 1))
            average += step
            moved = step.masked_fill_(seen, 0).square_().sum() / n_gaps
            del step
            if count > 1 and count * float(moved) <= enough:
                break
        return average

    def _round(self, chain: Chain) -> Tensor:
        fill = self._panel.units.linear(chain.advance(), chain.variance())
        self._progress.advance(1)
        return fill

    def _weights(self, errors: list[Floats]) -> Floats:
        is_field = np.arange(len(errors)) >= self._n_simple
        priors = np.tile(is_field / is_field.sum(), (len(KINDS), 1))
        # With no other series to go by, a field starts level with the last simple fill.
        priors[BLACKOUT] /= 2
        priors[BLACKOUT, self._n_simple - 1] = 0.5
        return self.held.weights(errors, priors)
