"""A mode's matrix, held in whichever form is the smaller."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._linalg.eigen import leading_vectors, orthonormalize, spectrum

_LARGEST_CHEAP = 128  # Up to this size, the matrix costs less than the detour around it.


def is_wide(n_rows: int, size: int) -> bool:
    """Whether so many rows of this size serve better than the sum of their outer products."""
    return size > max(n_rows, _LARGEST_CHEAP)


class Scatter:
    """The d x d matrix `y'y / divisor`, for each member.

    `values` is y'y itself or, if it is not square, the n < d rows y. Their n x n matrix yy' has
    the same eigenvalues but for zeros, so nothing of size d x d is ever formed from them.
    """

    __slots__ = ("_compact", "_leading", "_spectrum", "divisor", "values")

    def __init__(
        self,
        values: Tensor,
        divisor: int = 1,
        spectrum: Tensor | None = None,
        leading: Tensor | None = None,
    ) -> None:
        """With the whole `spectrum` and some `leading` eigenvectors, if they are at hand."""
        self.values, self.divisor = values, divisor
        self._spectrum, self._leading = spectrum, leading
        self._compact: Tensor | None = None

    @classmethod
    def of_rows(cls, rows: Tensor, divisor: int = 1) -> Scatter:
        return cls(rows if is_wide(*rows.shape[-2:]) else rows.mT @ rows, divisor)

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    @property
    def is_square(self) -> bool:
        shape = self.values.shape
        return shape[-2] == shape[-1]

    def compact(self) -> Tensor:
        """The smallest matrix with the same non-zero eigenvalues, not yet divided."""
        if self._compact is None:
            self._compact = self.values if self.is_square else self.values @ self.values.mT
        return self._compact

    def leading(self, count: int) -> Tensor:
        """The leading eigenvectors, (batch, d, count)."""
        if self._leading is not None and self._leading.shape[-1] == count:
            return self._leading
        if self.is_square:
            return leading_vectors(self.values, count)
        known = min(count, self.values.shape[-2])
        columns = self.values.mT @ leading_vectors(self.compact(), known)
        return _unit_columns(torch.constant_pad_nd(columns, [0, count - known]))

    def spectrum(self, count: int | None = None) -> Tensor:
        """The leading eigenvalues, (batch, count). By default all d."""
        if self._spectrum is not None and count is None:
            return self._spectrum
        count, compact = count or self.size, self.compact()
        known = min(count, compact.shape[-1])
        values = spectrum(compact, known) / self.divisor
        return values if known == count else torch.constant_pad_nd(values, [0, count - known])

    def in_units_of(self, scale: Tensor) -> Scatter:
        """With row and column i divided by `scale[:, i, 0]`."""
        return Scatter(
            self.values / (scale * scale.mT if self.is_square else scale.mT), self.divisor
        )

    def pooled(self) -> Scatter:
        """The sum of the members, as one member."""
        if self.is_square:
            return Scatter(self.values.sum(0, True), self.divisor)
        return Scatter.of_rows(self.values.flatten(0, 1)[None], self.divisor)

    def where(self, members: Tensor, other: Scatter) -> Scatter:
        """This one for the members in the mask, and the other, of equal divisor, for the rest."""
        n_rows = max(self.values.shape[-2], other.values.shape[-2])
        values = self._with_rows(n_rows).where(members[:, None, None], other._with_rows(n_rows))
        return Scatter(values, self.divisor)

    def _with_rows(self, n_rows: int) -> Tensor:
        missing = n_rows - self.values.shape[-2]
        if not missing:
            return self.values
        if n_rows == self.size:
            return self.values.mT @ self.values
        return torch.constant_pad_nd(self.values, [0, 0, 0, missing])


def _unit_columns(columns: Tensor) -> Tensor:
    """Orthogonal columns at unit length. Those that are zero become any further directions."""
    basis = orthonormalize(columns.detach())
    if not columns.requires_grad:
        return basis
    # The gradient of QR is infinite at a zero column, so it comes from a plain division instead.
    squares = columns.square().sum(-2, True)
    is_live = squares > torch.finfo(squares.dtype).eps ** 0.75 * squares[..., :1]
    signs = (basis * columns).sum(-2, True).sign()
    units = (columns * signs / squares.where(is_live, 1).sqrt()).where(is_live, 0)
    return basis + (units - units.detach())
