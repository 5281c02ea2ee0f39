"""The ensemble's usual member: a seasonal autoregression around deterministic terms."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._forecast.ar_prediction import ARPrediction
from torchtfm._forecast.ensemble.deterministic import DeterministicTerms
from torchtfm._forecast.forecaster import Forecaster
from torchtfm._forecast.history import History
from torchtfm._linalg.deterministic import running_sums_
from torchtfm._linalg.filters import continued, convolved, impulse_response, moving_sums
from torchtfm._timeseries.basis.kronecker import KroneckerBasis


@dataclasses.dataclass(frozen=True, eq=False)
class SeasonalAR(Forecaster):
    """`a_i(L) c_it = e_it`, for each coordinate of `c_t = U' u_t`.

    u is the residual from the `terms`, U a Kronecker basis and a_i a product of heterogeneous
    autoregressions (Corsi, 2009), at the period 1 and at the seasons'. The ensemble gives it the
    covariates standardised, in float32.
    """

    terms: DeterministicTerms
    has_trend: bool
    has_seasonal_means: bool  # If not, a seasonal unit root carries the seasons.
    basis: KroneckerBasis
    polynomial: Tensor  # (coordinates, context_length + 1)
    variance: Tensor  # (coordinates, 1), of the innovations e.
    held_out: Tensor | None = None  # In validation, the innovations at the times after the fit.

    @property
    def context_length(self) -> int:
        return self.polynomial.shape[1] - 1

    @property
    def takes_negatives(self) -> bool:
        return self.terms.box_cox.power == 1

    def used_lags(self) -> list[int]:
        return (self.polynomial.abs() > 1e-6).any(0).nonzero()[1:, 0].tolist()

    def predict(self, history: History, horizon: int) -> ARPrediction:
        """The errors are brought to the data's units by the delta method."""
        means, response = self.forecast(history, horizon), self.response(horizon)
        unit = self.terms.box_cox.derivative(means)
        return ARPrediction.of(means, response * self.variance.sqrt(), self.basis, unit)

    def forecast(self, history: History, horizon: int) -> Tensor:
        first = max(history.length - self.context_length, 0)
        past = residuals(self.terms, history)[..., first:]
        if self.has_trend or not self.has_seasonal_means:
            past = past - self.adjustment(history, first, history.length - first)
        z = self.basis.out_of(self.continued(self.basis.into(past), horizon))
        z = z + self.adjustment(history, history.length, horizon)
        z = z + self.terms.at(history, history.length, horizon)
        if self.terms.box_cox.power == 1:
            return self.terms.box_cox.inverse_mean(z)
        return self.terms.box_cox.inverse_mean(z, self.error_variances(self.response(horizon)))

    def rolling_forecasts(self, history: History, count: int, steps: tuple[int, ...]) -> Tensor:
        """The error h steps ahead is the last h innovations, passed through the inverse filter."""
        innovations = self.held_out
        if innovations is None:
            rest = residuals(self.terms, history) - self.adjustment(history, 0, history.length)
            innovations = convolved(self.basis.into(rest), self.polynomial, history.length)
            innovations = innovations[:, -count:]
        z = residuals(self.terms, history)[:, -count:]
        z = z + self.terms.at(history, history.length - count, count)
        response = self.response(steps[-1])
        errors = self.basis.out_of(moving_sums(innovations, response, steps))
        forecasts, variances = torch.sub(z, errors, out=errors), None
        if self.terms.box_cox.power != 1:
            variances = self.error_variances(response).T[sent(np.subtract(steps, 1), z), :, None]
        return self.terms.box_cox.inverse_mean(forecasts, 0 if variances is None else variances)

    def adjustment(self, history: History, first: int, count: int) -> Tensor:
        return self.terms.adjustment(history, first, count, self.has_trend, self.has_seasonal_means)

    def continued(self, coordinates: Tensor, count: int) -> Tensor:
        """A short history is taken to have begun with more cycles like its first."""
        period = max((means.shape[1] for means in self.terms.seasonal_means), default=1)
        return continued(coordinates, self.polynomial, count, period)

    def response(self, count: int) -> Tensor:
        return impulse_response(self.polynomial, count)

    def error_variances(self, response: Tensor) -> Tensor:
        """Of each series' z, at each step."""
        return self.basis.variances(self.variance * running_sums_(response.square()))


def residuals(terms: DeterministicTerms, history: History) -> Tensor:
    """Members with the same terms share them."""
    return history.once(terms, lambda: terms.residuals(history))
