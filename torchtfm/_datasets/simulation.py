"""Chen and Lam's simulation (their section 6.1), for any order."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.checks import RankLike, check_choice, check_int, check_real, per_mode
from torchtfm._base.context import computing_on
from torchtfm._base.devices import has_float64
from torchtfm._linalg.modes import common_component
from torchtfm._series.draws import Draws

_FACTOR_AR = (0.7, 0.3, -0.4, 0.2, -0.1)
_COMMON_AR = (-0.7, -0.3, -0.4, 0.2, 0.1)
_OWN_AR = (0.8, 0.4, -0.4, 0.2, -0.1)
_BURN_IN = 100
_COMMON_SOURCES = 10  # r_e
_SHARE_WITHOUT_COMMON_NOISE = 0.7
_USUAL_CORRELATION = 0.5

_WEAKNESS = {"I": (0.0, 0.0), "II": (0.0, 0.2), "III": (0.1, 0.2)}
_LOADING_RANGE = {"a": (-2.0, 2.0), "b": (0.0, 2.0)}
_SETTINGS = [number + letter for number in _WEAKNESS for letter in _LOADING_RANGE]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    """A simulated series, and the truth: `x = mean + factors x_1 A_1 ... x_K A_K + noise`.

    Attributes:
        x: (T, d_1, ..., d_K).
        loadings: For each mode, the (d_k, r_k) A_k, which is not orthonormal.
        factors: (T, r_1, ..., r_K).
        mean: (d_1, ..., d_K).
        noise: (T, d_1, ..., d_K).

    Example:
        >>> truth = tfm.simulate(100, (8, 6))
        >>> truth.factors.shape
        torch.Size([100, 2, 2])
    """

    x: Tensor
    loadings: tuple[Tensor, ...]
    factors: Tensor
    mean: Tensor
    noise: Tensor

    @property
    def rank(self) -> tuple[int, ...]:
        """(r_1, ..., r_K)."""
        return tuple(self.factors.shape[1:])

    def __repr__(self) -> str:
        return f"Simulation(shape={tuple(self.x.shape)}, rank={self.rank})"


def simulate(
    n_times: int,
    dims: Sequence[int],
    rank: RankLike = 2,
    *,
    weakness: float | Sequence[float] = 0.0,
    loading_range: tuple[float, float] = (-2.0, 2.0),
    noise: str = "correlated",
    correlation: float | Sequence[float] | None = None,
    noise_scale: float = 1.0,
    df: float | None = None,
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str = "cpu",
) -> Simulation:
    """Draw a series of shape `(n_times, *dims)` from Chen and Lam's model.

    The factors are independent AR(5) series of unit variance, and the mean is standard normal.

    Args:
        n_times: T.
        dims: (d_1, ..., d_K).
        rank: An integer for all modes, or one for each.
        weakness: Column j of each loading is scaled by `d_k ** -weakness[j]` (the paper's zeta). 0
            is a strong factor, and 0.5 the weakest. One number serves every column.
        loading_range: The loadings' entries are uniform on it, before that scaling.
        noise: `"correlated"` is the paper's, dependent over time, within fibres and across them.
            `"independent"` is white, with unit variance. `"neighbours"` has unit variance, the
            paper's memory, and in each mode the correlation `rho^|i - j|` between rows i and j.
        correlation: That rho, by default 0.5. One number serves every mode.
        noise_scale: Multiplies the noise.
        df: If given, innovations are Student t with this many degrees of freedom, above 2.
        generator: The source of random draws. By default torch's global state.
        dtype: By default float64, where the device has it.
        device: Where the result goes. The draws are the same on all.

    Returns:
        A `Simulation`.

    Example:
        >>> tfm.simulate(100, (8, 6), rank=(2, 1))
        Simulation(shape=(100, 8, 6), rank=(2, 1))
    """
    n_times = check_int(n_times, "n_times", 1)
    if not isinstance(dims, list | tuple) or not dims:
        raise TypeError(f"dims must be a sequence of mode sizes, such as (40, 40), but is {dims!r}")
    dims = tuple(check_int(size, f"dims of mode {mode}", 1) for mode, size in enumerate(dims))
    ranks = per_mode(rank, "rank", dims)
    exponents = _check_weakness(weakness, max(ranks))
    if not isinstance(loading_range, list | tuple) or len(loading_range) != 2:
        raise TypeError(f"loading_range must be a pair (low, high), but is {loading_range!r}")
    low = check_real(loading_range[0], "loading_range[0]", -math.inf)
    high = check_real(loading_range[1], "loading_range[1]", low)
    check_choice(noise, "noise", ("correlated", "independent", "neighbours"))
    correlations = _check_correlation(correlation, noise, len(dims))
    noise_scale = check_real(noise_scale, "noise_scale", 0)
    df = None if df is None else check_real(df, "df", 2, above=True)
    if dtype is None:
        dtype = torch.float64 if has_float64(torch.device(device)) else torch.float32
    if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TypeError(f"dtype must be a floating torch dtype, but is {dtype!r}")

    random = Draws(generator).stream("simulation")
    loadings = [
        torch.from_numpy(random.uniform(low, high, (size, r)) * float(size) ** -exponents[:r])
        for size, r in zip(dims, ranks, strict=True)
    ]
    factors = torch.from_numpy(_autoregression(_FACTOR_AR, (n_times, *ranks), df, random))
    mean = torch.from_numpy(random.standard_normal(dims))
    with computing_on(mean.device):
        if noise == "correlated":
            errors = noise_scale * _correlated_noise(n_times, dims, df, random)
        elif noise == "neighbours":
            errors = noise_scale * _neighbours_noise((n_times, *dims), correlations, df, random)
        else:
            errors = noise_scale * torch.from_numpy(_innovations((n_times, *dims), df, random))
        x = common_component(factors, loadings).add_(mean).add_(errors)
    return Simulation(
        x=x.to(device, dtype),
        loadings=tuple(loading.to(device, dtype) for loading in loadings),
        factors=factors.to(device, dtype),
        mean=mean.to(device, dtype),
        noise=errors.to(device, dtype),
    )


def simulate_setting(
    setting: str,
    n_times: int = 100,
    dims: Sequence[int] = (40, 40),
    *,
    df: float | None = None,
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str = "cpu",
) -> Simulation:
    """`simulate` in one of the paper's settings, "Ia" to "IIIb". All have rank 2 in every mode.

    I has two strong factors, II a strong and a weak one, and III two weak ones. In "a" the loadings
    take both signs, and in "b" they are positive.

    Args:
        setting: "Ia", "Ib", "IIa", "IIb", "IIIa" or "IIIb".
        n_times: T.
        dims: (d_1, ..., d_K).
        df: If given, innovations are Student t with this many degrees of freedom, above 2.
        generator: The source of random draws. By default torch's global state.
        dtype: By default float64, where the device has it.
        device: Where the result goes. The draws are the same on all.

    Returns:
        A `Simulation`.

    Example:
        >>> tfm.simulate_setting("IIa", 50, (20, 20)).x.shape
        torch.Size([50, 20, 20])
    """
    check_choice(setting, "setting", _SETTINGS)
    return simulate(
        n_times,
        dims,
        weakness=_WEAKNESS[setting[:-1]],
        loading_range=_LOADING_RANGE[setting[-1]],
        df=df,
        generator=generator,
        dtype=dtype,
        device=device,
    )


def _check_weakness(weakness: object, columns: int) -> NDArray[Any]:
    values = weakness if isinstance(weakness, list | tuple) else [weakness] * columns
    if len(values) != columns:
        raise ValueError(f"weakness must have {columns} entries, one a column, but is {weakness}")
    return np.array([check_real(value, "weakness", 0, 0.5) for value in values])


def _check_correlation(correlation: object, noise: str, order: int) -> list[float]:
    if correlation is None:
        return [_USUAL_CORRELATION] * order
    if noise != "neighbours":
        raise ValueError(f"correlation is for noise='neighbours', but noise is {noise!r}")
    values = correlation if isinstance(correlation, list | tuple) else [correlation] * order
    if len(values) != order:
        raise ValueError(f"correlation must have {order} entries, one a mode, but is {correlation}")
    return [check_real(value, "correlation", -1, 1) for value in values]


def _innovations(
    shape: tuple[int, ...], df: float | None, random: np.random.Generator
) -> NDArray[Any]:
    """Of unit variance."""
    if df is None:
        return random.standard_normal(shape)
    return random.standard_t(df, shape) * math.sqrt((df - 2) / df)


def _recurse(coefficients: tuple[float, ...], series: NDArray[Any]) -> NDArray[Any]:
    """Turn innovations into an autoregression, in place."""
    order, backwards = len(coefficients), np.array(coefficients[::-1])[:, None]
    rows = series.reshape(len(series), -1)
    for t in range(order, len(rows)):
        rows[t] += (backwards * rows[t - order : t]).sum(0)
    return series


@functools.cache
def _standard_deviation(coefficients: tuple[float, ...]) -> float:
    impulse = np.zeros(1000)
    impulse[len(coefficients)] = 1
    return float(np.linalg.norm(_recurse(coefficients, impulse)))


def _autoregression(
    coefficients: tuple[float, ...],
    shape: tuple[int, ...],
    df: float | None,
    random: np.random.Generator,
) -> NDArray[Any]:
    innovations = _innovations((_BURN_IN + shape[0], *shape[1:]), df, random)
    return _recurse(coefficients, innovations / _standard_deviation(coefficients))[_BURN_IN:]


def _neighbours_noise(
    shape: tuple[int, ...], correlations: list[float], df: float | None, random: np.random.Generator
) -> Tensor:
    """An AR(1) along the rows of each mode, so no d_k x d_k root is needed."""
    noise = _autoregression(_OWN_AR, shape, df, random)
    for axis, rho in enumerate(correlations, 1):
        for previous, row in itertools.pairwise(np.moveaxis(noise, axis, 0)):
            row[...] = rho * previous + math.sqrt(1 - rho**2) * row
    return torch.from_numpy(noise)


def _correlated_noise(
    n_times: int, dims: tuple[int, ...], df: float | None, random: np.random.Generator
) -> Tensor:
    """Fibre l of the first mode is `Psi_l e_t + Sigma_l^(1/2) eps_{t,l}`."""
    size, n_fibres = dims[0], math.prod(dims[1:])
    common = _autoregression(_COMMON_AR, (n_times, _COMMON_SOURCES), df, random)
    exposures = random.standard_normal((n_fibres, _COMMON_SOURCES, size))
    exposures[random.random(n_fibres) < _SHARE_WITHOUT_COMMON_NOISE] = 0
    fibres = torch.from_numpy(common) @ torch.from_numpy(exposures)

    own = torch.from_numpy(_autoregression(_OWN_AR, (n_times, n_fibres, size), df, random))
    for fibre, series in zip(fibres, own.unbind(1), strict=True):
        basis = torch.linalg.qr(torch.from_numpy(random.standard_normal((size, size))))[0]
        deviations = torch.from_numpy(np.sqrt(random.uniform(1, 3, size)))
        fibre += series @ basis * deviations @ basis.mT
    return fibres.permute(1, 2, 0).reshape(n_times, *dims).contiguous()
