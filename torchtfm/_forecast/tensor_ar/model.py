"""The result of `tensor_ar`."""

import dataclasses

from torch import Tensor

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
        noise_scale: (d_1, ..., d_K): the standard deviation of each series' E_t.
        noise_correlations: For each mode, the (d_k, d_k) correlations of E_t between its rows.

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
    _counts_steps = True

    @property
    def lags(self) -> int:
        """The order p."""
        return len(self.coefficients)

    @property
    def dims(self) -> tuple[int, ...]:
        """(d_1, ..., d_K)."""
        return tuple(len(matrix) for matrix in self.coefficients[0])

    def __repr__(self) -> str:
        return (
            f"TensorAR(method={self.method!r}, dims={self.dims}, lags={self.lags}, "
            f"spectral_radius={self.spectral_radius:.3g}{self._details()})"
        )
