"""A new kind of forecaster, whole, in one file: the random walk with drift."""

import dataclasses

import torch
from torch import Tensor

from torchtfm._forecast.ar_prediction import ARPrediction
from torchtfm._forecast.forecaster import Forecaster
from torchtfm._io.fields import key, record
from torchtfm._io.schemas import Schema, register
from torchtfm._timeseries.basis.kronecker import KroneckerBasis


@dataclasses.dataclass(frozen=True, eq=False)
class Drift(Forecaster):
    """`y_t = y_{t-1} + drift + deviation * e_t`."""

    drift: Tensor | None = None
    deviation: Tensor | None = None

    def refit(self, history, progress=None):
        changes = history.values.diff()
        return Drift(changes.mean(1, True), changes.std(1, keepdim=True))

    def predict(self, history, horizon):
        steps = torch.arange(1, horizon + 1, device=history.values.device)
        means = history.values[:, -1:] + self.drift * steps
        response = self.deviation.expand(-1, horizon)
        return ARPrediction.of(means, response, KroneckerBasis(history.dims))


register(Drift, Schema("tests.Drift", record(Drift, drift=key("b"), deviation=key("sigma"))))
