"""The level and the main effects of each time's tensor, as in an analysis of variance."""

from collections.abc import Sequence

from torch import Tensor


def sums_by_row(x: Tensor) -> list[Tensor]:
    """Of all cells, (T,), and then of each mode's rows, (T, d_k)."""
    axes = range(1, x.ndim)
    by_row = [x.sum([other for other in axes if other != axis]) for axis in axes]
    return [by_row[0].sum(1), *by_row]


def split(x: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
    """The level, each mode's effects, and the rest."""
    level, *means = (sums / (x.numel() // sums.numel()) for sums in sums_by_row(x))
    effects = [mean - level[:, None] for mean in means]
    return level, effects, x - added_up(level, effects)


def added_up(level: Tensor, effects: Sequence[Tensor]) -> Tensor:
    """(T, d_1, ..., d_K)."""
    total = level.view(-1, *[1] * len(effects))
    for mode, effect in enumerate(effects):
        total = total + effect.view(
            len(level), *(-1 if k == mode else 1 for k in range(len(effects)))
        )
    return total
