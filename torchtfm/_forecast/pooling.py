"""Weighs outside members against our own forecaster."""

import dataclasses
from collections.abc import Mapping

import torch
from torch import Tensor

from torchtfm._base.context import computing_on
from torchtfm._base.devices import widened
from torchtfm._base.warning import TorchtfmWarning, silenced
from torchtfm._calendar.clock import lending
from torchtfm._forecast import tuning
from torchtfm._forecast.forecaster import Forecaster, Request
from torchtfm._forecast.history import History
from torchtfm._forecast.inputs import LEAST_LENGTH
from torchtfm._forecast.outside import Outside
from torchtfm._forecast.pooled_prediction import PooledPrediction, stacked_deciles
from torchtfm._forecast.prediction import OURS, Prediction
from torchtfm._forecast.quantile_loss import pinball
from torchtfm._series.source import SeriesLike, is_sharded_by_rows


@dataclasses.dataclass(frozen=True, eq=False)
class Pool(Forecaster):
    """`w_m ~ loss_m^-p`, by the pinball loss from a few late origins (Bates and Granger, 1969).

    So few errors cannot tell like members apart, and the small power p leaves those near equal
    weights (Stock and Watson, 2004). One that errs several times as much gets next to none.
    """

    own: Forecaster
    members: Mapping[str, Outside]
    horizon: int
    weights: tuple[float, ...] = ()  # Ours first, once it is fitted.

    @property
    def periods(self) -> tuple[int, ...]:
        return self.own.periods

    def refit(self, history: History, progress: bool | None = None) -> Forecaster:
        own = self.own.refit(history, progress)
        weights = self._weighed(history, own.cleaned(history))
        return dataclasses.replace(self, own=own, weights=weights)

    def predict(self, history: History, horizon: int) -> Prediction:
        own = self.own.predict(history, horizon)
        theirs = self._theirs(self.own.cleaned(history), horizon)
        return self._pooled(own, theirs, history, self.weights)

    def predict_from(self, x: SeriesLike, request: Request) -> Prediction:
        if self.own.is_batch(x):
            raise ValueError("members forecast one series at a time, but x is a batch")
        if is_sharded_by_rows(x):
            raise ValueError("members need whole histories, but x is sharded by a mode")
        fitted = self.own.ready_for(x, request)
        own, history = fitted.predict_from(x, request), fitted.history_of(x, request)
        # A new fit counts its steps from 0, so the start can no longer tell the dates.
        clock = fitted.clock(history, 0, history.length + request.horizon)
        history = dataclasses.replace(history, start=0, known=history.known._replace(clock=clock))
        cleaned = fitted.cleaned(history)
        theirs = self._theirs(cleaned, request.horizon)
        return self._pooled(own, theirs, history, self._weighed(history, cleaned))

    def _theirs(self, history: History, horizon: int) -> list[Tensor]:
        return [member.deciles(history, horizon) for member in self.members.values()]

    def _pooled(
        self, own: Prediction, theirs: list[Tensor], history: History, weights: tuple[float, ...]
    ) -> Prediction:
        named = dict(zip([OURS, *self.members], weights, strict=True))
        return PooledPrediction.of(own, theirs, named, history)

    def _weighed(self, history: History, cleaned: History) -> tuple[float, ...]:
        """Ours is fitted anew before the first origin, or its errors would flatter it."""
        room = min(int(history.length * tuning.MOST_WEIGHED_SHARE), history.length - LEAST_LENGTH)
        horizon, count = max(min(self.horizon, room), 1), 1 + len(self.members)
        first = history.length - horizon * min(room // horizon, tuning.MEMBER_ORIGINS)
        origins = range(first, history.length, horizon)
        owns = self._own_forecasts(history, origins) if origins else []
        if not owns:
            return (1 / count,) * count
        losses = []
        for origin, own in zip(origins, owns, strict=True):
            truth = cleaned.x[origin : origin + horizon]
            deciles = stacked_deciles(own, self._theirs(cleaned.first(origin), horizon))
            losses.append(pinball(deciles.movedim(0, 1), truth[None]))
        cells = torch.cat(losses, 1).flatten(2).masked_fill_(_is_unseen(history, first), 0)
        return tuple(_weights(widened(cells).nansum(1)).tolist())

    def _own_forecasts(self, history: History, origins: range) -> list[Prediction]:
        """There are none if the data before the origins are too few, or lack a covariate."""
        with (
            silenced(TorchtfmWarning),
            torch.no_grad(),
            computing_on(history.values.device),
            lending(lambda: history.known.clock, history.start),
        ):
            try:
                fitted = self.own.refit(history.first(origins.start), False)
                return [fitted.predict(history.first(origin), origins.step) for origin in origins]
            except ValueError:
                return []


def pooled_with(own: Forecaster, members: Mapping[str, Outside], horizon: int) -> Forecaster:
    if members and getattr(own, "scenario", None) is not None:
        raise ValueError("members know nothing of a scenario, so pass only one of the two")
    return Pool(own, members, horizon) if members else own


def _is_unseen(history: History, end: int) -> Tensor:
    return history.values[:, :end].isnan().all(1)


def _weights(losses: Tensor) -> Tensor:
    """From (members, series) sums. Each series has the same say, whatever its units."""
    shares = (losses / losses.sum(0)).nanmean(1).nan_to_num(1)
    return (-tuning.MEMBER_POWER * (shares + 1e-30).log()).softmax(0)
