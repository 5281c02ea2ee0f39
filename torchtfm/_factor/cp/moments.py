"""A few rows that stand for the whole series, as far as the current factors can see."""

import torch
from torch import Tensor

from torchtfm._factor.cp.profiles import duals, patterns, with_ridge
from torchtfm._linalg.least_squares import least_squares
from torchtfm._linalg.modes import Loadings
from torchtfm._series.block import Block
from torchtfm._series.series import Series


def centred(series: Series) -> Series:
    """Centred once, for the many plain products that follow."""
    if not series.is_whole:
        return series.map(Block.centred)
    return Series(series.source.holding(series.whole().centred()), None, series.progress)


def moment_rows(series: Series, guide: Loadings | Tensor, lags: int, has_gaps: bool) -> Tensor:
    """(1, n, d): the data's products with the factors, or with their lags, made orthonormal.

    `guide` is loadings, or (1, r, d) weights that give the factors. `series` is already centred.
    """
    weights = guide if isinstance(guide, Tensor) else duals(guide)

    def terms(block: Block) -> list[Tensor]:
        rows = block.x.flatten(2)
        rows = _filled(rows, guide) if has_gaps else rows
        factors = weights @ rows.mT
        if lags:
            factors = torch.cat(block.at_lags(factors.mT, lags)[1:], 2).mT
            rows = rows[:, lags:]
        return [factors @ rows, factors @ factors.mT]

    products, gram = series.total(terms, lags, series.slab_length() if has_gaps else None)
    root = torch.linalg.cholesky_ex(with_ridge(gram))[0]
    rows: Tensor = torch.linalg.inv_ex(root)[0] @ products
    return rows


def _filled(rows: Tensor, guide: Loadings | Tensor) -> Tensor:
    """With the mean at first, and then with the fit to the cells seen at each time."""
    if isinstance(guide, Tensor):
        return rows.nan_to_num(0)
    design = patterns(guide)
    return rows.where(~rows.isnan(), least_squares(rows, [design.mT]) @ design)
