"""What `summary` says of a `TensorAR`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor

from torchtfm._base.context import computing_on
from torchtfm._base.tables import Report, Table
from torchtfm._factor.inputs import open_single
from torchtfm._forecast.tensor_ar.errors import CoefficientErrors, errors_of, obstacle
from torchtfm._forecast.tensor_ar.inputs import Completed, centred, unlike_the_fit
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.noise import errors_in
from torchtfm._forecast.tensor_ar.tables import coefficient_tables, heading_of
from torchtfm._series.block import Block
from torchtfm._series.source import SeriesLike


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TensorARSummary(Report):
    """The `summary` of a `TensorAR`. It prints as tables, and a notebook shows it as HTML.

    Attributes:
        model: The model that is described.
        explained: The share of the variance that its forecasts of one step explain.
        n_times: T.
        errors: Its `standard_errors`, or None where there are none. The heading then says why.

    Example:
        >>> x = torch.randn(200, 4, 3)
        >>> print(tfm.summary(x, tfm.tensor_ar(x)))
        Tensor autoregression of 4 x 3 series with 1 lag; least squares...
    """

    model: TensorAR
    explained: float
    n_times: int
    errors: CoefficientErrors | None
    _obstacle: str | None = None

    def _heading(self) -> str:
        model = self.model
        note = self.errors._legend() if self.errors else f"No errors are shown: {self._obstacle}"
        return (
            f"{heading_of(model)}\nIn {self.n_times} times it explains {self.explained:.1%} of the "
            f"{'' if model.scale is None else 'standardised '}variance; its spectral radius is "
            f"{model.spectral_radius:.3f}\n{note}"
        )

    def _tables(self) -> Iterator[Table]:
        if self.errors:  # With the labels of the data, if the model had none.
            yield from dataclasses.replace(self.errors, model=self.model)._tables()
        else:
            yield from coefficient_tables(self.model)
        if self.model.bic:
            rows = [[str(lags), f"{value:.3f}"] for lags, value in enumerate(self.model.bic, 1)]
            yield Table("BIC, less the least", [["lags", "BIC"], *rows], is_numeric=True)


def tensor_ar_summary(x: SeriesLike, model: TensorAR, offset: int) -> TensorARSummary:
    raw = open_single(x, model)

    def squares(block: Block) -> list[Tensor]:
        parts = errors_in(block, model.coefficients), block.centred()[:, model.lags :]
        return [part.square().sum() for part in parts]

    with torch.no_grad(), computing_on(raw.like.device):
        model = model.to(raw.like)
        data = centred(raw, model, True, offset)
        whole = Completed.of(data, model)
        left, total = whole.series.total(squares, model.lags, raw.slab_length(model.lags))
        reason = obstacle(model, raw.n_times) or unlike_the_fit(model, data)
        return TensorARSummary(
            model=model,
            explained=float((1 - left / total).nan_to_num(0)),
            n_times=raw.n_times,
            errors=None if reason else errors_of(whole, model),
            _obstacle=reason,
        )
