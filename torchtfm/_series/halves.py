"""A mode's noise covariance, twice: from each half of another mode, off that one's loadings."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchtfm._linalg.modes import Loadings, multiply_mode
from torchtfm._series.block import Block
from torchtfm._series.series import Series

_LONGEST_MODE = 2048
_LEAST_FIBRES = 2000
_FIBRES_PER_ROW_TO_TEST = 20
_LEAST_STRENGTH = 0.04  # A row's squared correlations, added: as of 0.14 with two neighbours.
_LEAST_AGREEMENT = 0.35  # With less shared by the halves, whitening would mostly add their noise.
_LEAST_APART = 0.05


def partner_modes(series: Series, rank: tuple[int, ...]) -> dict[int, int]:
    """For each mode whose noise can be seen, the other mode with the most room off its loadings."""
    partners = {}
    for mode, size in enumerate(series.dims):
        rooms = [(series.dims[j] - rank[j], -j) for j in series.modes if j != mode]
        room, partner = max(rooms, default=(0, 0))
        fibres = (series.n_times - 1) * room * series.cells // series.dims[-partner] // size
        if room >= 2 and 1 < size <= min(fibres // 2, _LONGEST_MODE):
            partners[mode] = -partner
    return partners


def shows_correlation(series: Series, loadings: Loadings, partners: Mapping[int, int]) -> Tensor:
    """(batch,): whether the rows of some mode are correlated, and alike in both halves.

    Sampling error is independent between the halves. So are common sources of noise whose
    loadings differ from fibre to fibre.
    """
    covariances = half_covariances(series, loadings, partners, _FIBRES_PER_ROW_TO_TEST)
    return torch.stack(list(map(agreement, covariances.values()))).amax(0) > _LEAST_AGREEMENT


def agreement(halves: Tensor) -> Tensor:
    """(batch,): the share of the squared correlations that recurs, or 0 if they are slight."""
    variances = halves.diagonal(0, 2, 3).mean(1, True)
    scales = variances.clamp_min(torch.finfo(halves.dtype).eps).rsqrt()  # Rounding is no evidence.
    correlations = halves * scales[..., None] * scales[..., None, :]
    correlations.diagonal(0, 2, 3).zero_()
    shared = (correlations[:, 0] * correlations[:, 1]).sum((1, 2))
    share = shared / correlations.mean(1).square().sum((1, 2))
    return share.where(shared > _LEAST_STRENGTH * halves.shape[-1], 0)


def half_covariances(
    series: Series, loadings: Loadings, partners: Mapping[int, int], fibres_per_row: int
) -> dict[int, Tensor]:
    """(batch, 2, d_k, d_k) for each mode in `partners`, of mean variance 1, in one pass.

    Only as many evenly spaced time points are read as give that many fibres.
    """
    longest = max(series.dims[mode] for mode in partners)
    fibres = series.n_times * series.cells // longest
    stride = max(fibres // max(fibres_per_row * longest, _LEAST_FIBRES), 1)

    def terms(block: Block) -> list[Tensor]:
        first = -(series.source.offset + block.start) % stride
        rows = block.x[:, first::stride] - block.center[:, None]
        halves = {j: _halves(rows, loadings[j], j) for j in set(partners.values())}
        return [
            torch.stack([_scatter(half, mode) for half in halves[partner]], 1)
            for mode, partner in partners.items()
        ]

    sums = series.total(terms, longest=stride * series.slab_length())
    pairs = zip(partners.items(), sums, strict=True)
    return {mode: _unmixed(halves, loadings[partner]) for (mode, partner), halves in pairs}


def _unmixed(halves: Tensor, loading: Tensor) -> Tensor:
    """Projection mixes the halves, so their errors are set as far apart as independent ones."""
    levels = halves.diagonal(0, 2, 3).mean(2)[..., None, None]
    halves = halves / levels.where(levels > 0, 1)
    parts = [loading.take_along_dim(half[..., None], 1) for half in _dealt(loading)]
    first, second = (part.mT @ part for part in parts)
    shared = 2 * (first * second).sum((1, 2))
    # The squares of the projector off the loadings add up to its rank.
    own = loading.shape[1] - loading.shape[2] - shared
    stretch = ((own + shared) / (own - shared).clamp_min(_LEAST_APART)).sqrt()
    mean = halves.mean(1, True)
    return mean + (halves - mean) * stretch[:, None, None, None]


def _dealt(loading: Tensor) -> tuple[Tensor, Tensor]:
    """Each half's rows. They go by the size of their first loading, so their order is no matter."""
    orders = loading[..., 0].abs().argsort(dim=1, stable=True)
    return orders[:, 0::2], orders[:, 1::2]


def _halves(rows: Tensor, loading: Tensor, mode: int) -> list[Tensor]:
    left = rows - multiply_mode(multiply_mode(rows, loading, mode), loading.mT, mode)
    return [
        torch.stack([own.index_select(mode + 1, i) for own, i in zip(left, half, strict=True)])
        for half in _dealt(loading)
    ]


def _scatter(rows: Tensor, mode: int) -> Tensor:
    if not rows.shape[1]:
        return rows.new_zeros(len(rows), rows.shape[mode + 2], rows.shape[mode + 2])
    return Block.already_centred(rows).mode_scatter(mode)
