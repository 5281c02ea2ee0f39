"""Runs each method from each origin of a backtest."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.progress import Progress
from torchtfm._base.warning import DataWarning, OutlierWarning, silenced
from torchtfm._evaluation.baselines import Baseline, baselines
from torchtfm._forecast.forecaster import Forecaster
from torchtfm._forecast.history import History, as_series
from torchtfm._forecast.outside import Outside
from torchtfm._forecast.quantile_loss import DECILES


class Forecasts(NamedTuple):
    """One method's, for all the scored times."""

    means: Tensor  # (n_scored, d_1, ..., d_K)
    deciles: Tensor  # With an axis of nine in front.


class Ours(NamedTuple):
    forecasts: Forecasts
    is_covered: Tensor
    seasons: tuple[int, ...]  # Of the first fit.


class RollingOrigin(NamedTuple):
    history: History
    windows: Sequence[range]  # The origins that each fit serves. Their step is the horizon.

    def ours(
        self, forecaster: Forecaster, level: float, bar: Progress, progress: bool | None
    ) -> Ours:
        means, quantiles, seasons = [], [], []
        levels = (*DECILES, (1 - level) / 2, 1 - (1 - level) / 2)
        for origins in self.windows:
            # The last fit sees all the flaws that the others do.
            with silenced() if origins is self.windows[-1] else silenced(DataWarning):
                fitted = forecaster.refit(self.history.first(origins.start), progress)
            seasons.append(fitted.periods)
            for past, count in self._blocks(origins):
                with silenced(OutlierWarning):
                    prediction = fitted.predict(past, count)
                means.append(prediction.mean)
                quantiles.append(prediction.quantile(levels))
                bar.advance(1)
        found, truth = torch.cat(quantiles, 1), self.history.x[self.windows[0].start :]
        is_covered = (found[-2] <= truth) & (truth <= found[-1])
        return Ours(Forecasts(torch.cat(means), found[:-2].clone()), is_covered, seasons[0])

    def rivals(self, rivals: Mapping[str, Outside], bar: Progress) -> dict[str, Forecasts]:
        """A rival gives no mean, so the mean of its deciles stands for it."""
        found: dict[str, list[Tensor]] = {name: [] for name in rivals}
        for past, count in (block for origins in self.windows for block in self._blocks(origins)):
            for name, rival in rivals.items():
                found[name].append(rival.deciles(past, count))
                bar.advance(1)
        joined = {name: torch.cat(blocks, 1) for name, blocks in found.items()}
        return {name: Forecasts(q[4] + (q - q[4]).mean(0), q) for name, q in joined.items()}

    def baselines(self, seasons: tuple[int, ...], truth: Tensor) -> Iterator[tuple[str, Forecasts]]:
        """Of those that share a name, the one with the least squared error."""
        rolling = self._replace(history=self.history.with_values(self.history.values.contiguous()))
        best: dict[str, tuple[float, list[Baseline], Tensor]] = {}
        for baseline in baselines(seasons):
            fits = [baseline.refit(rolling.history.first(o.start)) for o in self.windows]
            means = torch.cat(list(map(rolling._means, fits, self.windows)))
            error = float(((means - truth) / truth.nan_to_num(0).abs().max()).square().nansum())
            if baseline.name not in best or error < best[baseline.name][0]:
                best[baseline.name] = error, fits, means
        for name, (_, fits, means) in best.items():
            bands = torch.cat(list(map(rolling._bands, fits, self.windows)), 1)
            yield name, Forecasts(means, means + bands)

    def _blocks(self, origins: range) -> Iterator[tuple[History, int]]:
        for origin in origins:
            yield self.history.first(origin), min(origins.step, origins.stop - origin)

    def _means(self, fitted: Baseline, origins: range) -> Tensor:
        times = torch.arange(origins.start, origins.stop, device=self.history.values.device)
        steps = (times - origins.start) % origins.step + 1
        return as_series(fitted.forecast_at(self.history, times, steps), self.history.dims)

    def _bands(self, fitted: Baseline, origins: range) -> Tensor:
        """The deciles less the mean, which are normal, and as wide as the fit's own errors."""
        prediction = fitted.predict(self.history.first(origins.start), origins.step)
        block = (prediction.quantile(DECILES) - prediction.mean).nan_to_num_(0)
        return torch.cat([block] * len(origins), 1)[:, : origins.stop - origins.start]
