"""A `TensorAR`'s coefficients as tables, with their errors if there are any."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from torchtfm._base.tables import Table, leading_title
from torchtfm._base.text import printable
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.recursion import Coefficients
from torchtfm._model import named_axes

_LARGEST_MATRIX = 6
_SHOWN = 8


def heading_of(model: TensorAR) -> str:
    method = "least squares" if model.method == "lse" else "maximum likelihood"
    chosen = f", the best of {len(model.bic)} by BIC" if model.bic else ""
    status = "" if model.converged else f", not converged in {model.n_iter} steps"
    return (
        f"Tensor autoregression of {' x '.join(map(str, model.dims))} series with {model.lags} "
        f"lag{'s' * (model.lags > 1)}{chosen}; {method}{status}"
    )


def coefficient_tables(
    model: TensorAR, errors: Coefficients | None = None, critical_value: float = 0
) -> Iterator[Table]:
    """A small matrix is shown whole, and a larger one by its largest entries."""
    for lag, matrices in enumerate(model.coefficients):
        for mode, (name, labels) in enumerate(zip(*named_axes(model), strict=True)):
            values = matrices[mode].numpy(force=True)
            spreads = None if errors is None else errors[lag][mode].numpy(force=True)
            rows, title = list(map(printable, labels)), f"Lag {lag + 1}, {printable(name)}"
            if len(rows) <= _LARGEST_MATRIX:
                cells = [
                    [
                        row,
                        *(_entry(values, spreads, i, j, critical_value) for j in range(len(rows))),
                    ]
                    for i, row in enumerate(rows)
                ]
                yield Table(title, [["to \\ from", *rows], *cells], is_numeric=True)
                continue
            order = np.argsort(-abs(values).ravel(), kind="stable")[:_SHOWN]
            cells = [
                [f"{rows[j]} -> {rows[i]}", _entry(values, spreads, i, j, critical_value)]
                for i, j in (divmod(int(place), len(rows)) for place in order)
            ]
            title = leading_title(title, _SHOWN, values.size)
            yield Table(title, [["from -> to", "coefficient"], *cells], is_numeric=True)


def _entry(
    values: NDArray[np.floating], errors: NDArray[np.floating] | None, i: int, j: int, limit: float
) -> str:
    if errors is None:
        return f"{values[i, j]:.3f}"
    star = "*" if abs(values[i, j]) > limit * errors[i, j] else " "
    return f"{values[i, j]:.3f}{star}({errors[i, j]:.3f})"
