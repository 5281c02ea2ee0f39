"""Autoregressions and dynamic factors whose true responses are known, and the bands' coverage."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch

import torchtfm as tfm

HORIZON = 8
_BURN_IN = 100


class Design(NamedTuple):
    shape: tuple[int, ...]
    lags: int = 1
    radius: float = 0.7
    method: str = "lse"
    df: float = math.inf  # Of the noise.
    gaps: float = 0.0

    def __str__(self) -> str:
        parts = [" x ".join(map(str, self.shape)), f"radius {self.radius}"]
        parts += [f"{self.lags} lags"] * (self.lags > 1) + ['`"mle"`'] * (self.method == "mle")
        parts += [f"t({self.df:g}) noise"] * (self.df < math.inf)
        return ", ".join(parts + [f"{self.gaps:.0%} gaps"] * (self.gaps > 0))


class Autoregression(NamedTuple):
    x: np.ndarray
    matrices: list[list[np.ndarray]]  # By lag and mode, scaled as a `TensorAR`'s are.
    covariance: np.ndarray

    @property
    def products(self) -> list[np.ndarray]:
        return [functools.reduce(np.kron, lag) for lag in self.matrices]


def moving_average(products: list[np.ndarray], horizon: int = HORIZON) -> np.ndarray:
    psi = [np.eye(len(products[0]))]
    for _ in range(horizon - 1):
        psi.append(sum(phi @ past for phi, past in zip(products, psi[::-1], strict=False)))
    return np.array(psi)


def impact(covariance: np.ndarray, shocks: str) -> np.ndarray:
    if shocks == "cholesky":
        return np.linalg.cholesky(covariance)
    return covariance / np.sqrt(covariance.diagonal())


def _radius(products: list[np.ndarray]) -> float:
    size = len(products[0])
    companion = np.eye(size * len(products), k=-size)
    companion[:size] = np.hstack(products)
    return abs(np.linalg.eigvals(companion)).max()


def _covariance(size: int, rng: np.random.Generator) -> np.ndarray:
    root = rng.standard_normal((size, 2 * size))
    return root @ root.T / (2 * size)


def _path(products: list[np.ndarray], errors: np.ndarray) -> np.ndarray:
    rows = errors.copy()
    for time in range(len(products), len(rows)):
        rows[time] += sum(phi @ rows[time - lag] for lag, phi in enumerate(products, 1))
    return rows[_BURN_IN:]


def autoregression(design: Design, rng: np.random.Generator) -> Autoregression:
    """The noise has any covariance where a model can keep that, and else a Kronecker one."""
    n_times, *dims = design.shape
    cells = math.prod(dims)
    matrices = [
        [np.eye(n) / 2 + rng.standard_normal((n, n)) / (2 * n**0.5) for n in dims]
        for _ in range(design.lags)
    ]
    shrink = design.radius / _radius([functools.reduce(np.kron, lag) for lag in matrices])
    for power, lag in enumerate(matrices, 1):
        sizes = [np.linalg.norm(a) * np.sign(a.flat[abs(a).argmax()]) for a in lag[:-1]]
        lag[:-1] = [a / size for a, size in zip(lag, sizes, strict=False)]
        lag[-1] = lag[-1] * math.prod(sizes) * shrink**power
    parts = [cells] if 5 * cells <= n_times else dims
    truth = Autoregression(
        np.empty(0), matrices, functools.reduce(np.kron, [_covariance(n, rng) for n in parts])
    )
    white = rng.standard_normal((_BURN_IN + n_times, cells))
    if design.df < math.inf:
        white /= np.sqrt(rng.chisquare(design.df, white.shape) / (design.df - 2))
    x = _path(truth.products, white @ np.linalg.cholesky(truth.covariance).T) + 3
    x[rng.random(x.shape) < design.gaps] = np.nan
    return truth._replace(x=x.reshape(design.shape))


def _covered(low: torch.Tensor, high: torch.Tensor, truth: np.ndarray) -> np.ndarray:
    """NaN for a response that is 0 by construction."""
    low, high = low.numpy(), high.numpy()
    return np.where(high > low, (low <= truth) & (truth <= high), np.nan)


def _by_step(covered: np.ndarray) -> list[float]:
    """Over all steps, at the first and at the last."""
    return [np.nanmean(covered), np.nanmean(covered[0]), np.nanmean(covered[-1])]


def autoregression_coverage(design: Design, shocks: str, rng: np.random.Generator) -> list[float]:
    """Of the coefficients, and of the responses."""
    truth, gaps = autoregression(design, rng), {"allow_missing": design.gaps > 0}
    model = tfm.tensor_ar(truth.x, design.lags, method=design.method, **gaps)
    if model.spectral_radius >= 1:
        return [math.nan] * 4
    intervals, covered = tfm.standard_errors(truth.x, model, **gaps).interval(), []
    for found, bands, true in zip(model.coefficients, intervals, truth.matrices, strict=True):
        # Where two entries are nearly the largest, the sign rule can go either way.
        signs = [np.sign((a.numpy() * b).sum()) for a, b in zip(found[:-1], true, strict=False)]
        for band, matrix, sign in zip(bands, true, [*signs, math.prod(signs)], strict=True):
            covered.append(_covered(*band, sign * matrix).ravel())
    bands = tfm.responses(model, HORIZON, shocks=shocks, x=truth.x).interval()
    true = moving_average(truth.products) @ impact(truth.covariance, shocks)
    return [np.concatenate(covered).mean(), *_by_step(_covered(*bands, true))]


def factor_coverage(
    shape: tuple[int, ...],
    rank: tuple[int, ...],
    loadings: str,
    is_mixed: bool,
    rng: np.random.Generator,
) -> list[float]:
    """Of the responses to the true factors, in the basis that lies nearest to the fitted one.

    With `is_mixed`, the last column is a quarterly mean, and a tenth of all values are missing.
    """
    n_times, *dims = shape
    size = math.prod(rank)
    true = functools.reduce(
        np.kron, [rng.standard_normal(pair) for pair in zip(dims, rank, strict=True)]
    )
    phi = np.eye(size) / 2 + rng.standard_normal((size, size)) / (4 * size**0.5)
    phi, covariance = phi * 0.75 / _radius([phi]), _covariance(size, rng) + np.eye(size) / 2
    shocks = rng.standard_normal((_BURN_IN + n_times, size)) @ np.linalg.cholesky(covariance).T
    deviations = rng.uniform(1, 2, len(true))

    def aggregated(common: np.ndarray) -> np.ndarray:
        if is_mixed:
            slow = common[:, dims[-1] - 1 :: dims[-1]]
            slow[:] = (
                sum(np.concatenate([0 * slow[:n], slow[: len(slow) - n]]) for n in range(3)) / 3
            )
        return common

    x = aggregated(_path([phi], shocks) @ true.T) + deviations * rng.standard_normal(
        (n_times, len(true))
    )
    x = x.reshape(shape)
    if is_mixed:
        x[0::3, ..., -1] = x[1::3, ..., -1] = x[rng.random(shape) < 0.1] = np.nan
    slow = {dims[-1] - 1: "mean"} if is_mixed else None
    model = tfm.state_space(x, rank, lags=1, loadings=loadings, aggregated=slow)
    fitted = functools.reduce(np.kron, [a.numpy() for a in model.loadings])
    fitted = fitted * model.scale.numpy().reshape(-1, 1)
    turn = np.linalg.lstsq(true / deviations[:, None], fitted / deviations[:, None])[0]
    back = np.linalg.inv(turn)
    wanted = true @ moving_average([phi]) @ turn @ impact(back @ covariance @ back.T, "cholesky")
    bands = tfm.responses(model, HORIZON, shocks="cholesky", x=x).interval()
    return _by_step(_covered(*bands, aggregated(wanted)))
