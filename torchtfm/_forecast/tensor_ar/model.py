"""The result of `tensor_ar`."""

import dataclasses
import math

from torch import Tensor

from torchtfm._forecast.tensor_ar.noise import Noise
from torchtfm._forecast.tensor_ar.recursion import spent_share
from torchtfm._model import CentredModel


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TensorAR(CentredModel):
    """The model `Y_t = sum_p Y_{t-p} x_1 A_p1 ... x_K A_pK + E_t`, for `Y = (X - mean) / scale`.

    `mean`, `scale`, `cycles`, `converged`, `n_iter`, `modes` and `labels` are as in `FactorModel`.

    Attributes:
        coefficients: `coefficients[p - 1][k]` is the (d_k, d_k) matrix of lag p and mode k. Only a
            lag's Kronecker product is identified. So all its matrices but the last have a Frobenius
            norm of 1, and their largest entry positive.
        method: `"lse"` or `"mle"`.
        spectral_radius: The factor by which a shock shrinks in a step, in the long run. The model
            is stationary if it is below 1.
        noise_scale: (d_1, ..., d_K): the standard deviation of each series' E_t, in a forecast.
        noise_correlations: For each mode, the (d_k, d_k) correlations of E_t between its rows.
        series_correlations: The (d, d) correlations of E_t between all series, in row-major order.
            If it is None, they are taken to be the Kronecker product of those of the modes.
        n_times: The T of the fit, if it is known.
        bic: If the lags were chosen: the criterion for 1, 2, ... lags, less the least of them.

    Example:
        >>> model = tfm.tensor_ar(torch.randn(200, 4, 3), lags=2)
        >>> [tuple(matrix.shape) for matrix in model.coefficients[0]]
        [(4, 4), (3, 3)]
    """

    coefficients: tuple[tuple[Tensor, ...], ...]
    method: str
    spectral_radius: float
    noise_scale: Tensor
    noise_correlations: tuple[Tensor, ...]
    series_correlations: Tensor | None = None
    n_times: int | None = None
    bic: tuple[float, ...] = ()
    _counts_steps = True

    @property
    def lags(self) -> int:
        """The order p."""
        return len(self.coefficients)

    @property
    def dims(self) -> tuple[int, ...]:
        """(d_1, ..., d_K)."""
        return tuple(len(matrix) for matrix in self.coefficients[0])

    @property
    def _noise(self) -> Noise:
        """Without what the error in the coefficients adds to a forecast's."""
        count = math.inf if self.n_times is None else self.n_times - self.lags
        deviations = self.noise_scale / math.sqrt(1 + spent_share(self.lags, self.dims, count))
        full = None if self.series_correlations is None else self.series_correlations[None]
        return Noise(deviations[None], [matrix[None] for matrix in self.noise_correlations], full)

    def __repr__(self) -> str:
        return (
            f"TensorAR(method={self.method!r}, dims={self.dims}, lags={self.lags}, "
            f"spectral_radius={self.spectral_radius:.3g}{self._details()})"
        )
