"""The result of `backtest`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from torchtfm._base.devices import widened
from torchtfm._base.text import aligned
from torchtfm._timeseries.seasonality.means import folded

_OURS = "torchtfm"
_SHOWN_STEPS = 4


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """Errors on the last time points of a series. It prints as a table.

    Each dictionary has the key "torchtfm", and then one for each baseline.

    Attributes:
        rmse_by_step: For each method, (horizon,).
        coverage: The share of those cells that lay within their interval at `level`.
        coverage_by_step: (horizon,).
        rmse: For each method, over all the scored cells.
        mae: Likewise.
        level: That of the intervals.
        horizon: The steps in each block.
        n_scored: The time points that were scored.
        seasons: Those of the model, which the baselines got too.

    Example:
        >>> list(tfm.backtest(torch.randn(100, 3), seasons=()).rmse)
        ['torchtfm', 'last value', 'mean', 'mean + AR(1)']
    """

    rmse: dict[str, float]
    mae: dict[str, float]
    rmse_by_step: dict[str, Tensor]
    coverage: float
    coverage_by_step: Tensor
    level: float
    horizon: int
    n_scored: int
    seasons: tuple[int, ...]

    def __repr__(self) -> str:
        # Evenly spaced in the logarithm, since errors grow fastest at first.
        steps = sorted(
            {round(self.horizon ** (k / (_SHOWN_STEPS - 1))) for k in range(_SHOWN_STEPS)}
        )
        steps = steps if self.horizon > 1 else []
        rows = [["method", "MAE", "RMSE", "ours / this", *(f"step {step}" for step in steps)]]
        for name, error in self.rmse.items():
            errors = [
                self.mae[name],
                error,
                *(float(self.rmse_by_step[name][s - 1]) for s in steps),
            ]
            mae, rmse, *by_step = (f"{value:#.4g}".rstrip(".") for value in errors)
            rows.append([name, mae, rmse, f"{_ratio(self.rmse[_OURS], error):.2f}", *by_step])
        shares = [self.coverage, *(float(self.coverage_by_step[step - 1]) for step in steps)]
        overall, *by_step = (f"{share:.1%}" for share in shares)
        rows.append([f"in our {100 * self.level:g}% interval", "", overall, "", *by_step])
        title = (
            f"The last {self.n_scored} time points, forecast {self.horizon} at a time, with "
            f"seasons={self.seasons}"
        )
        return "\n".join([title, *aligned(rows)])


def score(
    truth: Tensor,
    ours: Tensor,
    is_covered: Tensor,
    baselines: Iterable[tuple[str, Tensor]],
    horizon: int,
    level: float,
    seasons: tuple[int, ...],
) -> Backtest:
    """Tensors are (series, n_scored). Of baselines that share a name, the best counts."""
    scored = ~widened(truth).isnan()
    counts = folded(scored, horizon).sum((0, 1))

    def means(cells: Tensor) -> tuple[float, Tensor]:
        sums = folded(widened(cells).where(scored, 0), horizon).sum((0, 1))
        return float(sums.sum() / counts.sum()), sums / counts

    rmse: dict[str, float] = {}
    mae, rmse_by_step = {}, {}

    def add(name: str, forecasts: Tensor) -> None:
        errors = widened(forecasts - truth)
        squares, by_step = means(errors.square())
        if name not in rmse or math.sqrt(squares) < rmse[name]:
            rmse[name], mae[name] = math.sqrt(squares), means(errors.abs())[0]
            rmse_by_step[name] = by_step.sqrt().to(truth)

    add(_OURS, ours)
    for name, forecasts in baselines:
        add(name, forecasts)
    coverage, by_step = means(is_covered)
    errors, n_scored = (rmse, mae, rmse_by_step), truth.shape[1]
    return Backtest(*errors, coverage, by_step.to(truth), level, horizon, n_scored, seasons)


def _ratio(ours: float, theirs: float) -> float:
    return ours / theirs if theirs else math.inf if ours else 1.0
