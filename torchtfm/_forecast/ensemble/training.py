"""What the candidates of one fit share."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

from torchtfm._forecast.ensemble.deterministic import DeterministicTerms, fit_terms
from torchtfm._forecast.ensemble.seasonal_ar import residuals
from torchtfm._forecast.history import History
from torchtfm._forecast.inputs import Nonlinear
from torchtfm._timeseries.basis.kronecker import KroneckerBasis
from torchtfm._timeseries.box_cox import BoxCox
from torchtfm._timeseries.multiplicative_ar import Usable

# No basis, or the principal directions of the residuals' levels or of their differences.
BasisKind: TypeAlias = Literal["series", "levels", "changes"]


class EnsembleConfig(NamedTuple):
    dims: tuple[int, ...]
    seasons: tuple[int, ...]
    lags: tuple[int, ...] | None
    fractional_seasons: tuple[float, ...] = ()  # Which are among the effects.
    uses_calendar: bool = False
    nonlinear: Nonlinear = False
    is_robust: bool = False


class Training:
    """Candidates are fitted on the first `length` times of the history."""

    def __init__(
        self, history: History, length: int, config: EnsembleConfig, box_cox: Mapping[float, BoxCox]
    ) -> None:
        self.history, self.length, self.config, self.box_cox = history, length, config, box_cox
        self.usable = None
        if history.has_gaps:
            # An interpolated value knows the one after it, which must not pass for a forecast.
            observed = ~history.values.isnan()
            self.usable = Usable.of(observed & observed.roll(1, 1))
        self._terms: dict[float, DeterministicTerms] = {}
        self._bases: dict[tuple[float, BasisKind], KroneckerBasis] = {}

    def terms(self, power: float) -> DeterministicTerms:
        if power not in self._terms:
            fitted = self.history.first(self.length)
            self._terms[power] = fit_terms(fitted, self.box_cox[power], self.config.seasons)
        return self._terms[power]

    def basis(self, power: float, kind: BasisKind) -> KroneckerBasis:
        if kind == "series":
            return KroneckerBasis(self.config.dims)
        if (power, kind) not in self._bases:
            rows = residuals(self.terms(power), self.history)[:, : self.length]
            sample = rows if kind == "levels" else rows.diff()
            self._bases[power, kind] = KroneckerBasis.fit(sample, self.config.dims)
        return self._bases[power, kind]
