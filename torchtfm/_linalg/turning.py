"""Many fibres times one small matrix, into memory that is already at hand."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm.ops._dispatch import fused


def turn(fibres: Tensor, matrix: Tensor | None, out: Tensor) -> Tensor:
    """`out = fibres @ matrix`, or with no matrix a copy. It returns `out`.

    Both are (count, size), are apart in memory, and are contiguous or the transposes of such.
    """
    reads_columns, writes_columns = not fibres.is_contiguous(), not out.is_contiguous()
    source, target = fibres.T if reads_columns else fibres, out.T if writes_columns else out
    change_basis(source, matrix, target, reads_columns, writes_columns)
    return out


@fused
def change_basis(
    source: Tensor, matrix: Tensor | None, out: Tensor, reads_columns: bool, writes_columns: bool
) -> Tensor:
    rows = source.T if reads_columns else source
    if matrix is None:
        return out.copy_(rows.T if writes_columns else rows)
    left, right = (matrix.T, rows.T) if writes_columns else (rows, matrix)
    return torch.mm(left, right, out=out)
