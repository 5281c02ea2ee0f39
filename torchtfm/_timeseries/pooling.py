"""One regression for each series, all drawn towards a shared one by empirical Bayes."""

import functools

import torch
from torch import Tensor

from torchtfm._base.devices import widened
from torchtfm._timeseries import tuning
from torchtfm.ops._dispatch import kernel

_BLOCK_CELLS = 1 << 17


def products(columns: Tensor) -> Tensor:
    """(series, J, J) sums over time, in float64, for (series, J, times)."""
    blocks = columns.split(max(_BLOCK_CELLS // len(columns), 128), 2)
    return functools.reduce(Tensor.add_, (widened(block @ block.mT) for block in blocks))


def pooled_slopes(sums: Tensor, counts: Tensor, size: float, spread: float) -> Tensor:
    """The posterior mean slopes, from the `products` of the regressors and, last, the target.

    The prior is hierarchical (Lindley and Smith, 1972): `b_i = b + t_i`, with Student's t for t_i
    and `b ~ N(0, size^2)`. The variances of t_i and of the noise are estimated from the data.

    Args:
        counts: The observations behind each series' sums.
        size: How large the shared slopes are thought to be, before any data.
        spread: How far each series' slopes are thought to lie from those.
    """
    settings = tuning.POOLING_ROUNDS, size, spread, tuning.POOLING_DOF
    return pooled_rounds(sums, widened(counts).flatten(), *settings).to(counts.device)


@kernel
def pooled_rounds(
    sums: Tensor, counts: Tensor, rounds: int, size: float, spread: float, dof: float
) -> Tensor:
    gram, cross, squares = sums[:, :-1, :-1], sums[:, :-1, -1:], sums[:, -1:, -1:]
    counts = counts.view(-1, 1, 1).clamp_min(1)
    width = gram.shape[1]
    floor = 1e-6 * sums.diagonal(0, 1, 2).mean(1)[:, None, None] / counts + 1e-12
    noise, typicality = squares / counts + floor, torch.ones_like(squares)
    variances = sums.new_full((width, 1), spread**2)
    vague = torch.eye(width, dtype=sums.dtype, device=sums.device) / size**2
    for _ in range(rounds):
        precision = typicality / variances
        covariance = torch.linalg.inv_ex(gram / noise + precision[..., 0].diag_embed())[0]
        own, pull = covariance @ (cross / noise), covariance * precision.mT
        information = (precision[..., 0].diag_embed() - precision * pull).sum(0) + vague
        shared = torch.linalg.solve_ex(information, (precision * own).sum(0))[0]
        slopes = own + pull @ shared

        # MacKay's (1992) updates, which settle in far fewer rounds than EM's.
        measured = (1 - pull.diagonal(0, 1, 2)[..., None]).clamp_min(0)
        apart = (slopes - shared).square()
        variances = ((typicality * apart).sum(0) + spread**2) / (measured.sum(0) + 1)
        distance = (apart / variances).sum(1, True)
        typicality = (dof + measured.sum(1, True)) / (dof + distance)
        errors = squares - slopes.mT @ (2 * cross - gram @ slopes)
        noise = errors.clamp_min(0) / (counts - measured.sum(1, True)).clamp_min(1) + floor
    result: Tensor = slopes[..., 0].float()
    return result
