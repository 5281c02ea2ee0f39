"""A backtest's scores. Each is a ratio of two sums, over all cells or those of a step or series."""

from typing import NamedTuple

from torch import Tensor

from torchtfm._base.devices import widened
from torchtfm._forecast.quantile_loss import pinball
from torchtfm._timeseries.seasonality.means import folded

METRICS = "rmse", "mae", "sql", "mase", "wape", "bias"


class Score(NamedTuple):
    overall: float
    by_step: Tensor
    by_series: Tensor


class Scorer(NamedTuple):
    """Each tensor is (n_scored, d_1, ..., d_K)."""

    truth: Tensor  # NaN where a cell is not scored.
    scales: Tensor  # NaN where a series has none.
    horizon: int

    def scores(self, forecasts: Tensor, deciles: Tensor) -> dict[str, Score]:
        """By the names in `METRICS`."""
        errors, sizes = widened(forecasts - self.truth), widened(self.truth).abs()
        squares, scales = self.mean(errors.square()), widened(self.scales)
        return {
            "rmse": Score(squares.overall**0.5, squares.by_step.sqrt(), squares.by_series.sqrt()),
            "mae": self.mean(errors.abs()),
            "sql": self.mean(widened(pinball(deciles, self.truth)) / scales),
            "mase": self.mean(errors.abs() / scales),
            "wape": self._ratio(errors.abs(), sizes),
            "bias": self._ratio(errors, sizes),
        }

    def mean(self, cells: Tensor) -> Score:
        """Of those that are scored, and not NaN."""
        cells = widened(cells) + 0 * widened(self.truth)
        return self._ratio(cells, (~cells.isnan()).to(cells))

    def _ratio(self, above: Tensor, below: Tensor) -> Score:
        # (series, steps)
        above, below = (folded(v.flatten(1).T, self.horizon).nansum(1) for v in (above, below))
        by_step, by_series = (above.sum(axis) / below.sum(axis) for axis in (0, 1))
        return Score(
            float(above.sum() / below.sum()), by_step, by_series.view(self.truth.shape[1:])
        )
