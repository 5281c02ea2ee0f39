"""Cross-validation over time: each stretch is judged under loadings from all the others."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._factor import tuning
from torchtfm._linalg.modes import Loadings
from torchtfm._linalg.scatter import Scatter, is_wide
from torchtfm._series.block import Block
from torchtfm._series.products import fibre_shape, fibres_of
from torchtfm._series.series import Series


class Folds(NamedTuple):
    """Stretches of time of equal length. The first starts at `shift`, and the last wraps around."""

    series: Series
    shift: int

    def at(self, times: NDArray[Any]) -> NDArray[Any]:
        n_times = self.series.n_times
        folds: NDArray[Any] = (times - self.shift) % n_times * tuning.FOLDS // n_times
        return folds

    def split(self, block: Block) -> list[tuple[int, Block]]:
        folds = self.at(np.arange(block.x.shape[1]) + self.series.source.offset + block.start)
        edges = [0, *(np.flatnonzero(np.diff(folds)) + 1).tolist(), len(folds)]
        return [
            (int(folds[begin]), Block(block.x[:, begin:end].contiguous(), block.center))
            for begin, end in itertools.pairwise(edges)
        ]


def fold_scatters(folds: Folds, loadings: Loadings | None) -> list[Scatter]:
    """For each mode, HOOI's statistic from the times outside each fold. The folds are members."""
    series = folds.series
    own = [
        [a[fold, None] for a in loadings] if loadings and len(series.dims) > 1 else None
        for fold in range(tuning.FOLDS)
    ]
    narrow = [k for k in series.modes if not is_wide(*fibre_shape(series, own[0], k))]

    def terms(block: Block) -> list[Tensor]:
        sums = {k: series.like.new_zeros(tuning.FOLDS, *[series.dims[k]] * 2) for k in narrow}
        for (fold, part), mode in itertools.product(folds.split(block), narrow):
            others = [other for other in range(tuning.FOLDS) if other != fold]
            if own[0] is None:
                sums[mode][others] += part.mode_scatter(mode)
                continue
            for other in others:
                sums[mode][other] += part.projected_scatter(own[other] or (), mode)[0]
        return list(sums.values())

    def rows(mode: int) -> Tensor:
        is_outside = folds.at(np.arange(series.n_times)) != np.arange(tuning.FOLDS)[:, None]
        fibres = [fibres_of(series, one, mode) for one in (own if own[0] else own[:1])]
        return (torch.cat(fibres) * series.tensor(is_outside)[..., None, None]).flatten(1, 2)

    sums = dict(zip(narrow, series.total(terms), strict=True)) if narrow else {}
    return [Scatter(sums[mode] if mode in sums else rows(mode)) for mode in series.modes]
