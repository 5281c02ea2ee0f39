"""Fills gaps by stacking Gaussian processes and baselines, with weights from held-out cells."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._base.progress import Progress
from torchtfm._impute import tuning
from torchtfm._impute.baselines import BaselineFills
from torchtfm._impute.foldings import Folding, foldings_of
from torchtfm._impute.gap_kinds import BLACKOUT, KINDS, LONG, by_kind, gap_kinds
from torchtfm._impute.holdout import Holdout
from torchtfm._impute.masked_panel import MaskedPanel
from torchtfm._impute.stacking import Floats
from torchtfm._impute.stochastic_em import StochasticEM
from torchtfm._series.draws import Draws
from torchtfm._timeseries.seasonality.means import seasonal_component
from torchtfm._timeseries.smoothing import interpolated


def fillers(
    panel: MaskedPanel, draws: Draws, progress: Progress, needless: Collection[Folding], tile: str
) -> list[Filler]:
    """A small panel has few cells to hold out, so it is filled several times, to be averaged."""
    count = tuning.SMALL_PANEL_FILLERS if panel.z.numel() < tuning.SMALL_PANEL else 1
    foldings = foldings_of(panel)
    foldings = [one for one in foldings if one.kind not in needless] or foldings
    streams = (draws.stream(f"filler {index}{tile}") for index in range(count))
    return [Filler(panel, foldings, rng, progress) for rng in streams]


class Filler:
    """Each folding is tried without the held-out cells, and then finished with them."""

    def __init__(
        self,
        panel: MaskedPanel,
        foldings: list[Folding],
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        self._panel, self._foldings, self._rng, self._progress = panel, foldings, rng, progress
        self._kinds = gap_kinds(panel.observed)
        self._finished: list[Folding] = []
        self.held = Holdout(panel, rng)
        self._baselines = BaselineFills(panel, self.held)
        self._errors = list(self.held.errors(self._baselines.given(self.held.kept)))
        self._n_baselines = len(self._errors)
        self._least_losses: Floats | float = math.inf

    def fill(self, on_best: Callable[[StochasticEM], object] = lambda _: None) -> Tensor:
        """(series, T), in linear units. `on_best` gets each EM run that beats those before it."""
        z, observed, foldings = self._panel.z, self._panel.observed, self._foldings
        fills = [fill for one in foldings if (fill := self._fill_by(one, on_best)) is not None]
        weights = sent(self._weights(self._errors).T, z)
        blend, kinds = torch.zeros_like(z), self._kinds
        every_fill = itertools.chain(self._baselines.given(observed), fills)
        for weight, fill in zip(weights, every_fill, strict=True):
            blend.addcmul_(fill, by_kind(kinds, weight))
        return blend.mul_(self._panel.is_placed())

    def held_out_error(self) -> Floats:
        """That of the blend, once `fill` has run."""
        return self._blended(self._errors)

    def needless(self) -> set[Folding]:
        """The kinds of folding that the blend would hardly miss, once `fill` has run."""
        baselines = self._errors[: self._n_baselines]
        kept = dict(zip(self._finished, self._errors[self._n_baselines :], strict=True))
        allowed = (1 + tuning.LEAST_FOLDING_GAIN) * np.square(self.held_out_error()).sum()
        for folding in sorted(kept, key=lambda one: -np.square(kept[one]).sum())[:-1]:
            others = [error for one, error in kept.items() if one != folding]
            if np.square(self._blended([*baselines, *others])).sum() <= allowed:
                del kept[folding]
        return {one.kind for one in self._foldings if one not in kept}

    def _blended(self, errors: list[Floats]) -> Floats:
        error: Floats = (self._weights(errors)[self.held.kinds].T * errors).sum(0)
        return error

    def _fill_by(
        self, folding: Folding, on_best: Callable[[StochasticEM], object]
    ) -> Tensor | None:
        em = StochasticEM(folding, *self._start(), self._rng)
        em.observe(self._panel.z, self.held.kept)
        error = self._try(em)
        rivals = self._errors[self._n_baselines :]
        if rivals and self._weights([*self._errors, error])[:, -1].max() < tuning.LEAST_WEIGHT:
            return None
        if all(error @ error < rival @ rival for rival in rivals):
            on_best(em)
        self._errors.append(error)
        self._finished.append(folding)
        self._least_losses = np.minimum(self._least_losses, self.held.losses(error))
        return self._finish(em, float(error @ error) / max(len(error), 1))

    def _start(self) -> tuple[Tensor, Tensor]:
        """A first fill, with as much interpolation as held-out cells bear out, and its seasons."""
        z, held = self._panel.z, self.held
        seasonal = seasonal_component(z, held.kept, self._panel.seasons)
        lines = interpolated(z - seasonal, held.kept)
        guess, truth = held.values([lines, z - seasonal])
        products, squares = (np.bincount(held.kinds, guess * v, len(KINDS)) for v in (truth, guess))
        shares = sent(np.clip((products + 1e-9) / (squares + 2e-9), 0, 1), z)
        lines.mul_(by_kind(gap_kinds(held.kept), shares)).add_(seasonal)
        return torch.where(held.kept, z, lines, out=lines), seasonal

    def _try(self, em: StochasticEM) -> Floats:
        """Goes on while some kind of gap gains, and gives the held-out error."""
        em.warm_up()
        errors: list[Floats] = []
        last: Floats | float = math.inf
        for _ in range(tuning.MOST_TRIAL_ROUNDS[self._panel.z.numel() > tuning.LARGE_PANEL]):
            errors += list(self.held.errors([self._round(em)]))
            losses = self.held.losses(errors[-1])
            is_gaining = losses < (1 - tuning.LEAST_GAIN) * last
            extrapolated = losses - tuning.EXTRAPOLATED_ROUNDS * (last - losses)
            outlook = np.maximum(extrapolated, tuning.BEST_CASE * losses)
            is_promising = outlook < 1.1 * self._least_losses
            if not (is_gaining & is_promising).any():
                break
            last = losses
        error: Floats = np.mean(errors[len(errors) // 2 :], 0)
        return error

    def _finish(self, em: StochasticEM, loss: float) -> Tensor:
        """Averages rounds on all the cells seen, later ones counting more, until that settles."""
        z, observed = self._panel[:2]
        em.observe(z, observed)
        average, n_gaps = torch.zeros_like(z), (~observed).count_nonzero()
        long_share = (self._kinds == LONG).count_nonzero() / n_gaps
        few, many = tuning.CONVERGED_SHARES
        enough = loss * (few + (many - few) * (2 * long_share - 0.5).clamp(0, 1))
        for count in range(1, tuning.MOST_FINAL_ROUNDS + 1):
            step = self._round(em).sub_(average).mul_(2 / (count + 1))
            average += step
            moved = step.masked_fill_(observed, 0).square_().sum() / n_gaps
            del step
            if count > 1 and count * moved <= enough:
                break
        return average

    def _round(self, em: StochasticEM) -> Tensor:
        fill = self._panel.box_cox.linear(em.advance(), em.variance())
        self._progress.advance(1)
        return fill

    def _weights(self, errors: list[Floats]) -> Floats:
        is_gp = np.arange(len(errors)) >= self._n_baselines
        priors = np.tile(is_gp / is_gp.sum(), (len(KINDS), 1))
        # With no other series to go by, a process starts level with the last baseline.
        priors[BLACKOUT] /= 2
        priors[BLACKOUT, self._n_baselines - 1] = 0.5
        return self.held.weights(errors, priors)
