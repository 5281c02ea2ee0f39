"""The result of `state_space`."""

import dataclasses
import itertools
import math

import torch
from torch import Tensor

from torchtfm._model import CentredModel, FactorModel, Labelling


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateSpace(CentredModel):
    """The model `X_t = mean + scale * (L g_t + E_t)`, with `f_t = sum_p Phi_p f_{t-p} + u_t`.

    f_t is the r factors, flattened in row-major order. For most series g_t is f_t, and for a slow
    one it is `sum_j w_j f_{t-j}`. The noise E is independent across series and times.

    `mean`, `converged`, `n_iter`, `modes` and `labels` are as in `FactorModel`. It has no `cycles`.

    Attributes:
        rank: (r_1, ..., r_K), whose product is r.
        scale: (d_1, ..., d_K): each series' unit. It is near its standard deviation for free
            loadings. For Kronecker ones it is fitted too, so that no choice of units matters, and
            is negative for a series that moves against its rows.
        loadings: Orthonormal matrices, whose Kronecker product is L: a (d_k, r_k) one for each
            mode, or for free loadings one (d, r).
        coefficients: (lags, r, r): each Phi, from the first lag.
        shock_covariance: (r, r): that of u.
        noise_scale: (d_1, ..., d_K): the standard deviation of each series' E.
        initial_covariance: That of the factors before the first time, the earliest first, as far
            back as the lags or the weights reach. Their mean is 0.
        aggregated: By the place of each slow row in the last mode, its weights w.
        log_likelihoods: That of the fitted data, at the start of EM and after each sweep.
        wild_times: The rows of the fitted data that were weighed down.

    Example:
        >>> x = tfm.simulate(200, (6, 5), 1, noise="independent").x
        >>> model = tfm.state_space(x, 1, loadings="kronecker")
        >>> model.structure, model.coefficients.shape
        ('kronecker', torch.Size([2, 1, 1]))
    """

    rank: tuple[int, ...]
    loadings: tuple[Tensor, ...]
    coefficients: Tensor
    shock_covariance: Tensor
    noise_scale: Tensor
    initial_covariance: Tensor
    aggregated: dict[int, tuple[float, ...]] = dataclasses.field(default_factory=dict)
    log_likelihoods: tuple[float, ...] = ()
    wild_times: tuple[int, ...] = ()
    _slow_periods: dict[int, int] = dataclasses.field(default_factory=dict)
    # Each series' spread in units of its scale, to judge wild values by. None takes all as it is.
    _spreads: Tensor | None = None
    _is_fitted: Tensor | None = None  # 0 for a series that tells nothing of the factors.
    # By how much the error in the coefficients widens the variance of each noise, and of the rest.
    _noise_inflation: Tensor | None = None
    _factor_inflation: float = 1.0
    _counts_steps = True

    @property
    def dims(self) -> tuple[int, ...]:
        """(d_1, ..., d_K)."""
        return tuple(self.mean.shape)

    @property
    def lags(self) -> int:
        """The order of the factors' autoregression."""
        return len(self.coefficients)

    @property
    def structure(self) -> str:
        """Whether the loadings are `"kronecker"` or `"free"`."""
        return "kronecker" if len(self.loadings) > 1 else "free"

    @property
    def log_likelihood(self) -> float:
        """That of the fitted data in their own units, given the weights of any wild values."""
        return self.log_likelihoods[-1] if self.log_likelihoods else math.nan

    @property
    def spectral_radius(self) -> float:
        """The factor by which a shock shrinks in a step, in the long run."""
        lags, size, _ = self.coefficients.shape
        companion = torch.eye(lags * size, dtype=torch.float64, device="cpu").roll(size, 0)
        companion[:size] = self.coefficients.detach().cpu().transpose(0, 1).flatten(1)
        return float(torch.linalg.eigvals(companion).abs().max())

    def _factor_model(self) -> FactorModel:
        """For a picture of the loadings. Free ones have one mode, of all the series."""
        model = FactorModel(loadings=self.loadings, mean=self.mean)
        if len(self.loadings) == len(self.dims):
            return model._labelled(self._labelling)
        cells = itertools.product(*(self.labels or map(range, self.dims)))
        names = tuple(", ".join(map(str, cell)) for cell in cells)
        return model._labelled(Labelling(("series",), (names,)))

    def __repr__(self) -> str:
        rows = [self.labels[-1][row] if self.labels else row for row in self.aggregated]
        slow = f", aggregated={tuple(rows)}" if rows else ""
        return (
            f"StateSpace(structure={self.structure!r}, dims={self.dims}, rank={self.rank}, "
            f"lags={self.lags}{slow}{self._details()})"
        )


def check_state_space(model: object) -> StateSpace:
    if not isinstance(model, StateSpace):
        raise TypeError(f"model must be a StateSpace, but is a {type(model).__name__}")
    return model
