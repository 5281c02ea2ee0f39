"""From the last iterate of EM to a `StateSpace`."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._factor.state_space import tuning
from torchtfm._factor.state_space.em import Run
from torchtfm._factor.state_space.frequencies import Frequencies
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.units import Units
from torchtfm._linalg.eigen import leading_vectors, peak_signs
from torchtfm._linalg.modes import kronecker

_LEAST_SINGULAR = 1e-4  # Of the largest, so that a factor on which nothing loads keeps a unit.


def package(
    run: Run,
    units: Units,
    frequencies: Frequencies,
    rank: tuple[int, ...],
    robust: bool,
    like: Tensor,
) -> StateSpace:
    """`like` is the data."""
    (structure, _, posterior), dims = run.last, like.shape[1:]
    system, data, scales = posterior.system, posterior.data, structure.scales
    loadings, rotation = _principal_axes(structure.modes, posterior.path.means)
    before = torch.block_diag(*[rotation] * len(system.initial_mean))
    matrices = system.transition.unflatten(1, (system.lags, -1)).transpose(0, 1).flip(0)
    jacobian = float(data.counts @ units.spread.where(units.is_fitted, 1).log())
    n_times = data.is_seen.any(1).sum().to(scales)

    def by_series(values: Tensor) -> Tensor:
        return values.to(like).view(dims)

    return StateSpace(
        mean=by_series(units.centre + units.spread * system.intercepts),
        scale=by_series(units.spread * scales),
        rank=rank,
        loadings=tuple(one.to(like) for one in loadings),
        coefficients=(rotation @ matrices @ rotation.inverse()).to(like),
        shock_covariance=(rotation @ system.shocks @ rotation.T).to(like),
        noise_scale=by_series(system.noise.sqrt() / scales.abs()),
        initial_covariance=(before @ system.initial_covariance @ before.T).to(like),
        aggregated=frequencies.weights,
        log_likelihoods=tuple(value - jacobian for value in run.log_likelihoods),
        wild_times=tuple(data.volatility.is_wild.nonzero()[:, 0].tolist()),
        converged=run.converged,
        n_iter=len(run.log_likelihoods) - 1,
        _slow_periods=frequencies.periods,
        _spreads=by_series(1 / scales.abs()) if robust else None,
        _is_fitted=by_series(units.is_fitted),
        _noise_inflation=by_series(_inflation(data.counts, structure.n_coefficients())),
        _factor_inflation=float(_inflation(n_times, system.lags * system.size)),
    )


def _inflation(n: Tensor, k: Tensor | int) -> Tensor:
    """A regression's squared error on new data, over that on its own n values (Akaike, 1969)."""
    return ((n + k) / (n - k - 2).clamp_min(1)).clamp(1, tuning.MOST_INFLATION)


def _principal_axes(modes: tuple[Tensor, ...], path: Tensor) -> tuple[list[Tensor], Tensor]:
    """Orthonormal loadings, by descending variance, and the matrix that gives their factors."""
    bases, stretches = [], []
    for matrix in modes:
        basis, values, axes = torch.linalg.svd(matrix, full_matrices=False)
        bases.append(basis)
        stretches.append(values.maximum(_LEAST_SINGULAR * values[0])[:, None] * axes)
    factors = (path @ kronecker(stretches).T).view(-1, *(basis.shape[1] for basis in bases))
    for mode, basis in enumerate(bases):
        fibres = factors.movedim(1 + mode, -1).reshape(-1, basis.shape[1])
        turn = leading_vectors((fibres.T @ fibres)[None], basis.shape[1])[0]
        turn = turn * peak_signs(basis @ turn)
        bases[mode], stretches[mode] = basis @ turn, turn.T @ stretches[mode]
    return bases, kronecker(stretches)
