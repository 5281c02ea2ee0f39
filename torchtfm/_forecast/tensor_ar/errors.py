"""Standard errors of a `TensorAR`'s coefficients, and their table."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import check_share
from torchtfm._base.context import computing_on
from torchtfm._base.devices import map_tensors
from torchtfm._base.extras import require
from torchtfm._base.tables import Report, Table
from torchtfm._factor.inputs import open_single
from torchtfm._forecast.tensor_ar import influence
from torchtfm._forecast.tensor_ar.inputs import (
    Completed,
    centred,
    explosion,
    shares_seen,
    unlike_the_fit,
    variance_inflation,
)
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.recursion import spent_share
from torchtfm._forecast.tensor_ar.tables import coefficient_tables, heading_of
from torchtfm._io.state_dicts import HasStateDict
from torchtfm._linalg.student import MOST_FREEDOM, critical_value
from torchtfm._model import named_axes
from torchtfm._series.source import SeriesLike

_MOST_COEFFICIENTS = 8192
_LEAST_TIMES = 12
_STARRED = 0.95


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoefficientErrors(Report, HasStateDict):
    """The `standard_errors` of a `TensorAR`. It prints as tables, and `plot.coefficients` draws it.

    Attributes:
        coefficients: `coefficients[p - 1][k]` holds the errors of the model's matrix of that place.
            They are infinite for a row that never moves, and so can drive nothing.
        degrees_of_freedom: Of the t distribution that goes with them.
        model: The model that they belong to, with any labels.

    Example:
        >>> x = torch.randn(200, 4, 3)
        >>> tfm.standard_errors(x, tfm.tensor_ar(x)).coefficients[0][1].shape
        torch.Size([3, 3])
    """

    coefficients: tuple[tuple[Tensor, ...], ...]
    degrees_of_freedom: int
    model: TensorAR

    def interval(self, level: float = 0.95) -> tuple[tuple[tuple[Tensor, Tensor], ...], ...]:
        """Confidence intervals of the coefficients. Each is for one entry, not for all at once.

        Args:
            level: The confidence level.

        Returns:
            `(low, high)` for each lag and mode.

        Example:
            >>> x = torch.randn(200, 4, 3)
            >>> low, high = tfm.standard_errors(x, tfm.tensor_ar(x)).interval(0.9)[0][1]
            >>> bool((low < high).all())
            True
        """
        width = self._critical_value(level)
        return tuple(
            tuple((a - width * error, a + width * error) for a, error in zip(*lag, strict=True))
            for lag in zip(self.model.coefficients, self.coefficients, strict=True)
        )

    def to_frame(self) -> Any:
        """A long pandas frame, with a row for each coefficient.

        Returns:
            The "lag", the "mode", the row that it leads "to" and the one that it comes "from", the
            "coefficient" and its "error".

        Example:
            >>> x = torch.randn(200, 4, 3)
            >>> tfm.standard_errors(x, tfm.tensor_ar(x)).to_frame().shape
            (25, 6)
        """
        rows = []
        for lag, pairs in enumerate(zip(self.model.coefficients, self.coefficients, strict=True)):
            for name, labels, *parts in zip(*named_axes(self.model), *pairs, strict=True):
                numbers = torch.stack(parts, 2).tolist()
                rows += [
                    (lag + 1, name, labels[i], labels[j], *numbers[i][j])
                    for i, j in np.ndindex(len(labels), len(labels))
                ]
        columns = ["lag", "mode", "to", "from", "coefficient", "error"]
        return require("pandas", "to_frame").DataFrame(rows, columns=columns)

    def to(self, *args: Any, **kwargs: Any) -> CoefficientErrors:
        """A copy on another device or in another floating dtype.

        Args:
            args: A device, a floating dtype or a tensor, as `Tensor.to` takes them.
            kwargs: Likewise.

        Returns:
            The copy.

        Example:
            >>> x = torch.randn(200, 4, 3)
            >>> tfm.standard_errors(x, tfm.tensor_ar(x)).to(torch.float64).model.mean.dtype
            torch.float64
        """
        model = self.model.to(*args, **kwargs)
        errors = map_tensors(lambda part: part.to(model.mean), self.coefficients)
        return dataclasses.replace(self, coefficients=errors, model=model)

    def _critical_value(self, level: float) -> float:
        return critical_value(check_share(level, "level"), self.degrees_of_freedom)

    def _heading(self) -> str:
        return f"{heading_of(self.model)}\n{self._legend()}"

    def _legend(self) -> str:
        return f"Standard errors are in brackets; a star marks a {_STARRED:.0%} interval without 0"

    def _tables(self) -> Iterator[Table]:
        return coefficient_tables(self.model, self.coefficients, self._critical_value(_STARRED))


def coefficient_errors(x: SeriesLike, model: TensorAR, allow_missing: bool) -> CoefficientErrors:
    raw = open_single(x, model)
    if reason := obstacle(model, raw.n_times):
        raise ValueError(reason)
    with torch.no_grad(), computing_on(raw.like.device):
        model = model.to(raw.like)
        data = centred(raw, model, allow_missing)
        if reason := unlike_the_fit(model, data):
            raise ValueError(reason)
        return errors_of(Completed.of(data, model), model)


def obstacle(model: TensorAR, n_times: int) -> str | None:
    count = model.lags * sum(size**2 for size in model.dims)
    if len(model.dims) > 1 and count > _MOST_COEFFICIENTS:
        return (
            f"standard errors are found for at most {_MOST_COEFFICIENTS:,} coefficients, but the "
            f"model has {count:,}"
        )
    if n_times < (least := _LEAST_TIMES + model.lags):
        return f"x is too short: standard errors need {least} time points, but T is {n_times}"
    return explosion(model.spectral_radius, "standard errors")


def errors_of(data: Completed, model: TensorAR) -> CoefficientErrors:
    series, is_seen = data
    variances = influence.variances(series, model.coefficients, model.method == "mle")
    if is_seen is not None:
        pairs = (shares[:, None] * shares for shares in shares_seen(is_seen, series.like))
        variances = [
            part * variance_inflation(seen) for part, seen in zip(variances, pairs, strict=True)
        ]
    count = series.n_times - model.lags
    freedom = round(count * (1 - spent_share(model.lags, model.dims, count)))
    return CoefficientErrors(
        coefficients=tuple(zip(*(part.sqrt() for part in variances), strict=True)),
        degrees_of_freedom=min(max(freedom, 1), MOST_FREEDOM),
        model=model,
    )
