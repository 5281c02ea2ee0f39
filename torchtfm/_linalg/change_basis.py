"""Many fibres times one small matrix, into memory that is already at hand."""

import torch
from torch import Tensor

from torchtfm.ops._dispatch import fused

_LEAST_FUSED = 1 << 14  # On fewer numbers, the way to the kernel takes longer than BLAS.
_LONGEST_FUSED = 48  # BLAS is slow only on short fibres.


def turn(fibres: Tensor, matrix: Tensor | None, out: Tensor) -> Tensor:
    """`out = fibres @ matrix`, or with no matrix a copy. It returns `out`.

    Both are (count, size), are apart in memory, and are contiguous or the transposes of such.
    """
    count, size = fibres.shape
    if count * size < _LEAST_FUSED or size == 1 or (matrix is not None and size > _LONGEST_FUSED):
        return _plainly(fibres, matrix, out)
    reads_columns, writes_columns = not fibres.is_contiguous(), not out.is_contiguous()
    source, target = fibres.T if reads_columns else fibres, out.T if writes_columns else out
    change_basis(source, matrix, target, reads_columns, writes_columns)
    return out


@fused
def change_basis(
    source: Tensor, matrix: Tensor | None, out: Tensor, reads_columns: bool, writes_columns: bool
) -> Tensor:
    _plainly(source.T if reads_columns else source, matrix, out.T if writes_columns else out)
    return out


def _plainly(fibres: Tensor, matrix: Tensor | None, out: Tensor) -> Tensor:
    if matrix is None:
        return out.copy_(fibres)
    if out.is_contiguous():
        return torch.mm(fibres, matrix, out=out)
    return torch.mm(matrix.T, fibres.T, out=out.T).T
