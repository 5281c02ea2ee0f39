"""The errors of a tensor autoregression, and their covariance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._forecast.tensor_ar.recursion import Coefficients, next_value, spent_share
from torchtfm._series.block import Block
from torchtfm._series.series import Series


class Noise(NamedTuple):
    deviations: Tensor  # (batch, d_1, ..., d_K), allowing for the coefficients that were fitted.
    correlations: list[Tensor]  # For each mode (batch, d_k, d_k).
    full: Tensor | None  # (batch, d, d): the correlations of all series.

    @classmethod
    def joined(cls, batches: Sequence[Noise]) -> Noise:
        deviations, correlations, full = zip(*batches, strict=True)
        return cls(
            torch.cat(deviations),
            [torch.cat(parts) for parts in zip(*correlations, strict=True)],
            None if full[0] is None else torch.cat(full),
        )

    @property
    def factors(self) -> list[Tensor]:
        """The matrices whose Kronecker product is the correlation matrix."""
        return self.correlations if self.full is None else [self.full]


def errors_in(block: Block, coefficients: Coefficients) -> Tensor:
    """At the times that have all their lags in the block."""
    present, *past = block.at_lags(block.centred(), len(coefficients))
    return present - next_value(coefficients, past)


def noise_of(
    series: Series, coefficients: Coefficients, is_full: bool = False, skipped: int = 0
) -> Noise:
    """From the times that have all their lags, and are not among the first `skipped`."""
    history = max(len(coefficients), skipped)

    def errors(block: Block) -> Tensor:
        return errors_in(block, coefficients)[:, history - len(coefficients) :]

    def scatters(block: Block) -> list[Tensor]:
        standard = errors(block) / units[:, None]
        by_mode = [standard.movedim(k + 2, -1).flatten(1, -2) for k in series.modes]
        return [rows.mT @ rows for rows in by_mode + [standard.flatten(2)] * is_full]

    longest, count = series.slab_length(history), series.n_times - history
    (squares,) = series.total(lambda block: [errors(block).square().sum(1)], history, longest)
    units = squares.where(squares > 0, 1).sqrt()
    variances = squares / count / (1 - spent_share(len(coefficients), series.dims, count))
    correlations = list(map(correlations_of, series.total(scatters, history, longest)))
    full = correlations.pop() if is_full else None
    return Noise(variances.sqrt(), correlations, full)


def correlations_of(scatter: Tensor) -> Tensor:
    squares = scatter.diagonal(0, 1, 2)
    sizes = squares.where(squares > 0, 1).sqrt()
    correlations = scatter / sizes[:, None] / sizes[..., None]
    correlations.diagonal(0, 1, 2).fill_(1)
    return correlations


def log_determinant(noise: Noise) -> Tensor:
    """(batch,): of the covariance of the series that have any noise."""
    deviations = noise.deviations.flatten(1)
    total = 2 * deviations.where(deviations > 0, 1).log().sum(1)
    for matrix in noise.factors:
        # Series that repeat others leave only rounding in some directions.
        values = torch.linalg.eigvalsh(matrix).clamp_min(torch.finfo(matrix.dtype).eps ** 0.75)
        total += values.log().sum(1) * (deviations.shape[1] // matrix.shape[1])
    return total
